"""Transmission owners' revenue requirements."""

import polars as pl

from ftr_assets.inputs.case import Case
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import TERM, check_participants
from ftr_assets.inputs.table import Column, Source, needed, read_table
from ftr_assets.inputs.terms import within_term

OWNERS = (
    needed("owner", meaning="Transmission owner; it may have several rows, for different months"),
    needed("revenue_requirement", "number", least=0, meaning="What it must collect in a year"),
    Column("zone", meaning="Zone of `buses` whose load pays its access charge; blank is all load"),
    *TERM,
)


def read_owners(source: Source | None, case: Case, problems: Problems) -> pl.DataFrame:
    """An owner may have several rows, for months that do not overlap."""
    rows = within_term(read_table(source, OWNERS, problems), (), problems).drop_nulls("owner")
    check_participants(rows, "owner", problems)
    problems.unknown(rows, "zone", case.grid.names("buses", "zone"), "a zone of the buses table")
    pairs = rows.join(rows, on="owner", suffix="_other").filter(pl.col("row") > pl.col("row_other"))
    apart = (pl.col("first_month") > pl.col("last_month_other")) | (
        pl.col("last_month") < pl.col("first_month_other")
    )
    cause = "owner '{owner}' already has a requirement for some of these months in row {row_other}"
    problems.flag(pairs, ~apart.fill_null(False), cause)
    return rows.sort("owner", "first_month")
