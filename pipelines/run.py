"""Brings a market up to date through Dagster, in order, doing only what is missing or stale."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from ftr_assets.errors import MarketError
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.watch import listing, read_at_rest, settings_of
from ftr_assets.steps.ahead import dispatching_ahead
from ftr_assets.steps.cluster import using_cluster
from ftr_assets.steps.dispatch import DAY_AHEAD_DISPATCH, day_ahead_of
from ftr_assets.steps.freshness import Freshness, left_outside
from ftr_assets.steps.plan import Stage, due, plan
from ftr_assets.steps.restore import restore_missing
from ftr_assets.steps.runner import withdraw
from ftr_assets.steps.step import Step
from ftr_assets.store.store import STORE_FOLDER, Store

if TYPE_CHECKING:
    from dagster import DagsterInstance

_AHEAD_BUS_MONTHS = 300
_VIEWS_EVERY_SECONDS = 20  # rebuilding the catalog takes longer than a small step


@dataclass(frozen=True)
class Request:
    through: str | None = None
    reclear: bool = False
    cluster: str | None = None
    unattended: bool = False  # then it goes by the clock, waits for copies, and carries on past a failure
    paused: frozenset[str] = frozenset()  # phases


@dataclass(frozen=True)
class Outcome:
    computed: list[str]  # as "step partition"
    restored: list[str]  # files
    warnings: list[str]


def update(
    folder: Path,
    request: Request,
    say: Callable[[str], None] = lambda text: None,
    instance: "DagsterInstance | None" = None,
    advance: Callable[[str, int, int], None] = lambda partition, done, total: None,
) -> Outcome:
    market, files = None, listing(folder)
    if not (folder / STORE_FOLDER).is_dir():  # what is no market gets no store
        market = read_at_rest(folder)
        plan(market, request.through)
    store = Store(folder)
    with store.taking_turn(lambda: say("Waiting for another run on this market to end")):
        before = store.manifest
        try:
            if market is None or request.unattended or listing(folder) != files:
                market = read_at_rest(folder, settings_of(folder).schedule.quiet_seconds * request.unattended)
            if request.unattended or not (request.through or market.timeline.last_month):
                market, stages = due(market, datetime.now(UTC), request.paused)
            else:
                stages = plan(market, request.through)
            with using_cluster(request.cluster):
                restored = restore_missing(market, stages)
                _run_stages(market, stages, request, instance, advance)
            standing = _withdraw_outside(market, request.reclear)
        except BaseException:
            with suppress(OSError):  # what stopped the run may stop this too, and says more
                Store(folder).mend_catalog()
            raise
        store = Store(folder)
        store.mend_catalog()
    parts = sorted(store.published().items(), key=lambda item: item[1].sequence)
    new = {" ".join(part): revision for part, revision in parts if revision.sequence > before.sequence}
    found = [f"{part}: {each}" for part, revision in new.items() for each in revision.checks.values() if each]
    held = [
        f"{part.replace('/', ' ')} is closed: {hold.summary}. The published awards stand; the table "
        "held_changes lists the differences, and `ftr run --reclear` clears it again"
        for part, hold in store.manifest.holds.items()
    ]
    return Outcome(list(new), restored, [*found, *held, *standing])


def _run_stages(
    market: Market,
    stages: list[Stage],
    request: Request,
    instance: "DagsterInstance | None",
    advance: Callable[[str, int, int], None],
) -> None:
    failures: list[MarketError] = []
    with ExitStack() as stack:
        launch, shown_at = None, monotonic()
        freshness = Freshness(market, Store(market.folder), request.reclear)
        for done, (steps, partition) in enumerate(stages):
            advance(partition, done, len(stages))
            stale = [step for step in steps if not freshness.is_current(step, partition)]
            if failures:
                stale = _not_blocked(freshness, stale, partition)
            if not stale:
                continue
            if launch is None:
                if months := _worth_dispatching_ahead(market, stages, request, freshness):
                    stack.enter_context(dispatching_ahead(months, partial(day_ahead_of, market)))
                # Imported here, so that a run with nothing to do does not wait for Dagster.
                from pipelines.launch import launcher

                last_month = max((key for _, key in stages if not key.isdigit()), default=None)
                launch = stack.enter_context(launcher(market, request.reclear, last_month, instance))
            try:
                launch(stale, partition)
            except MarketError as error:
                if not request.unattended:
                    raise
                failures.append(error)  # a month that cannot be settled must not hold up the next auction
            store = Store(market.folder)
            if monotonic() - shown_at > _VIEWS_EVERY_SECONDS:
                store.mend_catalog()
                shown_at = monotonic()
            freshness = Freshness(market, store, request.reclear)
    if failures:
        raise failures[0]


def _worth_dispatching_ahead(
    market: Market, stages: list[Stage], request: Request, freshness: Freshness
) -> list[str]:
    """The months whose dispatch must be computed, if they repay the start of a second process."""
    # A time limit would not reach that process, and an unattended run may pass over months.
    if (
        request.cluster
        or request.unattended
        or market.case.settings.solver.time_limit_seconds
        or (os.cpu_count() or 1) < 2
    ):
        return []
    store, months = Store(market.folder), []
    for steps, month in stages:
        if DAY_AHEAD_DISPATCH in steps:
            published = store.current(DAY_AHEAD_DISPATCH.name, month)
            if published is None or published.inputs != freshness.inputs_of(DAY_AHEAD_DISPATCH, month):
                months.append(month)
    is_large = len(months) * len(market.case.network.buses) >= _AHEAD_BUS_MONTHS
    return months if len(months) > 1 and is_large else []


def _not_blocked(freshness: Freshness, stale: list[Step], partition: str) -> list[Step]:
    """Those that need nothing but current results and each other."""
    able: dict[str, Step] = {}
    for step in stale:
        if all(each in able for each in freshness.waiting_for(step, partition)):
            able[f"{step.name} {partition}"] = step
    return list(able.values())


def _withdraw_outside(market: Market, reclear: bool) -> list[str]:
    """Returns a warning for each closed event that stays."""
    standing = []
    for step, partition, closed in left_outside(market, Store(market.folder), reclear):
        if closed:
            standing.append(
                f"{step} {partition} is closed, but the market no longer runs then. The published awards "
                "stand; `ftr run --reclear` withdraws them"
            )
        else:
            withdraw(market, step, partition)
    return standing
