"""What several steps read: the grid, the outages of some months, and the book of rights so far."""

from collections.abc import Sequence

import polars as pl

from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.self_schedules import with_self_schedules
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.timeline import Event
from ftr_assets.rights.book import book_of, held_in
from ftr_assets.rights.calendar import utc_series
from ftr_assets.rights.months import add_months
from ftr_assets.rights.periods import periods_of
from ftr_assets.steps.step import Need
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES

# The steps that change the book, in their order.
_YEARLY = ("early_auction", "annual_allocation", "annual_auction")
_MONTHLY = ("monthly_allocation", "reconfiguration_auction")


def grid_inputs(market: Market) -> list[object]:
    case = market.case
    tables = [case.grid.tables[name] for name in ("branches", "interfaces", "links", "hubs")]
    ac = [case.network.ac] if case.settings.dispatch.network == "ac" else []
    return [*tables, case.grid.buses, case.grid.contingencies, case.reference_bus, case.calendar, *ac]


def outages_in(market: Market, outages: pl.DataFrame, months: Sequence[str]) -> pl.DataFrame:
    """Cut to `months`, so that a change elsewhere in time leaves them alone."""
    start, end = (
        utc_series(market.case.calendar.hours(month)[:1]).item()
        for month in (months[0], add_months(months[-1], 1))
    )
    inside = outages.filter(pl.col("start") < end, pl.col("end") > start)
    return inside.with_columns(pl.col("start").clip(lower_bound=start), pl.col("end").clip(upper_bound=end))


def book_needs(market: Market, step: str, partition: str) -> list[Need]:
    """The steps before `step` whose awards reach into its partition."""
    if step in _YEARLY:
        earlier = [(name, partition) for name in _YEARLY[: _YEARLY.index(step)]]
    else:
        year, monthly = (
            market.timeline.year_of(partition),
            _MONTHLY[: _MONTHLY.index(step)] if step in _MONTHLY else _MONTHLY,
        )
        earlier = [(name, year) for name in _YEARLY] + [(name, partition) for name in monthly]
    return [Need(name, key, ("position_changes",)) for name, key in earlier]


def also_reading(needs: list[Need], more: list[Need]) -> list[Need]:
    """`needs` with the tables of `more`, each step and partition still named once."""
    tables: dict[tuple[str, str], tuple[str, ...]] = {}
    for need in [*needs, *more]:
        tables[need.step, need.partition] = tables.get((need.step, need.partition), ()) + need.tables
    return [Need(*key, names) for key, names in tables.items()]


def book_before(market: Market, store: Store, step: str, partition: str) -> pl.DataFrame:
    changes = [
        store.read("position_changes", need.step, need.partition)
        for need in book_needs(market, step, partition)
    ]
    return book_of([market.holdings, market.contracts.rights, *changes])


def arr_need(event: Event) -> list[Need]:
    """The allocation whose auction revenue rights take the prices of the auction `event`."""
    return [] if event.stage == "early" else [Need(f"{event.stage}_allocation", event.partition, ("arrs",))]


def arrs_of(store: Store, event: Event) -> pl.DataFrame:
    found = [store.read("arrs", need.step, need.partition) for need in arr_need(event)]
    return found[0] if found else TABLES["arrs"].schema.to_frame()


def bids_of(market: Market, store: Store, event: Event) -> pl.DataFrame:
    """The bids on file for an auction, and those of self-scheduled auction revenue rights."""
    rounds = len(market.annual_rounds(event.partition)) if event.stage == "annual" else 1
    return with_self_schedules(market.requests("bids", event), arrs_of(store, event), rounds)


def event_inputs(market: Market, event: Event) -> list[object]:
    """What decides the capacity on offer in an event, besides earlier events."""
    capacity, model = market.case.settings.capacity, market.case.settings.dispatch.network
    outages = outages_in(market, market.case.planned_outages, event.months)
    held = held_in(book_of([market.holdings, market.contracts.rights]), event.months)
    return [
        *grid_inputs(market),
        event.months,
        outages,
        held,
        getattr(capacity, event.stage),
        capacity.reactive_factor,
        *[model] * (model != "dc"),
    ]


def release_of(
    market: Market, event: Event, requests: pl.DataFrame, book: pl.DataFrame, part: float = 1.0
) -> Release:
    case = market.case
    periods = periods_of(case.calendar, event.months, [*requests["tou"].unique(), *book["tou"].unique()])
    share = getattr(case.settings.capacity, event.stage)
    return Release(case.network, case.planned_outages, periods, share, part, case.settings.dispatch.network)
