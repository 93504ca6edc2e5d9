"""The annual and the monthly allocation, and the rights that follow migrating load."""

from collections.abc import Callable, Sequence
from functools import partial

import polars as pl

from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.nominations import Rules, allocation_tables
from ftr_assets.inputs.market import Market
from ftr_assets.rights.book import book_of, held_in, holdings
from ftr_assets.rights.migration import followed, migration_changes
from ftr_assets.steps.awards import (
    AWARDS_FEASIBLE,
    LIMITS_STAND,
    capacity_checks,
    optimum_label,
    position_changes,
)
from ftr_assets.steps.context import (
    also_reading,
    book_before,
    book_needs,
    event_inputs,
    release_of,
)
from ftr_assets.steps.step import Check, Need, Result, Step, finding
from ftr_assets.store.store import Store

_ANNUAL, _MONTHLY = "annual_allocation", "monthly_allocation"
_TABLES = (
    "allocations",
    "refusals",
    "allocation_cuts",
    "priority_totals",
    "raised_limits",
    "arrs",
    "position_changes",
    "feasibility_controls",
)
_ACCEPTED = Check("nominations_accepted", "No nomination was refused, in whole or in part.", blocking=False)

Allocate = Callable[
    [Release, pl.DataFrame, Sequence[pl.DataFrame], pl.DataFrame, Rules],
    tuple[dict[str, pl.DataFrame], float],
]


def _is_capped(market: Market) -> bool:
    return market.rules.validation.cap_by_load or market.rules.validation.cap_by_capacity


def _needs(step: str, market: Market, partition: str) -> list[Need]:
    needs = book_needs(market, step, partition)
    if step == _ANNUAL:
        return needs
    more = ("arrs", "allocations") if _is_capped(market) else ("arrs",)
    return also_reading(needs, [Need(_ANNUAL, market.timeline.year_of(partition), more)])


def _inputs(step: str, market: Market, partition: str) -> list[object]:
    event, validation = market.event(partition), market.rules.validation
    # What the contracts' settings decide here is in the book.
    settings = market.case.settings.allocation.model_copy(
        update={"contracts": "convert", "curtailment_price": None}
    )
    return [
        *event_inputs(market, event),
        market.requests("nominations", event),
        settings,
        held_in(validation.entitlements, event.months),
        validation.history,
        *([market.migrations_through(partition).drop("load")] if step == _MONTHLY else []),
    ]


def run_allocation(
    step: str, market: Market, store: Store, partition: str, allocate: Allocate = allocation_tables
) -> Result:
    """The audit passes an `allocate` that reads the published awards back."""
    event = market.event(partition)
    nominations = market.requests("nominations", event)
    books = [held_in(book_before(market, store, step, partition), event.months)]
    allocated, changes = book_of(), {}
    if step == _MONTHLY:
        year, migrations = market.timeline.year_of(partition), market.migrations_through(partition)
        annual = store.read("position_changes", _ANNUAL, year)
        still_held = holdings(books[0].join(annual, on="right_id", how="semi"), partition)
        changes["migration"] = migration_changes(still_held, migrations)
        if (arrs := held_in(store.read("arrs", _ANNUAL, year), event.months)).height:
            # The month's ARRs must fit beside the year's ARRs, and beside the rights sold in their place.
            books.append(held_in(book_of([book_before(market, store, _ANNUAL, year), arrs]), event.months))
        if _is_capped(market):
            own = store.read("allocations", _ANNUAL, year).filter(~pl.col("mandated"))
            allocated = followed(held_in(own, event.months), migrations)

    release = release_of(market, event, nominations, book_of(books))
    tables, oversold_mw = allocate(release, nominations, books, allocated, market.rules)
    allocations, as_arrs = tables["allocations"], market.case.settings.allocation.awards == "arr"
    awarded = allocations.filter(pl.col("mw") > 0)
    changes["allocation"] = awarded.filter(not as_arrs)
    tables |= {"arrs": awarded.filter(as_arrs), "position_changes": position_changes(changes)}
    return Result(
        {name: rows.with_columns(event=pl.lit(event.name)) for name, rows in tables.items()},
        summary={
            "nominations": allocations.height,
            "requested_mw": round(float(allocations["requested_mw"].sum()), 1),
            "refused_mw": round(float((allocations["requested_mw"] - allocations["valid_mw"]).sum()), 1),
            "awarded_mw": round(float(allocations["mw"].sum()), 1),
        }
        | optimum_label(market),
        checks=capacity_checks(oversold_mw, tables["raised_limits"])
        | {_ACCEPTED.name: finding(tables["refusals"].select("id", "reason"), "refusals")},
    )


def _step(name: str, description: str) -> Step:
    return Step(
        name,
        name == _ANNUAL,
        description,
        _TABLES,
        partial(_needs, name),
        partial(_inputs, name),
        partial(run_allocation, name),
        (AWARDS_FEASIBLE, LIMITS_STAND, _ACCEPTED),
    )


ANNUAL_ALLOCATION = _step(
    _ANNUAL, "Nominations for the planning year, cut to the annual share of the grid by priority."
)
MONTHLY_ALLOCATION = _step(
    _MONTHLY,
    "Rights that follow migrating load, then the month's nominations, cut to what the annual events left.",
)
