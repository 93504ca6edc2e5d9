"""Turns the bytes of a file into text, whatever the encoding and the line ends."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ftr_assets.errors import InputError
from ftr_assets.inputs import limits

BLOCK_BYTES = 2**24
_PIECE_BYTES = 2**18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has an accent here and there. Runs of such bytes are words in another script.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3,}|(?:[\x81-\x9f][\x40-\xff]){3,}")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("ftr-cp1252", _as_western)


def decode(data: bytes) -> str:
    """UTF-8, -16 or -32. Bytes that are not UTF-8 are read as Windows-1252."""
    wide = _wide_encoding(data)
    return data.decode(wide, "replace") if wide else data.decode("utf-8-sig", "ftr-cp1252")


def check_size(path: Path, limit: int) -> None:
    try:
        if not path.is_file():
            raise InputError.at(path, "is not a file" if path.exists() else "does not exist")
        limits.check(path, path.stat().st_size, limit, "bytes")
    except OSError as error:
        raise InputError.at(path, f"cannot be read: {error.strerror}") from error


def read_whole(path: Path) -> str:
    """The text of a file that is read at once."""
    check_size(path, limits.WHOLE_FILE_BYTES)
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError.at(path, f"cannot be read: {error.strerror}") from error


def read_lines(path: Path) -> list[str]:
    lines = _tidy(read_whole(path)).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").split("\n")
    limits.check(path, max(map(len, lines)), limits.LINE_BYTES, "characters in one line")
    return lines


def utf8_blocks(stream: IO[bytes], name: str) -> Iterator[bytes]:
    """The text as UTF-8, in blocks of whole records that end in line feeds."""
    data, rest = stream.read(BLOCK_BYTES), b""
    wide = _wide_encoding(data)
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    while data:
        following = stream.read(BLOCK_BYTES)
        try:
            data = decoder.decode(data, not following).encode() if decoder else data
        except UnicodeError as error:
            raise InputError.at(name, f"is cut short or damaged: it is not valid {wide}") from error
        end = _end_of_records(data, rest.count(b'"')) if following else len(data)
        block, rest = (
            (rest + memoryview(data)[:end], data[end:]) if end or not following else (b"", rest + data)
        )
        limits.check(name, len(rest), limits.LINE_BYTES, "bytes or more in one row")
        if count_bytes(block, b"\r", unless_before=b"\n"):  # Windows' line ends can stay
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not block.isascii() or b"\0" in block:
            block = _tidy(_decode_names(block, name)).encode()
        if block:
            yield block if block.endswith(b"\n") else block.rstrip(b"\x1a") + b"\n"
        data = following


def count_bytes(data: bytes, code: bytes, unless_before: bytes = b"") -> int:
    """Several times as fast as `bytes.count`. The pieces are small enough to stay in the cache."""
    if code not in data:
        return 0
    codes, count = np.frombuffer(data, np.uint8), 0
    for start in range(0, len(codes), _PIECE_BYTES):
        found = codes[start : start + _PIECE_BYTES] == ord(code)
        if unless_before:
            following = codes[start + 1 : start + 1 + _PIECE_BYTES]
            found[: len(following)] &= following != ord(unless_before)
        count += int(np.count_nonzero(found))
    return count


def _end_of_records(data: bytes, quotes_before: int) -> int:
    line_end = b"\n" if b"\n" in data else b"\r"
    last = end = data.rfind(line_end, 0, -1) + 1
    quotes = quotes_before + count_bytes(data, b'"') - data.count(b'"', end)
    while quotes % 2 and end > max(last - limits.LINE_BYTES // 2, 0):  # within a quoted cell
        earlier = data.rfind(line_end, 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', earlier, end), earlier
    return last if quotes % 2 else end


def _decode_names(block: bytes, name: str) -> str:
    """In a table the text is names, so a code page is not guessed."""
    try:
        return block.decode()
    except UnicodeDecodeError:
        pass
    if b"\0" in block[:1000]:
        raise InputError.at(name, "is not a table: it is neither text, a workbook nor Parquet")
    for run in _OTHER_SCRIPT.finditer(block):
        if "\ufffd" in run[0].decode(errors="replace"):
            cause = "is in an encoding that is neither Unicode nor Western European; save it as UTF-8"
            raise InputError.at(name, cause, block.count(b"\n", 0, run.start()) + 1)
    return block.decode("utf-8", "ftr-cp1252")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) > 1 and not low.count(0):
            return encoding
    return None


def _tidy(text: str) -> str:
    """Text that looks the same is the same."""
    for unseen in "\0\ufeff\u200b":
        text = text.replace(unseen, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " "))
