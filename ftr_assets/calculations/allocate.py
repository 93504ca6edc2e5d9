"""One allocation."""

from dataclasses import replace
from typing import get_args

import polars as pl

from ftr_assets.calculations.common import Tables, conformed, note_local_optimum, release_for, term_of
from ftr_assets.clearing.allocation import Method
from ftr_assets.clearing.nominations import allocation_tables
from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import CheckError
from ftr_assets.grid.models import NetworkModel
from ftr_assets.inputs.allocation import allocation_sources
from ftr_assets.inputs.case import CaseLike, TableLike, read_case, source_of
from ftr_assets.inputs.contracts import read_contracts
from ftr_assets.inputs.entitlements import read_rules
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import read_rights
from ftr_assets.inputs.terms import within_term
from ftr_assets.rights.book import book_of
from ftr_assets.tolerances import FEASIBLE_MW


def allocate(
    case: CaseLike,
    nominations: TableLike,
    *,
    method: Method | None = None,
    weighted: bool | None = None,
    holdings: TableLike | None = None,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
    network: NetworkModel | None = None,
) -> Tables:
    """Allocates `nominations` by priority.

    The tables are `allocations`, `refusals`, `allocation_cuts`, `priority_totals` and `raised_limits`.
    `method` is "least-squares" or "proxy-bids". It and `weighted` default to the case's settings, which also
    turn validation on. The contracts in a case folder come first.
    """
    problems = Problems()
    if method not in (None, *get_args(Method)):
        problems.add("method", None, f"'{method}' is not {' or '.join(get_args(Method))}")
    inputs, sources = read_case(case, problems, contingencies, network), allocation_sources(case, problems)
    rules = read_rules(sources, inputs, problems)
    rules = replace(
        rules, method=method or rules.method, weighted=rules.weighted if weighted is None else weighted
    )
    held = read_holdings(source_of(holdings, "holdings") or inputs.sources.get("holdings"), inputs, problems)
    book = book_of([held, read_contracts(sources, inputs, problems).rights])
    asked = read_rights(source_of(nominations, "nominations"), "nominations", inputs.vocabulary, problems)
    dated = pl.concat([book, rules.validation.entitlements], how="diagonal")
    months = term_of(inputs, nominations, asked, dated)
    asked = within_term(asked, months, problems).with_columns(right_id="id")
    release = release_for(inputs, months, capacity, problems, asked, book)
    with time_limit(inputs.settings.solver.time_limit_seconds):
        tables, oversold_mw = allocation_tables(release, asked, [book], book_of(), rules)
    if oversold_mw > FEASIBLE_MW:
        raise CheckError("the allocation failed the feasibility test")
    note_local_optimum(release)
    return conformed(tables)
