"""Puts into words how stored rows differ from those that should be there."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import polars as pl

from ftr_assets.store.tables import TABLES

Findings = Iterator[str]

# MW and prices are promised to 1e-6, and several such errors may add up in one figure.
TOLERANCE = 1e-5
_RELATIVE = 1e-9
_MOST_NAMED = 5


def faults(table: str, rows: pl.DataFrame, key: Sequence[str], message: str) -> Findings:
    """A finding for each of the first few rows. `message` may name their columns in braces."""
    for row in rows.head(_MOST_NAMED).iter_rows(named=True):
        place = ", ".join(f"{name} {_shown(row[name])}" for name in key if row[name] is not None)
        yield f"{table} ({place}): " + message.format_map({name: _shown(each) for name, each in row.items()})
    if rows.height > _MOST_NAMED:
        yield f"{table}: and {rows.height - _MOST_NAMED:,} more like that"


def differences(
    table: str,
    stored: pl.DataFrame,
    expected: pl.DataFrame,
    key: Sequence[str] = (),
    money_tolerance: float = 0,
) -> Findings:
    """Compares the columns of `table` that `expected` has. Money must agree to the cent."""
    schema, key = TABLES[table].schema, list(key or TABLES[table].key)
    names = [name for name in schema if name in expected.columns]
    stored, expected = (
        rows.select(pl.col(name).cast(schema[name]) for name in names) for rows in (stored, expected)
    )
    if stored.equals(expected):
        return
    yield from faults(table, stored.filter(~pl.struct(key).is_first_distinct()), key, "the row is repeated")
    for one, other, message in ((expected, stored, "is missing"), (stored, expected, "should not be there")):
        yield from faults(
            table, one.join(other, on=key, how="anti", nulls_equal=True), key, f"the row {message}"
        )
    both = stored.join(expected, on=key, nulls_equal=True, suffix="_due", maintain_order="left")
    for name in (name for name in names if name not in key):
        found, due = pl.col(name), pl.col(f"{name}_due")
        differs = found.ne_missing(due)
        if schema[name] == pl.Float64:
            differs &= ((found - due).abs() > TOLERANCE + _RELATIVE * due.abs()).fill_null(True)
        elif schema[name].is_decimal():
            differs &= ((found - due).abs().cast(pl.Float64) > money_tolerance).fill_null(True)
        yield from faults(
            table, both.filter(differs), key, f"{name} is {{{name}}}, but should be {{{name}_due}}"
        )


def _shown(value: Any) -> str:
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%MZ")
    if isinstance(value, float):
        return f"{value + 0.0:.6f}".rstrip("0").rstrip(".")
    return "blank" if value is None else str(value)
