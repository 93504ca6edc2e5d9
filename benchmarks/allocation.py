"""Allocates 5,000 nominations in three priorities on the 2,000-bus Texas grid under N-1, by each method."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cases import Bidders, write_grid
from benchmarks.harness import ftr, require

CAPACITY = 0.75
METHODS = ("least-squares", "proxy-bids")


def write_inputs(folder: Path, count: int, option_share: float) -> None:
    bidders = Bidders(write_grid(folder / "case"))
    nominations = bidders.paths(count, option_share).drop("price")
    nominations.with_columns(priority=bidders.random.integers(1, 4, count)).write_csv(folder / "asked.csv")


def verified(folder: Path, out: Path) -> pl.DataFrame:
    """The allocations, once `ftr sft` has passed them and every cut has a cause."""
    awards = pl.read_csv(out / "allocations.csv", schema_overrides={"source": pl.String, "sink": pl.String})
    require(awards["mw"].is_between(0, awards["requested_mw"]).all(), "awards lie within their requests")
    awards.select("id", "participant", "kind", "source", "sink", "mw").write_csv(out / "rights.csv")
    ftr("sft", folder / "case", out / "rights.csv", "--capacity", CAPACITY)
    cut = awards.filter(pl.col("mw") < pl.col("requested_mw") - 1e-4)["id"]
    explained = pl.read_csv(out / "allocation_cuts.csv", columns=["id"])["id"]
    require(cut.is_in(explained.implode()).all(), "every request that was cut names a constraint")
    return awards


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nominations", type=int, default=5000)
    parser.add_argument("--options", type=float, default=0.15, help="the share that are options")
    parser.add_argument("--method", choices=METHODS, help="default: both")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, top_mw = Path(name), []
        write_inputs(folder, options.nominations, options.options)
        for method in [options.method] if options.method else METHODS:
            flags = "--method", method, "--capacity", CAPACITY, "--out", folder / method
            measured = ftr("allocate", folder / "case", folder / "asked.csv", *flags)
            awards = verified(folder, folder / method)
            totals = awards.group_by("priority").agg(pl.col("mw").sum()).sort("priority")["mw"]
            top_mw.append(totals[0])
            require((np.diff(top_mw) > -1e-4).all(), "proxy bids give the top priority the most MW")
            print(
                f"{method}: {measured}; {' + '.join(f'{mw:,.0f}' for mw in totals)} "
                f"of {awards['requested_mw'].sum():,.0f} MW"
            )


if __name__ == "__main__":
    main()
