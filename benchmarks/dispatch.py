"""Whole `ftr dispatch --out` commands under full N-1, beside other tools on the same files.

python -m benchmarks.dispatch [NAME ...]

The peers run in the Python that $PEER_PYTHON names; `make bench` sets one up. One that is stopped at
$PEER_CAP_SECONDS gives no cost to compare, so each is first compared on a short run of the same case.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.baselines import HourlyScreen
from benchmarks.cases import write_texas_hours
from benchmarks.harness import Measured, ftr, measure, require
from benchmarks.reference import Grid, read
from ftr_assets.inputs.demo import rts_gmlc

_PEER_CAP_SECONDS = float(os.environ.get("PEER_CAP_SECONDS", 900))
_PYPSA_BATCHES = (4, 12, 24)
_JULY = 4368  # its first hour in a leap year


def _write_rts_july(folder: Path, hours: int) -> None:
    """Without the DC link and with one rating for each branch, which is what every peer can model."""
    tables = rts_gmlc.tables()
    tables["branches"] = tables["branches"].with_columns(limit_mw="emergency_mw", shift_deg=0)
    tables["profiles"] = tables["profiles"][_JULY : _JULY + hours]
    for name in ("branches", "offers", "loads", "profiles"):
        tables[name].write_csv(folder / f"{name}.csv")


def _ours(name: str, folder: Path) -> tuple[Measured, float]:
    measured = ftr("dispatch", folder, "--out", folder / "out")
    grid, hours = Grid(folder), pl.read_csv(folder / "out" / "hours.csv")
    injection, screen = np.zeros((len(grid.buses), hours.height)), HourlyScreen(grid)
    for table, sign in (("dispatch", 1), ("served_load", -1)):
        rows = read(folder / "out" / f"{table}.csv")
        mw = rows["mw"].to_numpy().reshape(hours.height, -1)
        injection += sign * grid.at(rows["bus"][: mw.shape[1]]) @ mw.T
    require(np.abs(injection.sum(axis=0)).max() < 1e-4, "every hour balances")
    for flow, overload_mw in zip(grid.flows(injection).T + grid.shift_mw, hours["overload_mw"], strict=True):
        require(
            overload_mw > 0 or not screen(flow), "every hour meets every constraint or reports its overload"
        )
    print(f"{name}: {measured}; {hours.height:,} hours", flush=True)
    return measured, hours["cost"].sum() + 2000 * hours["overload_mw"].sum()


def _beside(label: str, ours: Measured, objective: float, *command: object) -> float:
    other = measure(*command, cap_seconds=_PEER_CAP_SECONDS)
    if other.finished:
        found = float(other.output.split()[-1])
        require(
            abs(found / objective - 1) < 1e-5, f"{label} finds the same cost: {found} against {objective}"
        )
    bound = "" if other.finished else "over "
    print(f"  {label}: {other}; {bound}{other.seconds / ours.seconds:.1f} times as long", flush=True)
    return other.seconds


def _peer(script: str, *arguments: object) -> list[object]:
    return [
        os.environ.get("PEER_PYTHON", sys.executable),
        Path(__file__).parent / "peers" / script,
        *arguments,
    ]


def texas_day(folder: Path) -> None:
    for name, hours in (("texas-hour", 1), ("texas-day", 24)):
        write_texas_hours(folder, hours, _JULY + 26 * 24)
        _beside("Egret", *_ours(name, folder), *_peer("with_egret.py", folder))


def texas_summer(folder: Path) -> None:
    write_texas_hours(folder, 1488, _JULY)
    bare = [sys.executable, "-m", "benchmarks.baselines", "highspy-dispatch", folder]
    _beside("bare highspy loop", *_ours("texas-summer", folder), *bare)


def rts_month(folder: Path) -> None:
    """Each peer's cost is compared on one day, which also shows the batch that suits PyPSA best."""
    _write_rts_july(folder, 24)
    ours = _ours("rts-day", folder)
    _beside("Egret, an hour at a time", *ours, *_peer("with_egret.py", folder))
    seconds = {
        hours: _beside(f"PyPSA, {hours} hours at a time", *ours, *_peer("with_pypsa.py", folder, hours))
        for hours in _PYPSA_BATCHES
    }
    best = min(seconds, key=seconds.get)
    _write_rts_july(folder, 744)
    ours = _ours("rts-month", folder)
    _beside("Egret, an hour at a time", *ours, *_peer("with_egret.py", folder))
    _beside(f"PyPSA, {best} hours at a time", *ours, *_peer("with_pypsa.py", folder, best))


RUNS = {"texas-day": texas_day, "texas-summer": texas_summer, "rts-month": rts_month}

if __name__ == "__main__":
    for each in sys.argv[1:] or RUNS:
        with tempfile.TemporaryDirectory() as scratch:
            RUNS[each](Path(scratch))
