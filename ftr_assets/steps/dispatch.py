"""The day-ahead dispatch of a month."""

from dataclasses import replace

import polars as pl

from ftr_assets.clearing.day_ahead import DayAhead
from ftr_assets.inputs.contracts import check_schedules
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.migration import loads_after
from ftr_assets.settlement.contracts import charges_of
from ftr_assets.steps.ahead import dispatched_ahead
from ftr_assets.steps.cluster import dispatch_anywhere
from ftr_assets.steps.context import grid_inputs, outages_in
from ftr_assets.steps.step import Check, Need, Result, Step, finding
from ftr_assets.store.store import Store
from ftr_assets.tolerances import FEASIBLE_MW

_WITHIN_LIMITS = Check(
    "load_served_within_limits", "No load is dropped and no limit exceeded.", blocking=False
)
_CONTRACTS_FLOW = Check(
    "contracts_honoured", "No schedule of an existing contract is curtailed.", blocking=False
)


def _loads(market: Market, month: str) -> pl.DataFrame:
    return loads_after(market.case.operations.loads, market.migrations.filter(pl.col("month") <= month))


def day_ahead_of(market: Market, month: str) -> DayAhead:
    """With the month's contracts, and each load under its supplier of that month."""
    inputs = market.case.day_ahead(market.case.calendar.hours(month))
    return replace(inputs, loads=_loads(market, month), contracts=market.contracts.during([month]))


def _contract_inputs(market: Market, month: str) -> list[object]:
    contracts = market.contracts.during([month])
    schedules = contracts.schedules.join(
        contracts.terms.filter(treatment="reserve"), on="contract", how="anti"
    )
    scheduled = contracts.terms.join(schedules, on="contract", how="semi")
    return [
        *contracts.reserved_in([month]),
        scheduled.select("contract", "holder", "treatment", "tou", "mw"),
        schedules,
        *([contracts.profiles, contracts.curtailment_price] if schedules.height else []),
    ]


def _inputs(market: Market, month: str) -> list[object]:
    case, operations = market.case, market.case.operations
    outages = outages_in(market, operations.outages, [month]).drop("planned")
    profiles = operations.profiles_at(case.calendar.hours(month)).drop("time").to_numpy()
    return [
        *grid_inputs(market),
        outages,
        operations.offers,
        _loads(market, month),
        profiles,
        case.settings.dispatch,
        *_contract_inputs(market, month),
    ]


def _loss_summary(losses: pl.DataFrame | None) -> dict[str, float]:
    if losses is None:
        return {}
    return {
        "loss_mwh": round(float(losses["loss_mw"].sum()), 1),
        "loss_surplus": round(float(losses["surplus"].sum()), 2),
        "local_optimum_hours": int(losses["local_optimum"].sum()),
    }


def _compute(market: Market, store: Store, month: str) -> Result:
    case, problems = market.case, Problems()
    case.operations.check_hours(case.calendar.hours(month), case.calendar.timezone, problems)
    check_schedules(market.contracts, case, case.calendar.hours(month), problems)
    problems.stop_if_any()
    tables = dispatched_ahead(month) or dispatch_anywhere(day_ahead_of(market, month))
    flows = tables["contract_flows"]
    tables["contract_charges"] = charges_of(month, flows, market.contracts)
    curtailed = flows.filter(pl.col("mw") < pl.col("scheduled_mw") - FEASIBLE_MW)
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
        }
        | _loss_summary(tables.get("hourly_losses")),
        checks={
            _WITHIN_LIMITS.name: finding(
                strained.select("hour_start", "unserved_mw", "overload_mw"),
                "hours drop load or exceed a limit",
            ),
            _CONTRACTS_FLOW.name: finding(
                curtailed.select("hour_start", "contract", "scheduled_mw", "mw"), "schedules were curtailed"
            ),
        },
    )


DAY_AHEAD_DISPATCH = Step(
    "day_ahead_dispatch",
    False,
    "Every hour of the month, dispatched under its contingencies on the grid as it really was.",
    (
        "prices",
        "dispatch",
        "served_load",
        "link_flows",
        "control_settings",
        "voltages",
        "binding_ac_limits",
        "binding_constraints",
        "hours",
        "hourly_losses",
        "contract_flows",
        "contract_charges",
    ),
    lambda market, month: [Need("holdings", month)],
    _inputs,
    _compute,
    (_WITHIN_LIMITS, _CONTRACTS_FLOW),
)
