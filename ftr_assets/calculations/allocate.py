"""One allocation."""

import polars as pl

from ftr_assets.calculations.common import Tables, conformed, release_for, term_of
from ftr_assets.clearing import allocation
from ftr_assets.errors import CheckError
from ftr_assets.inputs.case import CaseLike, TableLike, read_case, source_of
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import read_rights
from ftr_assets.inputs.terms import within_term
from ftr_assets.rights.book import book_of, path_ends
from ftr_assets.tolerances import FEASIBLE_MW


def allocate(
    case: CaseLike,
    nominations: TableLike,
    *,
    holdings: TableLike | None = None,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
) -> Tables:
    """Allocates `nominations` by least squares, priority by priority: `allocations` and `raised_limits`."""
    problems = Problems()
    inputs = read_case(case, problems, contingencies)
    held = read_holdings(source_of(holdings, "holdings") or inputs.sources.get("holdings"), inputs, problems)
    asked = read_rights(source_of(nominations, "nominations"), "nominations", inputs.vocabulary, problems)
    months = term_of(inputs, nominations, asked, held)
    asked = within_term(asked, months, problems)
    outcome = allocation.allocate(
        release_for(inputs, months, capacity, problems, asked, held), asked, book_of([held])
    )
    if outcome.oversold_mw > FEASIBLE_MW:
        raise CheckError("the allocation failed the feasibility test")
    allocations = asked.with_columns(*path_ends(), right_id="id", requested_mw="mw", mw=pl.Series(outcome.mw))
    return conformed(
        {
            "allocations": allocations,
            "raised_limits": outcome.raised_limits.with_columns(stage=pl.lit("allocation")),
        }
    )
