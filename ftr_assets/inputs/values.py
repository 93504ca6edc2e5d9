"""Gives the cells of a table their types, and reports those that do not fit."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import numpy as np
import polars as pl

from ftr_assets.inputs import dates
from ftr_assets.inputs.numbers import AMBIGUOUS, parse_numbers
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.calendar import UTC_TIME

# A time as written: `clock` is in UTC if `fixed`, else on a clock that the caller knows.
STAMP = pl.Struct({"clock": pl.Datetime("us"), "fixed": pl.Boolean})
_DTYPES = {
    "number": pl.Float64(),
    "limit": pl.Float64(),
    "flag": pl.Boolean(),
    "time": UTC_TIME,
    "stamp": STAMP,
}
_EXPECTED = {
    "number": "a number",
    "limit": "a number",
    "flag": "true or false",
    "month": "a month such as 2020-03",
    "time": "a time such as 2020-03-01T14:00",
    "stamp": "a date or a time such as 2020-03-01T14:00",
}
_FLAGS = dict.fromkeys(["true", "yes", "y", "t", "1", "1.0", "wahr", "vrai", "verdadero"], True)
_FLAGS |= dict.fromkeys(["false", "no", "n", "f", "0", "0.0", "falsch", "faux", "falso"], False)
_NO_VALUE = ("nan", "na", "n/a", "#n/a", "null", "none", "-")
_LARGEST = 1e12
_FEW_ROWS = 500  # up to here, a loop in Python costs less than a call of polars


@dataclass(frozen=True)
class Column:
    """`name` keeps its spelling; `serial` is an id for which 12.0 is 12; `word` is a keyword in any case;
    `limit` is a number that may be `inf`.
    """

    name: str
    type: Literal["name", "serial", "word", "number", "limit", "flag", "month", "time", "stamp"] = "name"
    required: bool = False  # the column must be there
    filled: bool = False  # and no cell blank
    default: object = None
    least: float | None = None
    headings: tuple[str, ...] = ()  # what the file calls it, if not `name`
    has_gaps: bool = False  # a number for which `NaN`, `N/A` and the like are blanks
    meaning: str = ""  # for the manual's reference

    @property
    def dtype(self) -> pl.DataType:
        return _DTYPES.get(self.type, pl.String())

    @property
    def label(self) -> str:
        return self.headings[0] if self.headings else self.name


@dataclass(frozen=True)
class Style:
    """What is known of how a table was written."""

    timezone: str = "UTC"
    separator: str | None = None
    order: dates.Order | None = None  # of day and month, unless the cells show otherwise


def typed(
    cells: Mapping[str, pl.Series],
    columns: Sequence[Column],
    place: pl.DataFrame,
    style: Style,
    problems: Problems,
) -> list[pl.Series]:
    """A series for each of `columns`, whether or not it has `cells`. `place` holds `file` and `row`."""
    cells = cells if place.height else {}
    given = {each.name: _scalar(cells[each.name]) for each in columns if each.name in cells}
    numeric = {
        each.name: given[each.name] for each in columns if each.name in given and each.dtype.is_float()
    }
    numbers = parse_numbers(numeric, style.separator)
    spellings = {
        each.name: _text(given[each.name]).unique().drop_nulls().to_list()
        for each in columns
        if each.name in given and each.type in ("time", "stamp") and given[each.name].dtype != pl.Datetime
    }
    shown = dates.order_shown(text for texts in spellings.values() for text in texts)
    order = style.order if not shown else shown.pop() if len(shown) == 1 else None

    result = []
    for column in columns:
        if column.name not in given:
            values = pl.Series([column.default], dtype=column.dtype).new_from_index(0, place.height)
            result.append(values.alias(column.name))
            continue
        raw = given[column.name]
        if column.name in numbers:
            values = _bounded(numbers[column.name], column)
            if column.has_gaps and raw.dtype == pl.String and values.null_count() > raw.null_count():
                raw = raw.set(raw.str.to_lowercase().is_in(_NO_VALUE).fill_null(False), None)
        elif column.type in ("time", "stamp"):
            values = _stamps(raw, spellings.get(column.name, []), order)
            values = values if column.type == "stamp" else _on_clock(values, style.timezone)
        else:
            values = _words(_text(raw), column)
        _report(raw, values, column, place, style, problems)
        if column.default is not None and values.has_nulls():
            values = values.fill_null(column.default)
        result.append(values.alias(column.name))
    return result


def mapped(cells: pl.Series, read: Callable[[str], Any], dtype: pl.DataType) -> pl.Series:
    """`read` of each cell, called once for each distinct one."""
    if len(cells) <= _FEW_ROWS:
        texts = cells.to_list()
        known = {text: read(text) for text in set(texts) if text is not None}
        return pl.Series([known.get(text) for text in texts], dtype=dtype)
    distinct = cells.unique().drop_nulls()
    return pl.Series([read(text) for text in distinct], dtype=dtype).gather(_codes(cells, distinct.to_list()))


def _codes(cells: pl.Series, distinct: list[str]) -> pl.Series:
    return cells.cast(pl.Enum(distinct)).to_physical()


def _scalar(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object, pl.Duration):
        texts = [
            each.decode(errors="replace") if isinstance(each, bytes) else each for each in cells.to_list()
        ]
        return pl.Series([None if each is None else str(each) for each in texts], dtype=pl.String)
    return cells.fill_nan(None) if cells.dtype.is_float() else cells


def _text(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.String:
        return cells
    if isinstance(cells.dtype, pl.Datetime):
        cells = cells.dt.replace_time_zone(None)
    text = cells.cast(pl.String)
    return text.str.replace(r"\.0+$", "") if cells.dtype.is_numeric() else text


def _bounded(numbers: pl.Series, column: Column) -> pl.Series:
    size = np.abs(numbers.to_numpy())
    allowed = size < _LARGEST if column.type == "number" else ~np.isnan(size)
    if np.count_nonzero(allowed) + numbers.null_count() == len(numbers):
        return numbers
    return numbers.set(pl.Series(~allowed), None)


def _words(text: pl.Series, column: Column) -> pl.Series:
    if column.type == "flag":
        return mapped(text, lambda each: _FLAGS.get(each.lower()), column.dtype)
    if column.type == "month":
        return mapped(text, lambda each: dates.parse_month(each, column.name == "last_month"), column.dtype)
    if column.type == "serial" and text.str.ends_with(".0").any():
        return text.str.replace(r"^(\d+)\.0$", "${1}")
    if column.type == "word":
        return mapped(text, lambda each: re.sub(r"[\s-]+", "_", each.lower()), column.dtype)
    return text


def _stamps(cells: pl.Series, spellings: list[str], order: dates.Order | None) -> pl.Series:
    if isinstance(cells.dtype, pl.Datetime):
        fixed = cells.dtype.time_zone is not None
        clock = cells.dt.convert_time_zone("UTC").dt.replace_time_zone(None) if fixed else cells
        stamps = clock.dt.cast_time_unit("us").to_frame("clock").with_columns(fixed=fixed)
        sane = pl.col("clock").is_between(datetime(1900, 1, 1), datetime(3000, 1, 1))
        return stamps.select(pl.when(sane).then(pl.struct("clock", "fixed"))).to_series()
    times = [dates.parse_time(text, order) for text in spellings]
    clock = pl.Series([time and time.replace(tzinfo=None) for time in times], dtype=pl.Datetime("us"))
    is_fixed = pl.Series([bool(time and time.tzinfo) for time in times], dtype=pl.Boolean)
    distinct = pl.DataFrame({"clock": clock, "fixed": is_fixed})
    distinct = distinct.select(pl.when(pl.col("clock").is_not_null()).then(pl.struct("clock", "fixed")))
    return distinct.to_series().gather(_codes(_text(cells), spellings))


def _on_clock(stamps: pl.Series, timezone: str) -> pl.Series:
    """Of an hour that a clock change repeats, the first mention is the earlier and the second the later."""
    clock = pl.col("clock")
    which = pl.when(clock.is_first_distinct()).then(pl.lit("earliest")).otherwise(pl.lit("latest"))
    local = clock.dt.replace_time_zone(timezone, ambiguous=which, non_existent="null")
    time = (
        pl.when("fixed").then(clock.dt.replace_time_zone("UTC")).otherwise(local.dt.convert_time_zone("UTC"))
    )
    return stamps.struct.unnest().select(time).to_series()


def _report(
    cells: pl.Series, values: pl.Series, column: Column, place: pl.DataFrame, style: Style, problems: Problems
) -> None:
    blank = column.filled and cells.has_nulls()
    unread = values.null_count() > cells.null_count()
    low = column.least is not None and bool((values.to_numpy() < column.least).any())
    if not (blank or unread or low):
        return
    rows = place.with_columns(cell=cells.cast(pl.String), name=pl.lit(column.label))
    if blank:
        problems.flag(rows, cells.is_null(), "{name} is blank")
    if low:
        problems.flag(
            rows, values < column.least, f"{{name}} is {{cell}}, but must be at least {column.least:g}"
        )
    if unread:
        rows = rows.filter(cells.is_not_null() & values.is_null())
        why = mapped(rows["cell"], lambda cell: _why_unread(cell, column, style), pl.String())
        problems.flag(rows.with_columns(why=why), True, "{name} '{cell}' {why}")


def _why_unread(cell: str, column: Column, style: Style) -> str:
    if column.dtype.is_float() and re.fullmatch(rf"[-+($€£ ]*{AMBIGUOUS}[-)$€£ ]*", cell):
        digits, mark = re.sub(r"[^\d.,]", "", cell), "," if "," in cell else "."
        return (
            f"is ambiguous: '{mark}' could mark decimals or thousands; "
            f"write {digits}0 or {digits.replace(mark, '')}"
        )
    if column.type in ("time", "stamp") and dates.is_ambiguous(cell):
        return "is ambiguous: the day or the month could come first; write it as YYYY-MM-DD"
    if column.type == "time" and dates.parse_time(cell):
        return f"does not occur on the market's clock ({style.timezone}), which skips that hour"
    if column.type in ("time", "stamp") and re.search(r"(?<![\d.])(?!19|2)\d{4}[-/]|[-/](?!19|2)\d{4}", cell):
        return "is outside the years 1900 to 2999"
    return f"is not {_EXPECTED[column.type]}"
