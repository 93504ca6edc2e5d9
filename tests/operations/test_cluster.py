import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ftr_assets.errors import MarketError
from ftr_assets.inputs.market import read_market
from ftr_assets.steps import cluster
from ftr_assets.store.store import Store
from tests.operations.markets import loads, rows, three_bus
from tests.operations.servers import free_port, kill, needs_posix, running, until
from tests.support.build import ftr, run_steps, write

_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def varied(folder):
    profiles = loads({})
    shares = np.random.default_rng(3).uniform(0.2, 1.1, profiles.height).round(3)
    return write(three_bus(folder, months=2), {"profiles": profiles.with_columns(city=pl.Series(shares))})


@needs_posix
@pytest.mark.slow
def test_a_cluster_gives_the_embedded_results_even_if_a_worker_is_killed(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    alone, spread, port = varied(tmp_path / "alone"), varied(tmp_path / "spread"), free_port()
    address, options = f"tcp://127.0.0.1:{port}", {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", "--port", port, *_LOOPBACK, **options))
        worker = ("dask", "worker", address, "--nthreads", 1, "--no-nanny", *_LOOPBACK)
        workers = [stack.enter_context(running(*worker, "--name", name, **options)) for name in "ab"]
        run_steps(alone)
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        monkeypatch.setattr(cluster, "dispatch_hours", None)  # so that none of it can be done here
        assert ftr("run", spread, "--through", "2020-01", "--cluster", address).status == 0

        # Stopped first, so that it is sure to hold a share of February when it dies.
        victim = next(key for key, each in client.scheduler_info()["workers"].items() if each["name"] == "a")
        os.kill(workers[0].pid, signal.SIGSTOP)
        killer = threading.Thread(
            target=lambda: until(lambda: client.processing()[victim], 60, 0.02) and kill(workers[0])
        )
        killer.start()
        assert ftr("run", spread, "--cluster", address).status == 0
        killer.join()
        assert workers[0].returncode == -signal.SIGKILL

        kill(workers[1])
        until(lambda: not client.nthreads())
        monkeypatch.setattr(cluster, "_NO_WORKER_SECONDS", 0)
        case = read_market(spread).case
        with cluster.using_cluster(address), pytest.raises(MarketError, match="no worker"):
            cluster.dispatch_anywhere(case.day_ahead(case.calendar.hours("2020-01")))

    for table in ("prices", "dispatch", "binding_constraints", "hours"):
        assert_frame_equal(
            Store(spread).read_all(table), Store(alone).read_all(table), rel_tol=0, abs_tol=1e-6
        )
    assert rows(spread, "ledger") == rows(alone, "ledger")


def test_a_scheduler_that_is_not_there_is_named(settled, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    ran = ftr("run", settled, "--cluster", address)
    assert (ran.status, f"no dask scheduler answers at {address}" in ran.err) == (2, True)


def test_a_missing_extra_gives_the_install_command(settled, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    ran = ftr("run", settled, "--cluster", "tcp://127.0.0.1:8786")
    assert (ran.status, "pip install 'ftr-market[cluster]'" in ran.err) == (2, True)
