"""Takes a step from its inputs to a published revision."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import CheckError, MarketError, TimeLimitError
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.watch import file_digests
from ftr_assets.settlement import ledger
from ftr_assets.steps import closed
from ftr_assets.steps.freshness import Freshness
from ftr_assets.steps.step import LEDGER_BALANCES, Result, Step, finding
from ftr_assets.store.manifest import LEDGER, Revision
from ftr_assets.store.store import Store


@dataclass(frozen=True)
class Attempt:
    summary: dict[str, Any]
    checks: dict[str, str | None]
    revision: Revision | None  # None if a blocking check failed, and so nothing was published
    recomputed: bool
    held: str | None = None  # how the awards would differ, if the event is closed and its inputs changed


def bring_up_to_date(
    step: Step, market: Market, partition: str, views: bool = True, reclear: bool = False
) -> Attempt:
    """Computes, checks and publishes the step, unless what is published already follows from its inputs.

    A caller with many steps to run saves time with `views` off, and calls `Store.mend_catalog` itself.
    """
    store = Store(market.folder)
    with store.writing():
        attempt = _attempt(step, market, store, partition, Freshness(market, store, reclear))
    if views:
        store.mend_catalog()
    return attempt


def withdraw(market: Market, step: str, partition: str) -> None:
    """Publishes a revision with no results, which reverses what the step has posted."""
    store = Store(market.folder)
    with store.writing():
        postings = {LEDGER: adjustments(store, step, partition, ledger.POSTINGS.to_frame())}
        awarded = closed.has_awards(store, step, partition)
        store.publish(step, partition, "", postings, {}, {}, sources=file_digests(market), recleared=awarded)


def _attempt(step: Step, market: Market, store: Store, partition: str, freshness: Freshness) -> Attempt:
    # An orchestrator may start partitions in any order, so the step itself refuses stale inputs.
    if waiting := freshness.waiting_for(step, partition):
        raise CheckError(
            f"{step.name} {partition} needs results that are missing or out of date: {', '.join(waiting)}"
        )
    published, inputs = store.current(step.name, partition), freshness.inputs_of(step, partition)
    if published and published.inputs == inputs and store.hold(step.name, partition):
        store.lift_hold(step.name, partition)  # the inputs are back to what they were
        return _standing(published, store, step, partition)
    if published and freshness.is_current(step, partition):
        return _standing(published, store, step, partition)

    read = freshness.read_by(step, partition)
    closed_as = published if step.awards_rights else None
    guarded = closed_as is not None and not (freshness.reclear or _follows_reclearing(store, closed_as, read))
    try:
        with time_limit(market.case.settings.solver.time_limit_seconds):
            result = step.compute(market, store, partition)
        checks = _checks(step, result)
        failure = next(filter(None, (checks[check.name] for check in step.checks if check.blocking)), None)
    except TimeLimitError as error:
        raise TimeLimitError(f"{step.name} {partition}: {error}") from error
    except MarketError as error:
        if not guarded or closed.awaits_clearing(step, market, store, partition):
            raise
        failure = str(error)
    if failure and (not guarded or closed.awaits_clearing(step, market, store, partition)):
        return Attempt(result.summary, checks, None, recomputed=True)

    changes, objection = pl.DataFrame(), None
    if failure:
        objection = f"its inputs have changed so that it would not clear ({failure})"
    elif closed_as:
        changes, objection = closed.held_changes(step, market, store, partition, result.tables)
    if closed_as and guarded and objection:
        store.place_hold(step.name, partition, inputs, objection, changes)
        return _standing(closed_as, store, step, partition)

    revision = store.publish(
        step.name,
        partition,
        inputs,
        result.tables | {LEDGER: adjustments(store, step.name, partition, result.postings)},
        result.summary,
        checks,
        read=read,
        sources=file_digests(market),
        recleared=objection is not None,
    )
    return Attempt(result.summary, checks, revision, recomputed=True)


def _standing(published: Revision, store: Store, step: Step, partition: str) -> Attempt:
    hold = store.hold(step.name, partition)
    return Attempt(published.summary, published.checks, published, False, hold.summary if hold else None)


def _follows_reclearing(store: Store, published: Revision, read: dict[str, str]) -> bool:
    """Once an event is cleared again, those that built on its awards must follow, even in a later run."""
    return any(
        each.recleared and each.sequence > published.sequence
        for part in {*read, *published.read}
        if read.get(part) != published.read.get(part)
        for each in store.manifest.parts[part]
    )


def _checks(step: Step, result: Result) -> dict[str, str | None]:
    if LEDGER_BALANCES not in step.checks:
        return result.checks
    unbalanced = finding(ledger.unbalanced(result.postings), "entries do not sum to zero")
    return result.checks | {LEDGER_BALANCES.name: unbalanced}


def adjustments(store: Store, step: str, partition: str, due: pl.DataFrame) -> pl.DataFrame:
    """The next revision's rows of the ledger."""
    published = store.current(step, partition)
    number = published.number + 1 if published else 1
    entry = pl.concat_str(pl.coalesce("event", "month"), pl.lit(step), "kind", pl.lit(number), separator="/")
    postings = ledger.adjustments(store.read(LEDGER, step, partition), due)
    return postings.with_columns(entry=entry, revision=number)
