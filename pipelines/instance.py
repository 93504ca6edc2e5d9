"""Each market keeps Dagster's own history beside its results, so that the UI shows what `ftr run` did."""

import json
import shutil
from pathlib import Path

import dagster as dg
from filelock import FileLock

from ftr_assets.store.durable import replace_text
from ftr_assets.store.store import STORE_FOLDER

LOCATION = "ftr-market"
_WORKSPACE = f"""\
load_from:
  - python_module:
      module_name: pipelines.workspace
      location_name: {LOCATION}
"""
_MARK = "# ftr rewrites this file. To keep changes of your own, delete this line.\n"
_SETTINGS = """\
telemetry:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 1 # each month inherits the balances of the one before
run_storage:
  module: pipelines.history
  class: Runs
  config:
    base_dir: {history}
event_log_storage:
  module: pipelines.history
  class: Events
  config:
    base_dir: {history}
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
retention:
  sensor:
    purge_after_days:
      skipped: 2
"""


def dagster_home(market_folder: Path) -> Path:
    home = market_folder.resolve() / STORE_FOLDER / "dagster"
    home.parent.mkdir(exist_ok=True)
    with FileLock(home.with_suffix(".lock")):
        if not home.exists():
            # Dagster cannot open a database whose creation was cut short, so they are made elsewhere.
            draft = home.with_suffix(".draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            _write_settings(draft)
            with dg.DagsterInstance.from_config(str(draft)) as instance:
                _ = instance.run_storage, instance.event_log_storage, instance.schedule_storage
            draft.rename(home)
        _write_settings(home)
    return home


def _write_settings(home: Path) -> None:
    settings = _SETTINGS.format(history=json.dumps(str(home / "history"), ensure_ascii=False))
    for name, text in (("dagster.yaml", settings), ("workspace.yaml", _WORKSPACE)):
        found = (home / name).read_text(encoding="utf-8") if (home / name).exists() else _MARK
        if found != _MARK + text and found.startswith(_MARK):
            replace_text(home / name, _MARK + text)
