"""Decides which steps are stale, and takes one from its inputs to a published revision."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl

from ftr_assets.errors import CheckError
from ftr_assets.inputs.market import Market
from ftr_assets.settlement import ledger
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.step import LEDGER_BALANCES, Step, finding, fingerprint
from ftr_assets.store.manifest import LEDGER, Revision
from ftr_assets.store.store import Store

_INPUT_HASHES: WeakKeyDictionary[Market, dict[tuple[str, str], str]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Attempt:
    summary: dict[str, Any]
    checks: dict[str, str | None]
    revision: Revision | None  # None if a blocking check failed, and so nothing was published
    recomputed: bool


class Freshness:
    """Which published results still follow from the inputs. Good until the next publication."""

    def __init__(self, market: Market, store: Store) -> None:
        self._market, self._store = market, store
        self._known: dict[tuple[str, str], bool] = {}

    def inputs_of(self, step: Step, partition: str) -> str:
        """A fingerprint of the content that the step reads: of the market folder and of earlier results."""
        hashes = _INPUT_HASHES.setdefault(self._market, {})
        if (step.name, partition) not in hashes:
            hashes[step.name, partition] = fingerprint(step.inputs(self._market, partition))
        read: list[object] = [hashes[step.name, partition]]
        for need in step.needs(self._market, partition):
            revision = self._store.current(need.step, need.partition)
            read += [revision and revision.digests.get(table) for table in need.tables]
        return fingerprint(read)

    def waiting_for(self, step: Step, partition: str) -> list[str]:
        needs = step.needs(self._market, partition)
        return [
            f"{need.step} {need.partition}"
            for need in needs
            if not self.is_current(STEPS[need.step], need.partition)
        ]

    def is_current(self, step: Step, partition: str) -> bool:
        if (step.name, partition) not in self._known:
            revision = self._store.current(step.name, partition)
            self._known[step.name, partition] = (
                revision is not None
                and not self.waiting_for(step, partition)
                and revision.inputs == self.inputs_of(step, partition)
            )
        return self._known[step.name, partition]


def bring_up_to_date(step: Step, market: Market, partition: str, views: bool = True) -> Attempt:
    """Computes, checks and publishes the step, unless what is published already follows from its inputs.

    A caller with many steps to run saves time with `views` off, and calls `Store.mend_catalog` itself.
    """
    store = Store(market.folder)
    attempt = _attempt(step, market, store, partition)
    if views:
        store.mend_catalog()
    return attempt


def _attempt(step: Step, market: Market, store: Store, partition: str) -> Attempt:
    with store.writing():
        freshness = Freshness(market, store)
        # An orchestrator may start partitions in any order, so the step itself refuses stale inputs.
        if waiting := freshness.waiting_for(step, partition):
            raise CheckError(
                f"{step.name} {partition} needs results that are missing or out of date: {', '.join(waiting)}"
            )
        published = store.current(step.name, partition)
        if published and freshness.is_current(step, partition):
            return Attempt(published.summary, published.checks, published, recomputed=False)

        result = step.compute(market, store, partition)
        number = published.number + 1 if published else 1
        postings = ledger.adjustments(store.read(LEDGER, step.name, partition), result.postings)
        checks = result.checks
        if LEDGER_BALANCES in step.checks:
            checks = checks | {
                LEDGER_BALANCES.name: finding(ledger.unbalanced(postings), "entries do not sum to zero")
            }
        if any(checks[check.name] for check in step.checks if check.blocking):
            return Attempt(result.summary, checks, None, recomputed=True)
        entry = pl.concat_str(
            pl.coalesce("event", "month"), pl.lit(step.name), "kind", pl.lit(number), separator="/"
        )
        tables = result.tables | {LEDGER: postings.with_columns(entry=entry, revision=number)}
        revision = store.publish(
            step.name, partition, freshness.inputs_of(step, partition), tables, result.summary, checks
        )
        return Attempt(result.summary, checks, revision, recomputed=True)
