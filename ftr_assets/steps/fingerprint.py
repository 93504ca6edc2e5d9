"""Hashes of content, by which a result is known to follow from its inputs.

Stores outlive releases, so whatever is absent or at its default counts for nothing: an empty table, a
blank column, a setting that is not given. A release may add any of these and leave every store current.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from pydantic import BaseModel

from ftr_assets.inputs.registry import INPUT_TABLES


def fingerprint(things: Sequence[object]) -> str:
    """The order of a table's rows and columns, and where they stood in which file, do not count."""
    digest = hashlib.sha256()
    for thing in things:
        if content := _content(thing):
            digest.update(hashlib.sha256(content).digest())
    return digest.hexdigest()


def _content(thing: object) -> bytes:
    if isinstance(thing, pl.DataFrame):
        return _table(thing.drop("file", "row", strict=False))
    if isinstance(thing, np.ndarray):
        return thing.tobytes()
    if isinstance(thing, BaseModel):
        thing = thing.model_dump(mode="json", exclude_defaults=True)
    if isinstance(thing, dict) and not thing:
        return b""
    return json.dumps(thing, sort_keys=True, default=_plain).encode()


def _plain(thing: object) -> object:
    if isinstance(thing, pl.DataFrame | np.ndarray | BaseModel):
        return fingerprint([thing])
    if dataclasses.is_dataclass(thing):
        values = ((field, getattr(thing, field.name)) for field in dataclasses.fields(thing))
        return {
            field.name: value
            for field, value in values
            if type(value) is not type(field.default) or value != field.default
        }
    if isinstance(thing, pl.Series):
        return thing.to_list()
    return sorted(thing) if isinstance(thing, set | frozenset) else str(thing)


def _table(frame: pl.DataFrame) -> bytes:
    defaults = dict(_defaults(frame))
    names = sorted(
        series.name
        for series in frame
        if series.null_count() < frame.height
        and not (series.name in defaults and series.eq_missing(defaults[series.name]).all())
    )
    if not names:
        return str(frame.height or "").encode()
    # Numbers go as their bits: JSON has no infinity, and a library may change how it prints them.
    cells = [
        pl.Series(name, (frame[name] + 0.0).to_numpy().view(np.int64)).set(frame[name].is_null(), None)
        if frame[name].dtype == pl.Float64
        else frame[name]
        for name in names
    ]
    # Without nulls, so that a blank field that is added to the legs of a right does not count either.
    lines = pl.struct(names).struct.json_encode().str.replace_all(r',"\w+":null', "")
    return str(pl.DataFrame(cells).select(lines.sort().str.join("\n")).item()).encode()


def _defaults(frame: pl.DataFrame) -> Iterator[tuple[str, object]]:
    """The declared defaults of the input table that `frame` is, known by the columns that it requires."""
    present = set(frame.columns)
    for columns in INPUT_TABLES.values():
        if all(column.name in present for column in columns if column.required):
            yield from ((column.name, column.default) for column in columns if column.default is not None)
