"""Watches a market's files: when they last changed, whether they have come to rest, and what they held."""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

from ftr_assets.errors import InputError
from ftr_assets.inputs.case import SETTINGS_FILE
from ftr_assets.inputs.market import Market, read_market
from ftr_assets.inputs.settings import Settings, read_settings
from ftr_assets.inputs.sheets import SUFFIXES, is_hidden

_DIGESTS: WeakKeyDictionary[Market, dict[str, str]] = WeakKeyDictionary()

Listing = dict[str, tuple[int, int, int]]  # by file: bytes, and the nanoseconds of its two change times


def settings_of(folder: Path) -> Settings:
    """As far as they can be read; the rest keep their defaults."""
    try:
        return read_settings(folder / SETTINGS_FILE)[0]
    except InputError:
        return Settings()


def listing(folder: Path) -> Listing:
    """The files that the market may read: its tables, and any file that the settings name."""
    named = [
        folder / name for name in settings_of(folder).grid.model_dump().values() if isinstance(name, str)
    ]
    tables = [
        path
        for path in (*folder.glob("*"), *folder.glob("*/*"))
        if path.suffix.lower() in SUFFIXES and not any(map(is_hidden, path.relative_to(folder).parts))
    ]
    found = {}
    for path in sorted({folder / SETTINGS_FILE, *named, *tables}):
        with suppress(OSError):  # it may be gone by now
            if path.is_file():
                status, name = path.stat(), Path(os.path.relpath(path, folder)).as_posix()
                found[name] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return found


def read_at_rest(folder: Path, quiet_seconds: float = 0) -> Market:
    """Reads the market once no file has changed for `quiet_seconds`, and again if one changes meanwhile."""
    while True:
        before = listing(folder)
        newest = max((max(times) for _, *times in before.values()), default=0) / 1e9
        if (wait := min(quiet_seconds, newest + quiet_seconds - time.time())) > 0:
            time.sleep(wait)
            if listing(folder) != before:
                continue
        try:
            market = read_market(folder)
            file_digests(market)
        except InputError:
            if listing(folder) == before:
                raise
        else:
            if listing(folder) == before:
                return market


def file_digests(market: Market) -> dict[str, str]:
    """The SHA-256 of each file, as it was when this was first asked."""
    if market not in _DIGESTS:
        digests = _DIGESTS[market] = {}
        for name in listing(market.folder):
            with suppress(OSError), (market.folder / name).open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return _DIGESTS[market]
