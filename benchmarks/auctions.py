"""Whole `ftr auction` commands under full N-1 at 75% of capacity, each verified against every constraint.

python -m benchmarks.auctions [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cases import TEXAS, Bidders, write_grid
from benchmarks.harness import ftr, measure, require
from benchmarks.reference import Grid, read, use_of

SHARE = 0.75
# By name: grid, point-to-point bids, share of options.
RUNS = {
    "texas-5k": (TEXAS, 5_000, 0.15),
    "texas-20k": (TEXAS, 20_000, 0.15),
    "texas-every-kind": (TEXAS, 20_000, 0.15),
    "texas-200k": (TEXAS, 200_000, 0.15),
    "texas-annual": (TEXAS, 50_000, 0.15),
    "10k": ("case_ACTIVSg10k", 50_000, 0.1),
    "25k": ("case_ACTIVSg25k", 50_000, 0.1),
}
_BASELINES = {"cvxpy-auction": "plain CVXPY", "highspy-auction": "bare highspy loop"}
_MONTHS = [f"2021-{month:02d}" for month in range(1, 13)]


def run(name: str, folder: Path) -> None:
    grid_name, count, option_share = RUNS[name]
    bidders = Bidders(write_grid(folder, grid_name))
    bids = bidders.paths(count, option_share)
    if name == "texas-every-kind":
        bids = pl.concat([bids, bidders.flowgates(4000), bidders.contingent(500)], how="diagonal")
    periods = [pl.lit(True)]
    if name == "texas-annual":
        # Half the bids are for the year, and the rest for a quarter or a month.
        length = bidders.random.choice([12, 3, 1], count, p=[0.5, 0.25, 0.25])
        first, months = bidders.random.integers(0, 12 // length) * length, np.array(_MONTHS)
        tou = bidders.random.choice(["peak", "offpeak", "all"], count)
        bids = bids.with_columns(first_month=months[first], last_month=months[first + length - 1], tou=tou)
        (folder / "market.toml").write_text('calendar = "isone"\n')
        periods = [
            (pl.col("first_month") <= month)
            & (pl.col("last_month") >= month)
            & pl.col("tou").is_in([tou, "all"])
            for month in _MONTHS
            for tou in ("peak", "offpeak")
        ]
    bids.write_csv(folder / "bids.csv")

    measured = ftr("auction", folder, folder / "bids.csv", "--capacity", SHARE, "--out", folder / "out")
    if not measured.finished:
        print(f"{name}: {measured}")
        return
    awards, grid = read(folder / "out" / "awards.csv"), Grid(folder, SHARE)
    won = bids.drop("mw").join(awards.select("id", "mw"), on="id")
    for period in periods:
        require(
            not grid.violations(use_of(grid, won.filter(period)), 1e-5), "the awards meet every constraint"
        )
    binding = read(folder / "out" / "auction_constraints.csv").height
    print(f"{name}: {measured}; {awards.height:,} bids, {binding:,} binding constraints", flush=True)

    value = (awards["bid_price"] * awards["mw"]).sum()
    for baseline, label in _BASELINES.items() if name == "texas-20k" else ():
        other = measure(
            sys.executable, "-m", "benchmarks.baselines", baseline, folder, folder / "bids.csv", SHARE
        )
        require(abs(float(other.output.split()[-1]) / value - 1) < 1e-7, f"{label} finds the same bid value")
        print(f"  {label}: {other}; {other.seconds / measured.seconds:.1f} times as long", flush=True)


if __name__ == "__main__":
    for each in sys.argv[1:] or RUNS:
        with tempfile.TemporaryDirectory() as scratch:
            run(each, Path(scratch))
