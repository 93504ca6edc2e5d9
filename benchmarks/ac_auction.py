"""Whole `ftr auction --network ac` commands under N-1 at 75% of capacity, verified by PYPOWER's power flows.

python -m benchmarks.ac_auction [--case FILE]

MATPOWER's own 118-bus case has no ratings, so the default is pglib's, from the samples beside the clone.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cases import Bidders
from benchmarks.harness import ftr, require
from ftr_assets.inputs.case import Case, read_case
from ftr_assets.inputs.problems import Problems
from tests.ac_rights.independent import Grid

CAPACITY = 0.75
_PGLIB_118 = Path(__file__).parents[2] / "shared/data/pglib/pglib_opf_case118_ieee.m"


def verify(case: Case, out: Path) -> None:
    """Each priced rating is just reached under its published pattern, which overloads no other branch."""
    names = dict.fromkeys(["source", "sink", "node", "element", "contingency"], pl.String)
    awards, factors = (
        pl.read_csv(out / f"{name}.csv", schema_overrides=names) for name in ("awards", "auction_factors")
    )
    branches = case.grid.tables["branches"]
    buses = case.grid.tables["buses"].sort(pl.col("bus") != case.reference_bus, "bus")
    grid, rows = Grid(branches.to_dicts(), buses.to_dicts()), np.arange(awards.height)
    paths = np.zeros((awards.height, buses.height))
    for end, sign in (("source", 1), ("sink", -1)):
        paths[rows, awards[end].replace_strict(grid.at)] = sign * awards["mw"].to_numpy()
    is_firm = (awards["kind"] == "obligation").to_numpy()
    for cut in factors.partition_by("cut"):
        element, lost = cut.select("element", "contingency").row(0)
        factor = buses.join(cut, left_on="bus", right_on="node", maintain_order="left")["factor"].to_numpy()
        power = grid.solve(paths[is_firm | (paths @ factor > 0)].sum(axis=0), (lost,))[1]
        rating = branches.select(pl.coalesce("emergency_mw" if lost else "limit_mw", "limit_mw", np.inf))
        excess = np.abs(power).max(axis=1) - CAPACITY * rating.to_series().to_numpy()
        require(excess.max() < 1e-4, f"no branch is overloaded after {lost}: {excess.max()}")
        # A few options of almost no effect add more through their squares than their signs show.
        own = excess[(branches["branch"] == element).to_numpy()]
        require((own > -0.5).all(), f"{element} is full after {lost}: {own}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=Path, default=_PGLIB_118)
    parser.add_argument("--bids", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not options.case.exists():
        print(f"skipped: there is no {options.case}; name pglib_opf_case118_ieee.m with --case")
        return
    case = read_case(options.case, Problems(), "n-1", "ac")
    for option_share in (0, 0.15):
        with tempfile.TemporaryDirectory() as name:
            bids, out = Path(name, "bids.csv"), Path(name, "out")
            Bidders(case, options.seed).paths(options.bids, option_share).write_csv(bids)
            flags = "--network", "ac", "--contingencies", "n-1", "--capacity", CAPACITY, "--out", out
            measured = ftr("auction", options.case, bids, *flags)
            require(measured.finished, "the auction finishes")
            verify(case, out)
            binding = pl.read_csv(out / "auction_constraints.csv", infer_schema=False).height
            print(
                f"{options.bids:,} bids, {option_share:.0%} options: {measured}; {binding} limits bind",
                flush=True,
            )


if __name__ == "__main__":
    main()
