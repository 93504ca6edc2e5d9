"""Tells the runs that are still going from those whose process has died."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from ftr_assets.store.store import STORE_FOLDER

_STARTS_WITHIN_SECONDS = 300
_UNFINISHED = [
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
    dg.DagsterRunStatus.CANCELING,
]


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
