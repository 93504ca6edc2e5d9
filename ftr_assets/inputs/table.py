"""The one reader of tables: finds the columns, gives each cell its type, and reports what does not fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import polars as pl

from ftr_assets.inputs.cells import Cells, column_name, from_frame, read_cells
from ftr_assets.inputs.problems import Problems, suggestion
from ftr_assets.rights.calendar import UTC_TIME


@dataclass(frozen=True)
class Named:
    """A table that is already in memory, and what messages call it."""

    name: str
    frame: pl.DataFrame


Source = Path | Named


@dataclass(frozen=True)
class Column:
    """`name` keeps its spelling; `word` is a keyword in any case; `limit` is a number that may be `inf`."""

    name: str
    type: Literal["name", "word", "number", "limit", "flag", "month", "time"] = "name"
    required: bool = False  # the column must be there
    filled: bool = False  # and no cell blank
    default: object = None
    least: float | None = None


def needed(name: str, type: Literal["name", "number", "time"] = "name", least: float | None = None) -> Column:
    return Column(name, type, required=True, filled=True, least=least)


_DTYPES = {"number": pl.Float64(), "limit": pl.Float64(), "flag": pl.Boolean(), "time": UTC_TIME}
_EXPECTED = {
    "number": "a number",
    "limit": "a number",
    "flag": "true or false",
    "month": "a month such as 2020-03",
    "time": "a time such as 2020-03-01T14:00 that occurs exactly once on the market's clock",
}
_FLAGS = dict.fromkeys(["true", "yes", "y", "t", "1", "1.0"], True) | dict.fromkeys(
    ["false", "no", "n", "f", "0", "0.0"], False
)
_LARGEST = 1e12


def read_table(
    source: Source | None,
    columns: Sequence[Column],
    problems: Problems,
    timezone: str = "UTC",
    others: Column | None = None,
) -> pl.DataFrame:
    """The `columns`, with `file` and `row`. A cell that is reported as wrong comes back null.

    A missing source gives no rows. Further columns are read as `others`, or else ignored.
    """
    schema = {column.name: _DTYPES.get(column.type, pl.String()) for column in columns}
    empty = pl.DataFrame(schema=schema | {"file": pl.String(), "row": pl.Int64()})
    if source is None:
        return empty
    file = source.name if isinstance(source, Named) else str(source)
    cells = None
    with problems.collecting():
        cells = from_frame(source.frame) if isinstance(source, Named) else read_cells(source, schema)
    if cells is None or not cells.header:
        return empty
    raw = _named_columns(cells, columns, file, problems, keep_others=others is not None)
    if raw is None:
        return empty
    if others is not None:
        columns = [
            *columns,
            *(replace(others, name=name) for name in raw.columns if name not in empty.columns),
        ]
    typed = [_typed(raw, column, problems, timezone, cells.separator) for column in columns]
    return pl.DataFrame([*typed, raw["file"], raw["row"]])


def _named_columns(
    cells: Cells, columns: Sequence[Column], file: str, problems: Problems, keep_others: bool
) -> pl.DataFrame | None:
    known, before = [column.name for column in columns], len(problems)
    names = [column_name(text) if column_name(text) in known else text.strip() for text in cells.header]
    header_row = cells.rows[0] - 1 if len(cells.rows) and cells.rows[0] > 1 else None
    absent = [name for name in known if name not in names]
    for name in dict.fromkeys(filter(None, names)):
        if names.count(name) > 1 and (keep_others or name in known):
            problems.add(file, header_row, f"there are two columns called '{name}'")
        if keep_others and name in ("file", "row"):
            problems.add(file, header_row, f"a column cannot be called '{name}'")
        if name not in known and not keep_others and (hint := suggestion(name, absent, cutoff=0.8)):
            problems.add(file, header_row, f"the column '{name}' is unknown{hint}")
    for column in columns:
        if column.required and column.name in absent:
            problems.add(file, header_row, f"the column '{column.name}' is missing")
    if len(problems) > before:
        return None

    body = cells.body.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))
    place = pl.DataFrame({"row": cells.rows}).with_columns(file=pl.lit(file))
    if stray := [series.is_not_null() for name, series in zip(names, body, strict=True) if not name]:
        problems.flag(place, pl.any_horizontal(stray), "has more cells than the header has names")
    kept = [
        series.alias(name)
        for name, series in zip(names, body, strict=True)
        if name in known or (name and keep_others)
    ]
    blanks = [pl.repeat(None, body.height, dtype=pl.String, eager=True).alias(name) for name in absent]
    used = body.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return place.hstack([*kept, *blanks]).filter(used)


def _typed(
    raw: pl.DataFrame, column: Column, problems: Problems, timezone: str, separator: str | None
) -> pl.Series:
    cells = raw[column.name]
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    values = _parse(cells, column, timezone, separator)
    report = raw.select("file", "row").with_columns(cell=cells, name=pl.lit(column.name))
    if column.filled:
        problems.flag(report, cells.is_null(), "{name} is blank")
    if column.type in _EXPECTED:
        problems.flag(
            report, cells.is_not_null() & values.is_null(), "{name} '{cell}' is not " + _EXPECTED[column.type]
        )
    if column.least is not None:
        problems.flag(
            report, values < column.least, f"{{name}} is {{cell}}, but must be at least {column.least:g}"
        )
    return (values if column.default is None else values.fill_null(column.default)).alias(column.name)


def _parse(cells: pl.Series, column: Column, timezone: str, separator: str | None) -> pl.Series:
    if column.type in ("number", "limit"):
        if cells.dtype == pl.String and separator in (";", "\t"):
            cells = cells.str.replace(r"^([-+]?\d*),(\d+)$", "${1}.${2}")
        numbers = cells.cast(pl.Float64, strict=False).fill_nan(None)
        allowed = numbers.abs() < _LARGEST if column.type == "number" else numbers.is_not_null()
        return numbers.set(~allowed.fill_null(True), None)
    if column.type == "time":
        return _times(cells, timezone)
    text = cells.cast(pl.String)
    if column.type == "flag":
        return text.str.to_lowercase().replace_strict(_FLAGS, default=None, return_dtype=pl.Boolean)
    if column.type == "month":
        return text.str.extract(r"^([12]\d{3}-(?:0[1-9]|1[0-2]))(?:-01(?:[ T]00:00.*)?)?$")
    if column.type == "word":
        return text.str.to_lowercase().str.replace_all(r"[\s-]+", "_")
    return text.str.replace(r"\.0$", "") if cells.dtype.is_float() else text


def _times(cells: pl.Series, timezone: str) -> pl.Series:
    """ISO 8601, on the market's clock unless there is an offset."""
    if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone:
        return cells.dt.convert_time_zone("UTC").cast(UTC_TIME)
    pattern = (
        r"^(?<day>\d{4}-\d\d-\d\d)(?:[T ](?<hour>\d\d)(?::(?<minute>\d\d)(?::(?<second>\d\d)(?:\.\d*)?)?)?)?"
        r" ?(?<offset>Z|[+-]\d\d(?::?\d\d)?)?$"
    )
    parts = cells.cast(pl.String).str.extract_groups(pattern).struct.unnest()
    clock = pl.format(
        "{} {}:{}:{}", "day", *(pl.col(name).fill_null("00") for name in ("hour", "minute", "second"))
    )
    naive = clock.str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="us", strict=False)
    offset = pl.col("offset").replace("Z", "+00").str.replace(":", "").str.pad_end(5, "0").cast(pl.Int64)
    minutes = offset.sign() * (offset.abs() // 100 * 60 + offset.abs() % 100)
    # Of an hour that a clock change repeats, the first mention is the earlier and the second the later.
    which = pl.when(naive.is_first_distinct()).then(pl.lit("earliest")).otherwise(pl.lit("latest"))
    local = naive.dt.replace_time_zone(timezone, ambiguous=which, non_existent="null").dt.convert_time_zone(
        "UTC"
    )
    fixed = (naive - pl.duration(minutes=minutes)).dt.replace_time_zone("UTC")
    return parts.select(pl.when(pl.col("offset").is_null()).then(local).otherwise(fixed)).to_series()
