"""The one reader of tables: finds the columns, gives each cell its type, and reports what does not fit."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Literal

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs import limits
from ftr_assets.inputs.cells import Sheet, frame_sheet, key_of
from ftr_assets.inputs.dates import Order
from ftr_assets.inputs.problems import Problems, suggestion
from ftr_assets.inputs.sheets import sheets_in
from ftr_assets.inputs.values import Column as Column
from ftr_assets.inputs.values import Style, typed


@dataclass(frozen=True)
class Named:
    """A table that is already in memory, what messages call it, and the line that each row came from."""

    name: str
    frame: pl.DataFrame
    rows: pl.Series | None = None


Source = Path | Named


def needed(
    name: str, type: Literal["name", "number", "time"] = "name", least: float | None = None, meaning: str = ""
) -> Column:
    return Column(name, type, required=True, filled=True, least=least, meaning=meaning)


def read_table(
    source: Source | None,
    columns: Sequence[Column],
    problems: Problems,
    timezone: str = "UTC",
    others: Column | None = None,
) -> pl.DataFrame:
    """The `columns`, with `file` and `row`. A cell that is reported as wrong comes back null.

    A missing source gives no rows. Further columns are read as `others`, or else ignored.
    Of several sheets, the one that has the required columns is read.
    """
    parts: list[pl.DataFrame] = []
    if source is not None:
        with problems.collecting():
            parts = _read_best_sheet(source, columns, problems, timezone, others)
    if not parts:
        return _empty(tuple(columns)).clone()
    return parts[0] if len(parts) == 1 else pl.concat(parts, rechunk=True)


def sheets_of(source: Source, expected: Collection[str]) -> Iterator[Sheet]:
    if isinstance(source, Named):
        return iter([frame_sheet(source.name, source.frame, source.rows)])
    return sheets_in(source, expected)


def keys_of(column: Column) -> list[str]:
    return [key_of(heading) for heading in column.headings or [column.name]]


def fits(sheet: Sheet, columns: Sequence[Column]) -> bool:
    keys = sheet.keys
    return all(keys.intersection(keys_of(column)) for column in columns if column.required)


def lacking(sheet: Sheet, layouts: Mapping[str, Sequence[Column]]) -> str:
    """Text to append to a message, if the sheet has most of the required columns of one of `layouts`."""
    for name, columns in layouts.items():
        required = [column for column in columns if column.required]
        absent = [column.label for column in required if not sheet.keys.intersection(keys_of(column))]
        if absent and len(absent) <= len(required) / 3:
            alike = get_close_matches(absent[0], sheet.header, n=1, cutoff=0.75)
            return f"; the {name} layout needs '{absent[0]}'" + "".join(f", not '{each}'" for each in alike)
    return ""


def read_blocks(
    sheet: Sheet,
    columns: Sequence[Column],
    problems: Problems,
    *,
    timezone: str = "UTC",
    order: Order | None = None,
    keep: pl.Expr | None = None,
    most_rows: int | None = None,
) -> Iterator[pl.DataFrame]:
    """The rows of a sheet that `fits`, a block at a time. `keep` picks rows by their cells as written,
    if the sheet has the columns that it tests.
    """
    most_rows = most_rows or limits.TABLE_ROWS
    limits.check(sheet.name, sheet.row_count, most_rows, "rows")
    positions = _positions(sheet, columns)
    count, style = 0, Style(timezone, sheet.separator, order)
    for block in sheet.blocks(sorted(set(positions.values()))):
        count += len(block.rows)
        limits.check(sheet.name, count, most_rows, "rows or more")
        if block.shifted:
            _report_shifted(sheet, block.shifted, problems)
        cells = pl.DataFrame([block.columns[at].alias(name) for name, at in positions.items()] + [block.rows])
        if all(block.columns[at].has_nulls() for at in positions.values()):
            cells = cells.filter(pl.any_horizontal(pl.nth(range(len(positions))).is_not_null()))
        if keep is not None and set(keep.meta.root_names()) <= set(positions):
            cells = cells.filter(keep)
        place = pl.DataFrame([pl.Series("file", [sheet.name]).new_from_index(0, cells.height), cells["row"]])
        yield pl.DataFrame([*typed(cells.to_dict(), columns, place, style, problems), *place])


@lru_cache(maxsize=64)
def _empty(columns: tuple[Column, ...]) -> pl.DataFrame:
    schema = {column.name: column.dtype for column in columns}
    return pl.DataFrame(schema=schema | {"file": pl.String(), "row": pl.Int64()})


def _read_best_sheet(
    source: Source, columns: Sequence[Column], problems: Problems, timezone: str, others: Column | None
) -> list[pl.DataFrame]:
    expected = {key for column in columns for key in keys_of(column)}
    unfit, read, parts = [], None, []
    for sheet in sheets_of(source, expected):
        if not fits(sheet, columns):
            unfit += [sheet] if sheet.header else []
        elif read is not None:
            raise InputError.at(sheet.name, f"has the same columns as {read.name}; keep one")
        else:
            read, before = sheet, len(problems)
            further = _check_header(sheet, columns, problems, others)
            if len(problems) == before:
                parts = list(read_blocks(sheet, [*columns, *further], problems, timezone=timezone))
    if read is None and unfit:
        _check_header(max(unfit, key=lambda sheet: len(sheet.keys & expected)), columns, problems, others)
    elif read is None and isinstance(source, Path):
        problems.add(source, None, "is empty: it has not even a header")
    return parts


def _positions(sheet: Sheet, columns: Sequence[Column]) -> dict[str, int]:
    """Where each column stands. An exact name comes before one that is only spelt alike."""
    exact = {text.strip(): at for at, text in enumerate(sheet.header)}
    alike = {key_of(text): at for at, text in enumerate(sheet.header)}
    found = {}
    for column in columns:
        places = [exact.get(column.label), *map(alike.get, keys_of(column))]
        if places := [at for at in places if at is not None]:
            found[column.name] = places[0]
    return found


def _check_header(
    sheet: Sheet, columns: Sequence[Column], problems: Problems, others: Column | None
) -> list[Column]:
    """Returns the further columns to read."""
    known = {key: column.label for column in columns for key in keys_of(column)}
    names = [known.get(key_of(text), text.strip()) for text in sheet.header if text.strip()]
    absent = [column.label for column in columns if column.label not in names]
    missing = [column.label for column in columns if column.required and column.label in absent]
    seen, further = set(), []
    for name in names:
        cause, is_known = None, key_of(name) in known
        if name in seen:
            cause = f"there are two columns called '{name}'" if others or is_known else None
        elif is_known:
            pass
        elif others is not None:
            further.append(replace(others, name=name))
            cause = f"a column cannot be called '{name}'" if name in ("file", "row") else None
        elif hint := suggestion(name, absent, cutoff=0.8) or suggestion(name, missing):
            cause = f"the column '{name}' is unknown{hint}"
        seen.add(name)
        if cause:
            problems.add(sheet.name, sheet.header_row, cause)
    for name in missing:
        problems.add(sheet.name, sheet.header_row, f"the column '{name}' is missing")
    return further


def _report_shifted(sheet: Sheet, rows: Sequence[int], problems: Problems) -> None:
    place = pl.DataFrame({"row": rows}).with_columns(file=pl.lit(sheet.name))
    cause = "has more cells than the header has names; put quotation marks around a value that holds a"
    problems.flag(place, True, f"{cause} {'comma' if sheet.separator == ',' else 'separator'}")
