"""What the results of allocations and auctions have in common."""

import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.steps.step import Check, finding
from ftr_assets.store.tables import TABLES
from ftr_assets.tolerances import FEASIBLE_MW

AWARDS_FEASIBLE = Check("awards_feasible", "Awards and holdings pass the simultaneous feasibility test.")
LIMITS_STAND = Check("limits_stand", "No limit had to rise because earlier rights exceed it.", blocking=False)


def capacity_checks(oversold_mw: float, raised_limits: pl.DataFrame) -> dict[str, str | None]:
    return {
        AWARDS_FEASIBLE.name: f"a constraint is oversold by {oversold_mw:g} MW"
        if oversold_mw > FEASIBLE_MW
        else None,
        LIMITS_STAND.name: finding(
            raised_limits, "limits rose to the flow of earlier rights (see raised_limits)"
        ),
    }


def optimum_label(market: Market) -> dict[str, str]:
    """For the summary of an event."""
    return {"optimum": "local"} if market.case.settings.dispatch.network == "ac" else {}


def position_changes(by_cause: dict[str, pl.DataFrame]) -> pl.DataFrame:
    """The table, but for its `event`."""
    columns = TABLES["position_changes"].schema.names()[1:]
    return pl.concat(
        rows.with_columns(cause=pl.lit(cause)).select(columns) for cause, rows in by_cause.items()
    )
