"""One allocation from its nominations to its tables: validation, the awards, and the reasons for both."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ftr_assets.clearing.allocation import Method, allocate
from ftr_assets.clearing.feasibility import Release
from ftr_assets.rights.book import path_ends
from ftr_assets.rights.validation import Validation
from ftr_assets.tolerances import DECIMALS, FEASIBLE_MW


@dataclass(frozen=True, eq=False)
class Rules:
    validation: Validation
    method: Method
    weighted: bool
    alpha: float


def allocation_tables(
    release: Release,
    nominations: pl.DataFrame,
    books: Sequence[pl.DataFrame],
    allocated: pl.DataFrame,
    rules: Rules,
) -> tuple[dict[str, pl.DataFrame], float]:
    """The tables of an allocation, and by how many MW its awards exceed any limit."""
    months = list(dict.fromkeys(period.month for period in release.periods if period.month))
    valid_mw, refusals = rules.validation.of(nominations, months, allocated)
    # Mandated counterflow is there to make room, so it goes before every priority.
    valid = nominations.with_columns(
        requested_mw="mw",
        mw=pl.Series(valid_mw),
        priority=pl.when("mandated").then(0).otherwise("priority").cast(pl.Int64),
    )
    outcome = allocate(release, valid, books, rules.method, rules.weighted, rules.alpha)
    allocations = valid.with_columns(*path_ends(), valid_mw="mw", mw=pl.Series(outcome.mw))
    totals = (
        allocations.group_by("priority")
        .agg(pl.col("requested_mw", "valid_mw", "mw").sort().sum().round(DECIMALS))
        .with_columns(
            proxy_mw=pl.col("priority")
            .replace_strict(outcome.proxy_mw, default=None, return_dtype=pl.Float64)
            .round(DECIMALS)
        )
        .with_columns(proxy_breaks_order=pl.col("proxy_mw") < pl.col("mw") - FEASIBLE_MW)
        .sort("priority")
    )
    tables = {
        "allocations": allocations,
        "refusals": refusals,
        "allocation_cuts": outcome.cuts,
        "priority_totals": totals,
        "raised_limits": outcome.raised_limits.with_columns(stage=pl.lit("allocation")),
    }
    return tables | outcome.model_tables, outcome.oversold_mw
