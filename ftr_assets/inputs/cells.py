"""Gets the cells of a table out of text or a frame, a block of rows at a time."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice, zip_longest
from typing import IO

import numpy as np
import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs import limits
from ftr_assets.inputs.text import count_bytes, utf8_blocks

HEADER_WITHIN_ROWS = 50
_SMALL_BYTES = 20_000  # below this, Python's reader is done before polars has started
_END = "\0"
# What a table that is copied from a page brings along: its code fence, and the rule under its header.
_FENCE = re.compile(rb"^[ \t]*(?:```+|~~~+)\w*[ \t,;]*\r?$", re.M)
_RULE = re.compile(rb"(?=[^\n]*--)[-:|+ \t]+\r?$", re.M)


@dataclass(frozen=True)
class Block:
    """Some rows. Text is trimmed, and a blank cell is null."""

    columns: dict[int, pl.Series]  # by position in the header
    rows: pl.Series  # the number of each row, as a spreadsheet would show it
    shifted: Sequence[int] = ()  # the rows in which a separator seems to have split a value


@dataclass(frozen=True)
class Sheet:
    """A table whose header has been found. `blocks` takes the positions wanted, and can be called once."""

    name: str
    header: list[str]
    blocks: Callable[[Sequence[int]], Iterator[Block]]
    header_row: int | None = None
    titles: list[str] = field(default_factory=list)  # the cells above the header
    separator: str | None = None
    row_count: int = 0  # where the file states it

    @property
    def keys(self) -> set[str]:
        return set(map(key_of, self.header))


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    """What is compared of a column's name: `From Bus`, `FromBus` and `from_bus` are the same."""
    return re.sub(r"[\W_]+", "", name.casefold())


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """The first row with the most `expected` keys, else the first that is not blank; and how many it has."""
    scores = [(len({key_of(cell) for cell in row} & set(expected)), any(row)) for row in rows] or [(0, False)]
    return scores.index(max(scores)), max(scores)[0]


def trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    texts = [at for at, each in enumerate(frame) if each.dtype == pl.String and each.null_count() < len(each)]
    if not texts:
        return frame
    frame = frame.with_columns(pl.nth(texts).str.strip_chars())
    return frame.with_columns(
        pl.nth(at).replace("", None) for at in texts if (frame.to_series(at) == "").any()
    )


def numbered(first: int, count: int) -> pl.Series:
    return pl.Series("row", np.arange(first, first + count))


def frame_block(frame: pl.DataFrame, wanted: Sequence[int], rows: pl.Series) -> Block:
    """From a frame of the `wanted` columns."""
    if any(isinstance(dtype, pl.Categorical | pl.Enum) for dtype in frame.dtypes):
        frame = frame.with_columns((pl.selectors.categorical() | pl.selectors.enum()).cast(pl.String))
    return Block(dict(zip(wanted, trimmed(frame).get_columns(), strict=True)), rows)


def frame_sheet(name: str, frame: pl.DataFrame, rows: pl.Series | None = None) -> Sheet:
    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        numbers = numbered(1, frame.height) if rows is None else rows.cast(pl.Int64).alias("row")
        yield frame_block(pl.DataFrame([frame.to_series(at) for at in wanted]), wanted, numbers)

    return Sheet(name, frame.columns, blocks)


def text_sheet(name: str, stream: IO[bytes], expected: Collection[str]) -> Sheet:
    """The separator is the one under which a header is found."""
    texts = utf8_blocks(stream, name)
    first = next(texts, b"")
    lines = [line.decode() for line in islice(io.BytesIO(first), HEADER_WITHIN_ROWS)]
    limits.check(name, max(map(len, lines), default=0), limits.LINE_BYTES, "characters in one row")

    def attempt(separator: str) -> tuple[tuple[int, int], str, int, list[list[str]], int]:
        reader, rows, used = _reader(lines, separator), [], []
        try:
            for row in reader:
                rows.append([cell.strip() for cell in row])
                used.append(reader.line_num)
        except csv.Error as error:
            raise InputError.at(name, f"is not a readable table: {error}", len(rows) + 1) from error
        at, score = find_header(rows, expected)
        return (score, len(rows[at]) if rows else 0), separator, at, rows, used[at] if rows else 0

    present = [each for each in ",;\t|" if any(each in line for line in lines)] or [","]
    _, separator, at, rows, lines_used = max(map(attempt, present), key=lambda found: found[0])
    header = rows[at] if rows and any(rows[at]) else []
    limits.check(name, len(header), limits.COLUMNS, "columns")
    bodies = chain([_without_rule(first[len("".join(lines[:lines_used]).encode()) :])], texts)

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        row = at + 2
        for body in map(_without_fences, bodies):
            block = _split_quickly(body, separator, header, wanted, row)
            block = block or _split(name, body, separator, header, wanted, row)
            row += len(block.rows)
            yield block

    return Sheet(name, header, blocks, at + 1, [cell for row in rows[:at] for cell in row if cell], separator)


def _without_rule(body: bytes) -> bytes:
    return body[rule.end() :] if (rule := _RULE.match(body)) else body


def _without_fences(body: bytes) -> bytes:
    """They become blank rows, so that the others keep their numbers."""
    return _FENCE.sub(b"", body) if b"`" in body or b"~" in body else body


def _reader(lines: Iterator[str] | list[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split_quickly(
    body: bytes, separator: str, header: list[str], wanted: Sequence[int], row: int
) -> Block | None:
    """None unless the text is large and regular, with a row to a line."""
    if len(body) < _SMALL_BYTES or (b'"' in body and (separator + ' "').encode() in body):
        return None
    width = len(header)
    # Cells under no name are rare, and are left to the other reader. Two more columns catch those beyond.
    names = separator.join(map(str, range(width + 2)))
    spare = [str(at) for at in range(1, width + 2) if at >= width or not header[at]]
    try:
        frame = pl.read_csv(
            names.encode() + b"\n" + body,
            separator=separator,
            infer_schema=False,
            columns=[*map(str, wanted), *spare],
        )
    except pl.exceptions.PolarsError:
        return None
    if frame.height != count_bytes(body, b"\n"):
        return None
    surplus = 0 if b'"' in body else count_bytes(body, separator.encode()) - frame.height * (width - 1)
    if surplus > 0 and surplus % frame.height:  # some rows end in a separator, and may be shifted
        return None
    frame = trimmed(frame)
    if any(frame[name].null_count() < frame.height for name in spare):
        return None
    return Block({at: frame[str(at)] for at in wanted}, numbered(row, frame.height))


def _split(
    name: str, body: bytes, separator: str, header: list[str], wanted: Sequence[int], row: int
) -> Block:
    records: list[list[str]] = []
    width = len(header)
    reader = _reader(chain(io.StringIO(body.decode(), newline=None), [_END]), separator)
    unclosed = "has a quotation mark that is not closed"
    try:
        for record in reader:
            spans_lines = reader.line_num > len(records) + 1
            if spans_lines and any("\n" in cell and cell.count(separator) >= width > 1 for cell in record):
                raise InputError.at(name, unclosed, row + len(records))
            records.append(record)
    except csv.Error as error:
        raise InputError.at(name, f"{unclosed}, or a cell of great length", row + len(records)) from error
    if records.pop() != [_END]:
        raise InputError.at(name, unclosed, row + len(records))
    unnamed = [at for at in range(1, width) if not header[at]]
    uneven = len({len(each) for each in records if each}) > 1
    shifted = [
        row + at
        for at, each in enumerate(records)
        if (unnamed or len(each) > width) and _is_shifted(each, width, unnamed, separator == ",", uneven)
    ]
    by_column = list(islice(zip_longest(*records, fillvalue=""), width))
    by_column += [("",) * len(records)] * (width - len(by_column))
    columns = {
        at: pl.Series([cell.strip() or None for cell in by_column[at]], dtype=pl.String) for at in wanted
    }
    return Block(columns, numbered(row, len(records)), shifted)


def _is_shifted(cells: list[str], width: int, unnamed: list[int], commas: bool, uneven: bool) -> bool:
    """A note in a column without a name is harmless. The second half of a number is not."""
    if "".join(cells[width:]).strip():
        return True
    strays = [at for at in unnamed if at < len(cells) and cells[at].strip()]
    if len(cells) > width and uneven:
        return bool(strays or (commas and re.search(r"(^|,)-?\d{1,3},\d{3}(\.\d+)?,", ",".join(cells))))
    return commas and any(at - 1 not in unnamed and (cells[at - 1] + cells[at]).isdigit() for at in strays)
