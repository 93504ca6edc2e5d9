import errno
import json
import random
import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import duckdb
import pytest

from ftr_assets.inputs.market import read_market
from ftr_assets.steps.plan import plan
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.store import catalog, durable, store
from ftr_assets.store.store import Store
from tests.operations.markets import UNCONGESTED, books, revisions, rows, set_loads, stray_files, three_bus
from tests.operations.servers import kill, needs_posix, running, until
from tests.support.build import ftr, python, query, run_steps

# A month's settlement is three tables of one step, so these agree in any whole state.
_MIXED = """
    SELECT month FROM funding
    FULL JOIN (SELECT month, sum(paid) AS paid FROM settlements GROUP BY month) AS rights USING (month)
    FULL JOIN (
        SELECT month, sum(amount) AS rent FROM ledger WHERE account = 'operator:energy_market' GROUP BY month
    ) AS books USING (month)
    WHERE funding.paid IS DISTINCT FROM rights.paid OR coalesce(funding.rent, 0) != -coalesce(books.rent, 0)
"""


class Killed(BaseException):
    pass


def killed_at(point, action):
    """Whether `action` reached its write to disk of that number. If so it dies there, tidying nothing."""
    writes = []

    def flush(path):
        writes.append(path)
        if len(writes) == point:
            patch.setattr(Store, "_discard_unfinished", lambda self: None)
            raise Killed

    with pytest.MonkeyPatch.context() as patch:
        for module in (store, durable, catalog):
            patch.setattr(module, "flush", flush)
        try:
            action()
        except Killed:
            return True
    return False


def run_with_a_kill_at_every_write(folder):
    market, kills = read_market(folder), 0
    for steps, partition in plan(market):
        for step in steps:
            results = []

            def once(*arguments, compute=step.compute, results=results):
                results.extend([] if results else [compute(*arguments)])
                return results[0]

            def action(step=replace(step, compute=once), partition=partition):  # noqa: B008
                bring_up_to_date(step, market, partition, views=False)

            before, point = Store(folder).manifest, 1
            while killed_at(point, action):
                now = Store(folder)
                assert now.manifest.parts == before.parts or now.manifest.sequence == before.sequence + 1
                assert all((now.root / file).exists() for file in now.manifest.all_files())
                point, kills = point + 1, kills + 1
        assert killed_at(1, Store(folder).mend_catalog) or not results
    return kills


@pytest.mark.slow
def test_a_kill_at_every_write_of_every_step_loses_and_doubles_nothing(tmp_path, reference, settled):
    folder = three_bus(tmp_path / "killed")
    assert run_with_a_kill_at_every_write(folder) > 4 * len(revisions(reference))
    assert run_steps(folder) == []
    assert books(folder) == books(reference)
    assert rows(folder, "ledger") == rows(reference, "ledger")

    for each in (folder, settled):
        set_loads(each, {"2020-02": UNCONGESTED})
    assert run_with_a_kill_at_every_write(folder) > 0
    assert run_steps(folder) == []
    run_steps(settled)
    assert rows(folder, "ledger") == rows(settled, "ledger")
    assert query(folder, "FROM funding ORDER BY month").equals(query(settled, "FROM funding ORDER BY month"))
    assert not stray_files(folder)


def test_a_full_disk_leaves_the_last_state_and_no_litter(settled, reference, monkeypatch):
    def write_bytes(path, data, write=Path.write_bytes):
        write(path, data[:10] if path.parent.name == "ledger" else data)
        if path.parent.name == "ledger":
            raise OSError(errno.ENOSPC, "No space left on device", str(path))

    set_loads(settled, {"2020-03": UNCONGESTED})
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_bytes)
        ran = ftr("run", settled)
    assert (ran.status, "No space left on device" in ran.err, "Traceback" in ran.err) == (1, True, False)
    assert books(settled) == books(reference)
    assert not stray_files(settled)
    assert "settlement 2020-03" in run_steps(settled)


@needs_posix
@pytest.mark.slow
@pytest.mark.parametrize("most_bytes", [20_000, 600_000])
def test_a_disk_that_refuses_large_files_gives_a_plain_error(tmp_path, reference, most_bytes):
    import resource

    folder = three_bus(tmp_path / "market")
    ran = python(
        *("-m", "pipelines", "run", folder),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes)),
    )
    assert ran.returncode == 1
    assert "Traceback" not in ran.stderr, ran.stderr
    assert ftr("run", folder).status == 0
    assert rows(folder, "ledger") == rows(reference, "ledger")


@needs_posix
@pytest.mark.slow
def test_sigkill_at_random_moments(tmp_path, reference):
    import dagster as dg

    folder, chance, kills = three_bus(tmp_path / "market"), random.Random(7), 0
    with running("pipelines", "run", folder):  # once while Dagster's history is being made
        until(lambda: list(folder.glob("store/dagster*/history/*.db")), pause=0.01)
    while True:
        published = Store(folder).manifest.sequence
        with running("pipelines", "run", folder) as run:
            until(lambda: Store(folder).manifest.sequence > published or run.poll() is not None, pause=0.02)  # noqa: B023
            time.sleep(chance.uniform(0, 0.4))
            if run.poll() is not None:
                assert run.returncode == 0
                break
            kill(run)
        kills += 1
        assert ftr("sql", folder, _MIXED, "--csv").out == "month\n"
    assert kills >= 2
    assert books(folder) == books(reference)
    assert rows(folder, "ledger") == rows(reference, "ledger")
    assert not stray_files(folder)
    with dg.DagsterInstance.from_config(str(folder / "store" / "dagster")) as instance:
        set_loads(folder, {"2020-03": UNCONGESTED})
        assert ftr("run", folder).status == 0
        assert all(run.is_finished for run in instance.get_runs())  # or they would block the daemon's queue


@needs_posix
@pytest.mark.slow
def test_two_writers_take_turns_while_another_process_reads(settled, tmp_path):
    set_loads(settled, {"2020-01": UNCONGESTED})
    Store(settled).mend_catalog()
    alone = shutil.copytree(settled, tmp_path / "alone")
    run_steps(alone)
    idle = duckdb.connect(str(shutil.copy(settled / "store" / "market.duckdb", tmp_path)), read_only=True)
    idle.execute(f"ATTACH '{settled / 'store' / 'market.duckdb'}' AS live (READ_ONLY)")  # open all the while
    states, options = set(), {"stdout": subprocess.PIPE, "text": True}
    with (
        running("pipelines", "run", settled, **options) as one,
        running("pipelines", "run", settled, **options) as two,
    ):
        while one.poll() is None or two.poll() is None:
            Store(settled).mend_catalog()  # as `ftr sql` does, so that the views show every step
            with catalog.connect(settled / "store") as reader:
                assert reader.sql(_MIXED).fetchall() == []
                states.add(reader.sql("SELECT count(*) FROM revisions").fetchall()[0])
            time.sleep(0.1)
        said = sorted(each.stdout.read().split()[0] for each in (one, two))
    assert (one.returncode, two.returncode, said) == (0, 0, ["Computed", "Up"])
    assert len(states) > 1
    assert rows(settled, "ledger") == rows(alone, "ledger")
    assert (
        idle.sql("SELECT rent FROM live.funding WHERE month = '2020-01'").fetchall()[0][0] > 0
    )  # its own snapshot
    idle.close()


def test_a_moved_folder_works(settled, reference):
    moved = settled.rename(settled.with_name("it's [moved] *"))
    assert ftr("sql", moved, "SELECT count(*) AS n FROM history('funding')", "--csv").out == "n\n3\n"
    assert ftr("run", moved).out.startswith("Up to date")
    files = query(moved, "SELECT sql FROM duckdb_views() WHERE view_name = 'funding'").item()
    assert str(reference) not in files


def test_a_store_of_a_newer_format_is_refused_by_name(settled):
    path = settled / "store" / "manifest.json"
    path.write_text(text := json.dumps({"format": 2, "anything": "else"}))
    for command in (["run"], ["sql", "FROM funding"], ["prune"], ["check"]):
        ran = ftr(command[0], settled, *command[1:])
        assert ran.status == 2
        assert "is of store format 2, but this ftr-market reads up to 1" in ran.err
    assert path.read_text() == text


def test_a_lost_manifest_is_not_taken_for_an_empty_store(settled):
    (settled / "store" / "manifest.json").unlink()
    files = sorted(settled.glob("store/tables/*/*"))
    ran = ftr("run", settled)
    assert (ran.status, "manifest.json: is missing" in ran.err) == (2, True)
    assert sorted(settled.glob("store/tables/*/*")) == files
