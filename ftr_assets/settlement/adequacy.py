"""Revenue adequacy: in an hour whose own grid passes the feasibility test, rent covers the targets."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools
from ftr_assets.clearing.feasibility import best_loading, overloaded
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.uses import Uses
from ftr_assets.settlement.targets import ShadowPrices
from ftr_assets.tolerances import FEASIBLE_MW


def feasible_hours(
    held: pl.DataFrame, calendar: Calendar, classes: dict[str, Bools], shadow: list[ShadowPrices]
) -> Bools:
    """Whether the rights in force in each hour fit the grid as it really was."""
    uses, mw = Uses.of(held, shadow[0].state.network), held["mw"].to_numpy()
    feasible = np.ones(len(classes["all"]), dtype=bool)
    members = calendar.members
    for tou in calendar.partition(held["tou"].unique()):
        in_force = held["tou"].is_in([name for name in members if members[tou] <= members[name]]).to_numpy()
        for each in shadow:
            hours = each.hours[classes[tou][each.hours]]
            if len(hours):
                feasible[hours] = not len(overloaded(best_loading(each.state, uses, mw * in_force)))
    return feasible


def failing_hours(adequacy: pl.DataFrame) -> Bools:
    """Those that are not feasible, and those in which the rights fit only without the refunded schedules."""
    refunds = pl.col("contract_refunds")
    short = (refunds != 0) & (pl.col("target") + refunds - pl.col("rent") > 0.001)
    return adequacy.select(~pl.col("feasible") | short).to_series().to_numpy()


def rent_mismatches(hours: pl.DataFrame, binding: pl.DataFrame) -> pl.DataFrame:
    """The hours whose rent is not shadow prices x the flows of market injections, plus the islands' gap."""
    explained = binding.group_by("hour_start").agg(
        explained=(pl.col("shadow_price") * pl.col("market_flow_mw")).sum()
    )
    compared = hours.join(explained, on="hour_start", how="left").select(
        "hour_start", "rent", explained=pl.col("explained").fill_null(0) + pl.col("island_rent")
    )
    return compared.filter((pl.col("rent") - pl.col("explained")).abs() > 0.001 + 1e-9 * pl.col("rent").abs())


def breaches(adequacy: pl.DataFrame, binding: pl.DataFrame) -> pl.DataFrame:
    """The feasible hours in which rent falls short by more than the feasibility tolerance is worth."""
    worth = binding.group_by("hour_start").agg(forgiven=FEASIBLE_MW * pl.col("shadow_price").sum())
    short = pl.col("target") - pl.col("rent") > 0.001 + pl.col("forgiven").fill_null(0)
    return (
        adequacy.join(worth, on="hour_start", how="left").filter(pl.col("feasible"), short).drop("forgiven")
    )
