"""Each market keeps Dagster's own history beside its results, so that the UI shows what `ftr run` did."""

import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from ftr_assets.store.durable import replace_text
from ftr_assets.store.store import STORE_FOLDER

LOCATION = "ftr-market"
_STARTS_WITHIN_SECONDS = 300
_UNFINISHED = [
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
    dg.DagsterRunStatus.CANCELING,
]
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


@contextmanager
def alive(market_folder: Path, run_id: str) -> Iterator[None]:
    """Holds a lock for as long as a run lasts. The system frees it if the process dies."""
    path = _sign_of_life(market_folder, run_id)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        path.touch()
        try:
            yield
        finally:
            path.unlink()
    path.with_suffix(".lock").unlink(missing_ok=True)


def fail_dead_runs(instance: dg.DagsterInstance, market_folder: Path) -> int:
    """Dagster takes a killed run to be running still, and would keep its queue waiting for ever."""
    count = 0
    for record in instance.get_run_records(dg.RunsFilter(statuses=_UNFINISHED)):
        run_id = record.dagster_run.run_id
        path, dead = _sign_of_life(market_folder, run_id), False
        if path.exists():
            with suppress(Timeout), FileLock(path.with_suffix(".lock"), blocking=False):
                dead = path.exists()
        else:  # it is just starting or ending, or it died then
            last = instance.get_records_for_run(run_id, limit=1, ascending=False).records
            heard_at = last[0].timestamp if last else record.create_timestamp.timestamp()
            dead = time.time() - heard_at > _STARTS_WITHIN_SECONDS
        if dead:
            instance.report_run_failed(record.dagster_run, "Its process died. The next run finishes the job.")
            for each in (path, path.with_suffix(".lock")):
                each.unlink(missing_ok=True)
            count += 1
    return count


def _sign_of_life(market_folder: Path, run_id: str) -> Path:
    return market_folder.resolve() / STORE_FOLDER / "running" / run_id


def _write_settings(home: Path) -> None:
    settings = _SETTINGS.format(history=json.dumps(str(home / "history"), ensure_ascii=False))
    for name, text in (("dagster.yaml", settings), ("workspace.yaml", _WORKSPACE)):
        found = (home / name).read_text(encoding="utf-8") if (home / name).exists() else _MARK
        if found != _MARK + text and found.startswith(_MARK):
            replace_text(home / name, _MARK + text)
