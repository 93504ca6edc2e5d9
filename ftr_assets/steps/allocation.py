"""The annual and the monthly allocation."""

from functools import partial

import polars as pl

from ftr_assets.clearing.allocation import allocate
from ftr_assets.inputs.market import Market
from ftr_assets.rights.book import path_ends
from ftr_assets.steps.auction import AWARDS_FEASIBLE, LIMITS_STAND, capacity_checks
from ftr_assets.steps.context import book_before, book_needs, event_inputs, held_in, release_of
from ftr_assets.steps.step import Result, Step
from ftr_assets.store.store import Store


def _inputs(market: Market, partition: str) -> list[object]:
    event = market.event(partition)
    return [
        *event_inputs(market, event),
        market.requests("nominations", event),
        market.case.settings.allocation,
    ]


def _compute(step: str, market: Market, store: Store, partition: str) -> Result:
    event = market.event(partition)
    nominations = market.requests("nominations", event)
    book = held_in(book_before(market, store, step, partition), event.months)
    outcome = allocate(release_of(market, event, nominations, book), nominations, book)
    allocations = nominations.with_columns(
        *path_ends(), event=pl.lit(event.name), requested_mw="mw", mw=pl.Series(outcome.mw)
    )
    return Result(
        tables={
            "allocations": allocations,
            "position_changes": allocations.filter(pl.col("mw") > 0).with_columns(cause=pl.lit("allocation")),
            "raised_limits": outcome.raised_limits.with_columns(
                event=pl.lit(event.name), stage=pl.lit("allocation")
            ),
        },
        summary={
            "nominations": allocations.height,
            "requested_mw": round(float(allocations["requested_mw"].sum()), 1),
            "awarded_mw": round(float(outcome.mw.sum()), 1),
        },
        checks=capacity_checks(outcome.oversold_mw, outcome.raised_limits),
    )


def _step(name: str, yearly: bool, description: str) -> Step:
    return Step(
        name,
        yearly,
        description,
        ("allocations", "position_changes", "raised_limits"),
        lambda market, partition: book_needs(market, name, partition),
        _inputs,
        partial(_compute, name),
        (AWARDS_FEASIBLE, LIMITS_STAND),
    )


ANNUAL_ALLOCATION = _step(
    "annual_allocation",
    True,
    "Nominations for the planning year, cut to the annual share of the grid by priority.",
)
MONTHLY_ALLOCATION = _step(
    "monthly_allocation", False, "Nominations for the month, cut to what the annual events have left."
)
