"""Finds the tables in a file by its content: text, Parquet, a workbook's sheets or an archive's members."""

import gzip
import io
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, cast

import polars as pl

from ftr_assets.errors import InputError, MarketError
from ftr_assets.inputs import limits
from ftr_assets.inputs.cells import Block, Sheet, frame_block, numbered, text_sheet
from ftr_assets.inputs.text import check_size, decode
from ftr_assets.inputs.workbooks import workbook_sheets

SUFFIXES = (".csv", ".xlsx", ".parquet")
READABLE = (*SUFFIXES, ".tsv", ".txt", ".xls", ".xlsm", ".zip", ".gz", ".xml")
_PARQUET_BLOCK_ROWS = 10**6
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def sheets_in(path: Path, expected: Collection[str]) -> Iterator[Sheet]:
    """Each must be read before the next is asked for. `expected` holds the keys that mark a header."""
    check_size(path, limits.FILE_BYTES)
    with _explained(path), path.open("rb") as stream:
        for sheet in _sheets(str(path), stream, path.stat().st_size, expected, 0):
            yield _guarded(sheet)


def is_hidden(name: str) -> bool:
    """As a copy in progress often is. Also a spreadsheet's lock file, and what macOS adds to an archive."""
    return name.startswith((".", "~$", "__MACOSX"))


@contextmanager
def _explained(file: object) -> Iterator[None]:
    try:
        yield
    except (MarketError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # each library has its own family of errors
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError.at(file, f"cannot be read as a table: {reason}") from error


def _guarded(sheet: Sheet) -> Sheet:
    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        with _explained(sheet.name):
            yield from sheet.blocks(wanted)

    return replace(sheet, blocks=blocks)


def _sheets(
    name: str, stream: IO[bytes], size: int, expected: Collection[str], depth: int
) -> Iterator[Sheet]:
    limits.check(name, depth, limits.ARCHIVE_DEPTH, "archives one within another")
    start = stream.read(4096)
    stream.seek(0)
    if depth and start.startswith((b"PK", b"PAR1", _OLD_WORKBOOK)):  # these are read out of order
        limits.check(name, size, limits.WHOLE_FILE_BYTES, "bytes")
        stream = io.BytesIO(stream.read())
    if start.startswith(b"PAR1"):
        yield _parquet(name, stream)
    elif start.startswith(_OLD_WORKBOOK):
        yield from workbook_sheets(name, stream, size, None, expected)
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _archive(name, stream, size, expected, depth)
    elif start.startswith(b"\x1f\x8b"):
        yield text_sheet(name, cast(IO[bytes], _Unpacked(name, stream, size)), expected)
    elif name.lower().endswith((".xlsx", ".parquet", ".zip")) and not start.lstrip().startswith((b"<", b"{")):
        raise InputError.at(name, f"is damaged, or is not a {PurePosixPath(name).suffix} file")
    else:
        _refuse_replies(name, decode(start).strip())
        yield text_sheet(name, stream, expected)


def _refuse_replies(name: str, start: str) -> None:
    """A failed download is often saved under the name of the table that was asked for."""
    if not re.match(r'<[?!a-zA-Z]|\[?\s*\{\s*"', start):
        return
    said = re.search(r'ERR_DESC>([^<]*)|"(?:message|error)"\s*:\s*"([^"]*)|<title>([^<]*)', start, re.I)
    if said:
        origin = "a CAISO OASIS" if "OASIS" in start else "an"
        raise InputError.at(
            name, f"is {origin} error reply, not a table: {said[said.lastindex or 0].strip()}"
        )
    raise InputError.at(name, "is XML, JSON or a web page, not a table; download it as CSV")


def _most_unpacked(size: int) -> int:
    return min(max(size * limits.EXPANSION, limits.SMALL_ARCHIVE_BYTES), limits.FILE_BYTES)


class _Unpacked:
    """A gzip file does not state its size, so it is measured while it is read."""

    def __init__(self, name: str, stream: IO[bytes], size: int) -> None:
        self._name, self._file, self._most = name, gzip.GzipFile(fileobj=stream), _most_unpacked(size)

    def read(self, count: int) -> bytes:
        data = self._file.read(count)
        limits.check(self._name, self._file.tell(), self._most, "bytes or more when unpacked")
        return data


def _archive(
    name: str, stream: IO[bytes], size: int, expected: Collection[str], depth: int
) -> Iterator[Sheet]:
    with zipfile.ZipFile(stream) as archive:
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        unpacked = sum(member.file_size for member in members)
        limits.check(name, len(members), limits.FILES, "files")
        limits.check(name, unpacked, _most_unpacked(size), "bytes when unpacked")
        if "xl/workbook.xml" in archive.namelist():
            limits.check(name, unpacked, limits.WORKBOOK_BYTES, "bytes when unpacked")
            yield from workbook_sheets(name, stream, size, archive, expected)
            return
        members = [
            member
            for member in members
            if member.filename.lower().endswith(READABLE)
            and not any(map(is_hidden, PurePosixPath(member.filename).parts))
        ]
        # XML beside tables is a second copy of them. Alone, it is worth a message.
        members = [member for member in members if not member.filename.lower().endswith(".xml")] or members
        if not members:
            raise InputError.at(name, "is an archive that holds no table")
        for member in members:
            with archive.open(member) as inner:
                yield from _sheets(f"{name}/{member.filename}", inner, member.file_size, expected, depth + 1)


def _parquet(name: str, stream: IO[bytes]) -> Sheet:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(stream)
    header = file.schema_arrow.names

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        row, names = 1, [header[at] for at in wanted]
        for batch in file.iter_batches(_PARQUET_BLOCK_ROWS, columns=names):
            batch.validate(full=True)
            yield frame_block(
                pl.DataFrame(batch).select(pl.nth(range(len(names)))), wanted, numbered(row, len(batch))
            )
            row += len(batch)

    return Sheet(name, header, blocks, row_count=file.metadata.num_rows)
