"""Decides which published results are stale."""

from weakref import WeakKeyDictionary

from ftr_assets.inputs.market import Market
from ftr_assets.steps import closed
from ftr_assets.steps.fingerprint import fingerprint
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.step import Step
from ftr_assets.store.store import Store

_INPUT_HASHES: WeakKeyDictionary[Market, dict[tuple[str, str], str]] = WeakKeyDictionary()


class Freshness:
    """Which published results still follow from the inputs. Good until the next publication."""

    def __init__(self, market: Market, store: Store, reclear: bool = False) -> None:
        self._market, self._store = market, store
        self.reclear = reclear or market.case.settings.corrections.reclear
        self._known: dict[tuple[str, str], bool] = {}

    def read_by(self, step: Step, partition: str) -> dict[str, str]:
        """By earlier step and partition, a fingerprint of the tables that the step reads of it."""
        digests: dict[str, dict[str, str]] = {}
        for need in step.needs(self._market, partition):
            if revision := self._store.current(need.step, need.partition):
                for table in revision.digests.keys() & need.tables:
                    digests.setdefault(f"{need.step}/{need.partition}", {})[table] = revision.digests[table]
        return {part: fingerprint([tables])[:16] for part, tables in digests.items()}

    def inputs_of(self, step: Step, partition: str) -> str:
        """A fingerprint of the content that the step reads: of the market folder and of earlier results."""
        hashes = _INPUT_HASHES.setdefault(self._market, {})
        if (step.name, partition) not in hashes:
            hashes[step.name, partition] = fingerprint(step.inputs(self._market, partition))
        return fingerprint([hashes[step.name, partition], self.read_by(step, partition)])

    def waiting_for(self, step: Step, partition: str) -> list[str]:
        needs = step.needs(self._market, partition)
        return [
            f"{need.step} {need.partition}"
            for need in needs
            if not self.is_current(STEPS[need.step], need.partition)
        ]

    def is_current(self, step: Step, partition: str) -> bool:
        """Whether there is nothing to run. That is also so for a closed event whose changes are held."""
        if (step.name, partition) not in self._known:
            revision, hold = self._store.current(step.name, partition), self._store.hold(step.name, partition)
            self._known[step.name, partition] = (
                revision is not None
                and not (hold and self.reclear)
                and not self.waiting_for(step, partition)
                and (hold or revision).inputs == self.inputs_of(step, partition)
            )
        return self._known[step.name, partition]

    def follows_inputs(self, step: Step, partition: str) -> bool:
        """Whether the published revision was computed from the inputs as they are now."""
        return self.is_current(step, partition) and self._store.hold(step.name, partition) is None


def left_outside(market: Market, store: Store, reclear: bool = False) -> list[tuple[str, str, bool]]:
    """The published steps and partitions of months that the market no longer has, and which are closed."""
    reclear = reclear or market.case.settings.corrections.reclear
    return [
        (step, partition, not reclear and closed.has_awards(store, step, partition))
        for (step, partition), revision in store.published().items()
        if revision.inputs and not market.timeline.has_partition(partition)
    ]
