"""The rights in force in a month, once all its events are done."""

from dataclasses import replace

import polars as pl

from ftr_assets.clearing.contracts import WITHHELD
from ftr_assets.clearing.feasibility import Release, violations
from ftr_assets.inputs.market import Market
from ftr_assets.rights.book import held_in, holdings, path_ends
from ftr_assets.rights.periods import periods_of
from ftr_assets.steps.context import also_reading, book_before, book_needs, event_inputs
from ftr_assets.steps.step import Check, Need, Result, Step, finding
from ftr_assets.store.store import Store

_FEASIBLE = Check(
    "holdings_feasible", "The month's rights fit the planned grid at its full limits.", blocking=False
)
_CONTROLS = "feasibility_controls"


def _control_needs(market: Market, month: str) -> list[Need]:
    """Awards may fit the AC grid only at the setting that their event found."""
    if market.case.settings.dispatch.network != "ac":
        return []
    return [replace(need, tables=(_CONTROLS,)) for need in book_needs(market, "holdings", month)]


def _compute(market: Market, store: Store, month: str) -> Result:
    case, held = market.case, holdings(book_before(market, store, "holdings", month), month)
    periods = periods_of(case.calendar, [month], held["tou"].unique())
    release = Release(
        case.network, case.planned_outages, periods, network_model=case.settings.dispatch.network
    )
    stored = [store.read(_CONTROLS, need.step, need.partition) for need in _control_needs(market, month)]
    exceeded = violations(release, held, pl.concat(stored) if stored else None)
    held = held.filter(~WITHHELD)
    contracts = held_in(market.contracts.terms, [month]).rename(
        {"participant": "granted_to", "holder": "participant"}
    )
    by_kind = held.group_by("kind").agg(pl.col("mw").sum().round(1)).sort("kind")
    return Result(
        tables={
            "holdings": held.with_columns(*path_ends(), month=pl.lit(month)),
            "violations": exceeded,
            "contracts": contracts.with_columns(*path_ends(), month=pl.lit(month)),
        },
        summary={"rights": held.height, "holders": held["participant"].n_unique()}
        | {f"{kind}_mw": mw for kind, mw in by_kind.iter_rows()},
        checks={_FEASIBLE.name: finding(exceeded, "constraints are exceeded (see violations)")},
    )


HOLDINGS = Step(
    "holdings",
    False,
    "Who holds which right in the month, after its allocation, trades and auction.",
    ("holdings", "violations", "contracts"),
    lambda market, month: also_reading(book_needs(market, "holdings", month), _control_needs(market, month)),
    lambda market, month: [
        *event_inputs(market, market.event(month)),
        held_in(market.contracts.terms, [month]).select("contract", "holder", "treatment"),
    ],
    _compute,
    (_FEASIBLE,),
)
