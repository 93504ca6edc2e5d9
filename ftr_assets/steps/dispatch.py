"""The day-ahead dispatch of a month."""

import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.inputs.problems import Problems
from ftr_assets.steps.cluster import dispatch_anywhere
from ftr_assets.steps.context import grid_inputs, outages_in
from ftr_assets.steps.step import Check, Need, Result, Step, finding
from ftr_assets.store.store import Store

_WITHIN_LIMITS = Check(
    "load_served_within_limits", "No load is dropped and no limit exceeded.", blocking=False
)


def _inputs(market: Market, month: str) -> list[object]:
    case, operations = market.case, market.case.operations
    outages = outages_in(market, operations.outages, [month]).drop("planned")
    profiles = operations.profiles_at(case.calendar.hours(month)).drop("time").to_numpy()
    return [
        *grid_inputs(market),
        outages,
        operations.offers,
        operations.loads,
        profiles,
        case.settings.dispatch,
    ]


def _compute(market: Market, store: Store, month: str) -> Result:
    case, problems = market.case, Problems()
    case.operations.check_hours(case.calendar.hours(month), case.calendar.timezone, problems)
    problems.stop_if_any()
    tables = dispatch_anywhere(case.day_ahead(case.calendar.hours(month)))
    hours = tables["hours"]
    strained = hours.filter((pl.col("unserved_mw") > 0) | (pl.col("overload_mw") > 0))
    return Result(
        tables,
        summary={
            "hours": hours.height,
            "congested_hours": tables["binding_constraints"]["hour_start"].n_unique(),
            "cost": round(float(hours["cost"].sum()), 2),
            "load_mwh": round(float(tables["served_load"]["mw"].sum()), 1),
            "unserved_mwh": round(float(hours["unserved_mw"].sum()), 1),
            "overload_mwh": round(float(hours["overload_mw"].sum()), 1),
        },
        checks={
            _WITHIN_LIMITS.name: finding(
                strained.select("hour_start", "unserved_mw", "overload_mw"),
                "hours drop load or exceed a limit",
            )
        },
    )


DAY_AHEAD_DISPATCH = Step(
    "day_ahead_dispatch",
    False,
    "Every hour of the month, dispatched under its contingencies on the grid as it really was.",
    ("prices", "dispatch", "served_load", "link_flows", "binding_constraints", "hours"),
    lambda market, month: [Need("holdings", month)],
    _inputs,
    _compute,
    (_WITHIN_LIMITS,),
)
