"""`ftr run` on the Texas grid, embedded and on a dask cluster of worker processes on this machine."""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import polars as pl
from distributed import Client

from benchmarks.cases import TEXAS, Bidders, write_grid
from benchmarks.harness import ftr, require
from ftr_assets.rights.calendar import utc_series
from ftr_assets.rights.months import add_months
from ftr_assets.store.store import Store

_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def write_market(folder: Path, grid: str, months: int) -> None:
    """A daily cycle of load with noise, so that no two hours are alike, and some rights to pay."""
    case = write_grid(folder, grid)
    hours = np.concatenate([case.calendar.hours(add_months("2020-01", each)) for each in range(months)])
    cycle = np.sin(2 * np.pi * np.arange(len(hours)) / 24)
    share = 0.75 + 0.15 * cycle + np.random.default_rng(1).normal(0, 0.02, len(hours))
    times = utc_series(hours).dt.strftime("%Y-%m-%dT%H:%MZ")
    pl.DataFrame({"time": times, "demand": share.round(4)}).write_csv(folder / "profiles.csv")
    loads = case.operations.loads.select("load", "bus", "mw", profile=pl.lit("demand"))
    loads.write_csv(folder / "loads.csv")
    (folder / "bids").mkdir()
    Bidders(case).paths(500).write_csv(folder / "bids" / "2020.csv")
    (folder / "market.toml").write_text(f'first_month = "2020-01"\nmonths = {months}\n')


@contextmanager
def cluster(workers: int) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    worker = ("worker", address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0")
    with ExitStack() as stack:
        for command in [("scheduler", "--port", str(port)), *[worker] * workers]:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *command, *_LOOPBACK],
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        with Client(address, timeout=120) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", default=TEXAS, help="a MATPOWER case's name")
    parser.add_argument("--months", type=int, default=2)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        alone, spread = Path(scratch, "alone"), Path(scratch, "spread")
        write_market(alone, options.grid, options.months)
        shutil.copytree(alone, spread)
        embedded = ftr("run", alone)
        with cluster(options.workers) as address:
            clustered = ftr("run", spread, "--cluster", address)
        one, other = Store(alone), Store(spread)
        for table, column in (("prices", "lmp"), ("dispatch", "mw")):
            gap = np.abs(
                one.read_all(table)[column].to_numpy() - other.read_all(table)[column].to_numpy()
            ).max()
            require(gap <= 1e-6, f"{table} agree to 1e-6; they differ by {gap:g}")
        ledger = one.read_all("ledger")
        require(ledger.height and ledger.equals(other.read_all("ledger")), "the ledgers agree to the cent")
    print(f"{options.grid}, N-1, {options.months} months, on {os.cpu_count()} cores")
    print(f"embedded:  {embedded}")
    print(f"{options.workers} workers: {clustered} (CPU and memory of the client alone)")
    print(f"speed-up:  {embedded.seconds / clustered.seconds:.2f}x")


if __name__ == "__main__":
    main()
