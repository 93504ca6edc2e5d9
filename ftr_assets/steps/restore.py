"""Makes again the result files that have been deleted by hand."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from ftr_assets.errors import CheckError, MarketError
from ftr_assets.inputs.market import Market
from ftr_assets.steps.plan import Stage
from ftr_assets.steps.runner import adjustments
from ftr_assets.steps.step import Step
from ftr_assets.store.manifest import LEDGER
from ftr_assets.store.store import Store


def restore_missing(market: Market, stages: Sequence[Stage]) -> list[str]:
    """Returns the files that are back as they were published. A step whose files are not is left stale.

    Awards and ledger entries are records, so nothing may take their place: their loss is an error.
    """
    store, restored, lost, stale = Store(market.folder), [], [], []
    with store.writing():
        for step, partition in ((step, partition) for steps, partition in stages for step in steps):
            earlier, current = store.history(step.name, partition)[:-1], store.current(step.name, partition)
            lost += [each.files[LEDGER] for each in earlier if LEDGER in store.missing(each)]
            if current is None or not (missing := store.missing(current)):
                continue
            tables = _computed_again(step, market, partition)
            for table in missing:
                if table in tables and store.restore(current, table, tables[table]):
                    restored.append(current.files[table])
                elif table == LEDGER or step.awards_rights:
                    lost.append(current.files[table])
                else:
                    stale.append((step.name, partition))
        if lost:
            raise CheckError(
                f"{store.root} has lost awards or ledger entries that the inputs no longer give: "
                f"{', '.join(lost)}. Restore them from a backup, or delete the store to start afresh"
            )
        for name, partition in dict.fromkeys(stale):
            store.publish(name, partition, "", {}, {}, {})
    return restored


def _computed_again(step: Step, market: Market, partition: str) -> dict[str, pl.DataFrame]:
    """On the store as it was before the step's current revision. Nothing, if that cannot be done."""
    before, part = Store(market.folder), f"{step.name}/{partition}"
    parts = before.manifest.parts
    before.manifest = replace(before.manifest, parts=parts | {part: parts[part][:-1]})
    with suppress(MarketError, FileNotFoundError):
        result = step.compute(market, before, partition)
        return result.tables | {LEDGER: adjustments(before, step.name, partition, result.postings)}
    return {}
