"""The sheets of a workbook, with every number in full and every error cell shown."""

import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from typing import IO, Any

import polars as pl

from ftr_assets.inputs import limits
from ftr_assets.inputs.cells import HEADER_WITHIN_ROWS, Block, Sheet, find_header, frame_block, numbered


def workbook_sheets(
    name: str, stream: IO[bytes], size: int, archive: zipfile.ZipFile | None, expected: Collection[str]
) -> Iterator[Sheet]:
    import fastexcel

    limits.check(name, size, limits.WHOLE_FILE_BYTES, "bytes")
    errors = _error_cells(name, archive) if archive else {}
    stream.seek(0)
    book = fastexcel.read_excel(stream.read())
    for title in book.sheet_names:
        label = name if len(book.sheet_names) == 1 else f"{name}, sheet {title}"
        yield _worksheet(label, title, book, errors.get(title, []), expected)


def _worksheet(
    name: str, title: str, book: Any, errors: list[tuple[int, int, str]], expected: Collection[str]
) -> Sheet:
    def load(dtype: str) -> pl.DataFrame:
        return book.load_sheet(title, header_row=None, skip_rows=0, dtypes=dtype).to_polars()

    cells = load("string")
    top = [[(cell or "").strip() for cell in row] for row in cells.head(HEADER_WITHIN_ROWS).rows()]
    at = find_header(top, expected)[0]

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        numbers, columns = load("float"), []
        for position in wanted:
            text, number = cells.to_series(position), numbers.to_series(position)
            # As text, a number comes rounded to nine decimals.
            rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
            text = number.cast(pl.String).zip_with(rounded, text)
            for row, column, shown in errors:
                if column == position and row < len(text):
                    text[row] = shown
            columns.append(text[at + 1 :].str.normalize("NFC").str.replace_all("[\xa0\u202f]", " "))
        yield frame_block(pl.DataFrame(columns), wanted, numbered(at + 2, cells.height - at - 1))

    titles = [title, *(cell for row in top[:at] for cell in row if cell)]
    return Sheet(name, top[at] if top else [], blocks, at + 1, titles)


def _error_cells(name: str, archive: zipfile.ZipFile) -> dict[str, list[tuple[int, int, str]]]:
    """By sheet: the row, column and text of each cell like `#REF!`, which would else be read as blank.

    Also refuses a sheet whose cells lie so far apart that it would not fit in memory.
    """
    from xml.etree.ElementTree import fromstring

    parts = {
        each.get("Id"): each.get("Target", "")
        for each in fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    }
    found = {}
    for sheet in fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        part = parts[next(value for key, value in sheet.items() if key.endswith("}id"))]
        xml = archive.read(part[1:] if part.startswith("/") else f"xl/{part}")
        corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', xml[:5000])
        if b't="e"' not in xml and corner and _column(corner[1]) * int(corner[2]) <= limits.WORKBOOK_CELLS:
            continue
        filled = re.findall(rb'<c r="([A-Z]+)(\d+)"([^>]*)(?<!/)>', xml)
        columns = [_column(letters) for letters in {cell[0] for cell in filled}] or [0]
        height = max((int(cell[1]) for cell in filled), default=0)
        limits.check(name, height * max(columns), limits.WORKBOOK_CELLS, "cells between a sheet's corners")
        wrong = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>.*?<v>([^<]*)', xml)
        found[sheet.get("name", "")] = [
            (int(row) - 1, _column(letters) - min(columns), shown.decode()) for letters, row, shown in wrong
        ]
    return found


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
