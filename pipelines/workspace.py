"""What Dagster loads: the market in $FTR_MARKET, or else the demo in ./demo."""

import os
from pathlib import Path

from ftr_assets.inputs.examples import DEMO, example_files
from ftr_assets.inputs.folder import is_vacant, write_folder
from pipelines.definitions import build_definitions

_FOLDER = Path(os.environ.get("FTR_MARKET", "demo")).resolve()

if "FTR_MARKET" not in os.environ and is_vacant(_FOLDER):
    write_folder(_FOLDER, example_files(DEMO))
defs = build_definitions(_FOLDER, os.environ.get("FTR_CLUSTER") or None)
