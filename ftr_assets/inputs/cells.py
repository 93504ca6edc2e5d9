"""Gets the cells of a table out of a file, whatever way it was saved."""

import csv
import io
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ftr_assets.errors import InputError

SUFFIXES = (".csv", ".xlsx", ".parquet")
_HEADER_WITHIN_ROWS = 30


@dataclass(frozen=True)
class Cells:
    header: list[str]
    body: pl.DataFrame  # a column for each entry of the header
    rows: pl.Series  # the number of each row, as a spreadsheet would show it
    separator: str | None = None


def column_name(text: str) -> str:
    return "_".join(text.lower().replace("-", " ").split())


def from_frame(frame: pl.DataFrame) -> Cells:
    return Cells(frame.columns, frame, pl.int_range(1, frame.height + 1, eager=True))


def read_cells(path: Path, expected: Collection[str]) -> Cells:
    """The header is the first row with the most `expected` names; rows above it are titles."""
    try:
        if path.suffix.lower() == ".parquet":
            return from_frame(pl.read_parquet(path, glob=False))
        if path.suffix.lower() == ".xlsx":
            import fastexcel

            sheet = fastexcel.read_excel(path).load_sheet(0, header_row=None, skip_rows=0, dtypes="string")
            return _below_header([[cell or "" for cell in row] for row in sheet.to_polars().rows()], expected)
        text = decode(path.read_bytes())
        separator = max(",;\t", key=lambda each: _find_header(_split(text[:20_000], each), expected)[1])
        return _below_header(_split(text, separator), expected, separator)
    except OSError as error:
        raise InputError.at(path, f"cannot be read: {error.strerror or error}") from error
    except Exception as error:  # each library has its own family of errors for a damaged file
        raise InputError.at(path, f"is not a readable {path.suffix} table: {error}") from error


def decode(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _split(text: str, separator: str) -> list[list[str]]:
    return list(
        csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=separator != "\t")
    )


def _find_header(rows: list[list[str]], expected: Collection[str]) -> tuple[int, int]:
    scores = [sum(column_name(cell) in expected for cell in row) for row in rows[:_HEADER_WITHIN_ROWS]] or [0]
    return scores.index(max(scores)), max(scores)


def _below_header(rows: list[list[str]], expected: Collection[str], separator: str | None = None) -> Cells:
    at = _find_header(rows, expected)[0]
    width = max(map(len, rows[at:]), default=0)
    header, *body = [row + [""] * (width - len(row)) for row in rows[at:]] or [[]]
    frame = pl.DataFrame(body, schema={str(index): pl.String for index in range(width)}, orient="row")
    return Cells(header, frame, pl.int_range(at + 2, at + 2 + len(body), eager=True), separator)
