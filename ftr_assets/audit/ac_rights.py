"""Verifies stored awards on the AC model, by power flows at the stored setting of the controls.

The sensitivities in `auction_factors` are taken as published. Prices must follow from them.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats
from ftr_assets.audit.compare import Findings, faults
from ftr_assets.clearing.ac_rights.feasibility import offer
from ftr_assets.clearing.ac_rights.prices import CutPrices
from ftr_assets.clearing.ac_rights.window import AcWindow, Point
from ftr_assets.clearing.explain import cut_factors
from ftr_assets.clearing.feasibility import Release, in_period
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.tolerances import AC_FEASIBLE_MW, FEASIBLE_MW

_KEY = ["event", "month", "tou", *CONSTRAINT_KEY, "outages"]


@dataclass(frozen=True)
class Verified:
    prices: list[CutPrices]
    raised_limits: pl.DataFrame
    findings: list[str]


def verified(
    release: Release,
    requests: pl.DataFrame,
    sign: Floats,
    mw: Floats,
    book: pl.DataFrame,
    kept: Bools | None,
    stored: dict[str, pl.DataFrame],
    event: str,
) -> Verified:
    """`stored` has the event's `feasibility_controls`, and for an auction its `auction_factors`."""
    windows, raised = offer(release, requests, sign, book, kept)
    table = "awards" if "auction_factors" in stored else "allocations"
    prices: list[CutPrices] = []
    findings: list[str] = []
    for window in windows:
        period = window.periods[0]
        own = {
            name: rows.filter(
                pl.col("outages").eq_missing(window.state.name), month=period.month, tou=period.tou
            )
            for name, rows in stored.items()
        }
        point = Point(
            mw if len(mw) else np.zeros(1), window.gauges.controls.setting_of(own["feasibility_controls"])
        )
        found = [
            (window.exceeded(window.near(point, 0)), "the awards exceed the limit: {flow_mw} of {limit_mw}")
        ]
        if "auction_factors" in own:
            priced, slack = _priced(window, point, own["auction_factors"])
            prices.append(priced)
            found.append((slack, "the constraint has a price, but {mw} MW of it are unsold"))
        for rows, message in found:
            rows = rows.with_columns(event=pl.lit(event), outages=pl.lit(window.state.name, pl.String))
            findings += faults(table, in_period(rows, period), _KEY, message)
        lower, upper = window.control_range
        if (point.setting - point.setting.clip(lower, upper)).round(6).any():
            findings.append(
                f"feasibility_controls (event {event}, month {period.month}): a setting is out of range"
            )
    return Verified(prices, raised, findings)


def _priced(window: AcWindow, point: Point, factors: pl.DataFrame) -> tuple[CutPrices, pl.DataFrame]:
    """The window's prices, and the priced constraints that are not at their limits."""
    gauges, loading = window.gauges, window.loading(point)
    cuts, by_node = cut_factors(gauges.network, factors)
    constraints, per_mw = gauges.find(cuts), by_node[:, : len(gauges.network.buses)]
    ends = gauges.with_to_ends(constraints)
    cut = np.append(
        np.arange(len(constraints)),
        np.flatnonzero(gauges.network.decode(constraints)[0] < len(gauges.network.branches)),
    )
    slack_mw = np.full(len(constraints), np.inf)
    if len(ends):
        climbed = loading.climb(ends, loading.pattern_for(per_mw[cut]))
        np.minimum.at(slack_mw, cut, window.limit(ends) - climbed.value)
    if (slack := slack_mw > AC_FEASIBLE_MW).any():  # the worst pattern need not follow the signs
        slack &= ~np.isin(constraints, gauges.named(window.near(point, AC_FEASIBLE_MW).constraints))
    sold_mw = window.use(constraints, per_mw) @ point.award
    no_slopes = np.zeros((len(constraints), len(point.setting)))
    prices = CutPrices(
        window, point, constraints, cuts["shadow_price"].to_numpy(), per_mw, no_slopes, sold_mw
    )
    return prices, gauges.describe(constraints[slack]).with_columns(mw=slack_mw[slack])


def against_factors(constraints: pl.DataFrame, factors: pl.DataFrame, links: tuple[str, ...]) -> Findings:
    """A constraint's shadow price is the sum of its cuts' prices, none of which is negative."""
    cuts = factors.unique(["event", "month", "tou", "outages", "cut"])
    yield from faults(
        "auction_factors", cuts.filter(pl.col("shadow_price") < 0), _KEY, "the price is negative"
    )
    due = cuts.group_by(_KEY).agg(due=pl.col("shadow_price").sum())
    both = constraints.filter(~pl.col("element").is_in(links)).join(
        due, on=_KEY, how="full", coalesce=True, nulls_equal=True
    )
    differs = (pl.col("shadow_price").fill_null(0) - pl.col("due").fill_null(0)).abs() > FEASIBLE_MW
    message = "shadow_price is {shadow_price}, but its cuts add up to {due}"
    yield from faults("auction_constraints", both.filter(differs), _KEY, message)
