"""Awards are contracts. Says how a new clearing of a closed event differs from the published one."""

from collections.abc import Mapping

import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.steps.auction import ANNUAL_AUCTION
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.step import Step
from ftr_assets.store.manifest import HELD_CHANGES
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES

_CONTRACTS = ("allocations", "awards", "trades", "cash_outs")
_TOLERANCE = 1e-6  # for MW and prices; money must agree to the cent
_MOST_NAMED = 5


def has_awards(store: Store, step: str, partition: str) -> bool:
    revision = store.current(step, partition)
    return revision is not None and any(table in revision.files for table in _CONTRACTS)


def held_changes(
    step: Step, market: Market, store: Store, partition: str, tables: Mapping[str, pl.DataFrame]
) -> tuple[pl.DataFrame, str | None]:
    """The differences, and a sentence on them if they may not be published unasked.

    An event that passed with no file has nothing to protect, so its late rows may come in, unless a
    later event has made awards from the capacity that it left.
    """
    frames, alters = [TABLES[HELD_CHANGES].schema.to_frame()], False
    for name in (name for name in _CONTRACTS if name in step.tables):
        old = store.read(name, step.name, partition)
        new = TABLES[name].conform(tables[name]) if name in tables and tables[name].height else old.clear()
        frames.append(_differences(name, old, new).select(pl.lit(step.name).alias("step"), pl.all()))
        alters |= frames[-1]["event"].is_in(old["event"].implode()).any()
    changes = pl.concat(frames)
    if changes.is_empty():
        return changes, None
    if alters:
        return changes, f"its inputs have changed, and {_describe(changes)}"
    if later := _leaning_on(step, market, store, partition):
        return changes, f"its file came after {later[0]} had made awards, and {_describe(changes)}"
    return changes, None


def awaits_clearing(step: Step, market: Market, store: Store, partition: str) -> bool:
    """Whether the step has an event that has yet to make awards, so that a failure to clear is an error."""
    if not has_awards(store, step.name, partition):
        return not _leaning_on(step, market, store, partition)
    if step is not ANNUAL_AUCTION or _leaning_on(step, market, store, partition):
        return False
    closed = {*store.read("awards", step.name, partition)["event"].unique(), *market.unopened}
    return any(
        event.name not in closed and market.requests("bids", event).height
        for event in market.annual_rounds(partition)
    )


def _leaning_on(step: Step, market: Market, store: Store, partition: str) -> list[str]:
    return [
        f"{name} {key}"
        for name, key in store.published()
        if name in STEPS
        and market.timeline.has_partition(key)
        and has_awards(store, name, key)
        and any(
            (need.step, need.partition) == (step.name, partition) for need in STEPS[name].needs(market, key)
        )
    ]


def _differences(table: str, old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    key = list(TABLES[table].key)
    both = old.with_columns(there=True).join(
        new.with_columns(there=True), on=key, how="full", coalesce=True, suffix="_new", nulls_equal=True
    )
    holder = "participant" if "participant" in old.columns else "buyer"
    one_sided = pl.col("there").is_null() | pl.col("there_new").is_null()
    found = []
    for field, dtype in old.drop(key).schema.items():
        was, now = pl.col(field), pl.col(f"{field}_new")
        differs = was.ne_missing(now)
        if dtype == pl.Float64:
            differs &= ((was - now).abs() > _TOLERANCE).fill_null(True)
            was, now = was.round(6), now.round(6)
        elif dtype.is_nested():
            was, now = (pl.struct(each.alias(field)).struct.json_encode() for each in (was, now))
        found.append(
            both.filter(pl.when(one_sided).then(field == "mw").otherwise(differs)).select(
                table_name=pl.lit(table),
                event="event",
                id=pl.concat_str([name for name in key if name != "event"], separator="/", ignore_nulls=True),
                participant=pl.coalesce(holder, f"{holder}_new"),
                field=pl.lit(field),
                published=was.cast(pl.String),
                would_be=now.cast(pl.String),
            )
        )
    # What is awarded matters most, then what it costs.
    rank = pl.col("field").replace_strict({"mw": 0, "price": 1}, default=2)
    return pl.concat(found).sort(rank, "event", "id", "field")


def _describe(changes: pl.DataFrame) -> str:
    rows = changes.unique(["table_name", "event", "id"], keep="first", maintain_order=True)
    named = [
        f"{row['event']}/{row['id']} of {row['participant']}: {row['field']} "
        f"{row['published'] or 'none'} -> {row['would_be'] or 'none'}"
        for row in rows.head(_MOST_NAMED).iter_rows(named=True)
    ]
    more = ["and others"] * (rows.height > _MOST_NAMED)
    return f"{rows.height} award{'' if rows.height == 1 else 's'} would differ ({'; '.join(named + more)})"
