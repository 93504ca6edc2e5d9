"""What the Dagster UI loads: the market in $FTR_MARKET, or else the demo in ./demo."""

import os
from functools import lru_cache
from pathlib import Path

from ftr_assets.inputs.examples import DEMO, example_files
from ftr_assets.inputs.folder import is_vacant, write_folder
from ftr_assets.inputs.market import Market, read_market
from ftr_assets.store.store import STORE_FOLDER
from pipelines.definitions import build_definitions

_FOLDER = Path(os.environ.get("FTR_MARKET", "demo")).resolve()


def _current() -> Market:
    paths = [*_FOLDER.glob("*"), *_FOLDER.glob("*/*")]
    inputs = [path for path in paths if path.is_file() and path.relative_to(_FOLDER).parts[0] != STORE_FOLDER]
    return _read(tuple((path, path.stat().st_mtime_ns, path.stat().st_size) for path in sorted(inputs)))


@lru_cache(maxsize=1)
def _read(files: tuple[object, ...]) -> Market:
    return read_market(_FOLDER)


if "FTR_MARKET" not in os.environ and is_vacant(_FOLDER):
    write_folder(_FOLDER, example_files(DEMO))
defs = build_definitions(_current(), _current)
