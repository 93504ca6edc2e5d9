"""Settles a month of rights, 15% of them options, on the 2,000 buses of Texas.

    python -m benchmarks.settlement [--rights 100000 1000000]

The month has an outage and a derating. Its dispatch is solved once beforehand and is not timed. Timed,
each in a process of its own, are `ftr settle` on that month's prices, and the pipeline's two steps: the rent
(targets, the feasibility test of each state of the grid, attribution) and the settlement under `flowgate`.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cases import Bidders, write_grid
from benchmarks.harness import ftr, measure, require
from ftr_assets.inputs.market import read_holdings, read_market
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.book import holdings, path_ends
from ftr_assets.steps.freshness import Freshness
from ftr_assets.steps.holdings import HOLDINGS
from ftr_assets.steps.plan import plan
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.store.store import Store

MONTH = "2021-07"
SETTINGS = f'first_month = "{MONTH}"\nmonths = 1\ncalendar = "pjm"\n[settlement]\nshortfall = "flowgate"\n'
TIMED = ("congestion_rent", "settlement")


def write_market(folder: Path) -> Bidders:
    case = write_grid(folder)
    hours = pl.datetime_range(
        pl.datetime(2021, 7, 1), pl.datetime(2021, 8, 1), "1h", closed="left", eager=True
    )
    random = np.random.default_rng(1)
    level = 0.85 - 0.15 * np.cos(np.arange(744) * np.pi / 12) + random.normal(0, 0.01, 744)
    pl.DataFrame({"time": hours, "level": level}).write_csv(folder / "profiles.csv")
    loads = case.operations.loads.select("load", "bus", "mw", profile=pl.lit("level"))
    loads.write_csv(folder / "loads.csv")
    largest = case.grid.tables["branches"].sort("limit_mw", "branch")["branch"].tail(40)
    (folder / "outages.csv").write_text(
        "branch,start,end,factor\n"
        f"{largest[0]},2021-07-06T00:00,2021-07-13T00:00,0\n{largest[20]},2021-07-10T00:00,2021-07-13T00:00,0.3\n"
    )
    (folder / "market.toml").write_text(SETTINGS)
    return Bidders(case)


def run(folder: Path, timed: bool) -> None:
    market = read_market(folder)
    for steps, partition in plan(market):
        for step in steps:
            if step.name == TIMED[0] and not timed:
                return
            if not timed or step.name in TIMED:
                attempt = bring_up_to_date(step, market, partition, views=False)
                require(attempt.revision, f"{step.name} passes its checks: {attempt.checks}")


def publish_holdings(folder: Path, file: Path) -> None:
    """Straight into the store, where a month's auctions would have left them."""
    market, store, problems = read_market(folder), Store(folder), Problems()
    held = holdings(read_holdings(file, market.case, problems), MONTH)
    problems.stop_if_any()
    with store.writing():
        inputs = Freshness(market, store).inputs_of(HOLDINGS, MONTH)
        tables = {"holdings": held.with_columns(*path_ends(), month=pl.lit(MONTH))}
        store.publish(HOLDINGS.name, MONTH, inputs, tables, {}, {})


def verify(store: Store, rights: pl.DataFrame, settled: pl.DataFrame) -> None:
    """A sample of the targets, hour by hour in plain arithmetic."""
    prices = store.read_all("prices").with_columns(
        pl.col("hour_start").dt.convert_time_zone("America/New_York")
    )
    hour, day = pl.col("hour_start").dt.hour(), pl.col("hour_start").dt
    is_peak = hour.is_between(7, 22) & (day.weekday() <= 5) & (day.day() != 5)  # the Fourth was a Sunday
    by_node = prices.with_columns(is_peak=is_peak).partition_by("node", as_dict=True)
    require(settled.height == rights.height, "every right is settled")
    for right in rights.sample(300, seed=1).join(settled, left_on="id", right_on="right_id").to_dicts():
        source, sink = by_node[(right["source"],)], by_node[(right["sink"],)]
        spread = sink["congestion"] - source["congestion"]
        spread = (
            spread if right["tou"] == "all" else spread.filter(sink["is_peak"] == (right["tou"] == "peak"))
        )
        target = right["mw"] * (spread.clip(0) if right["kind"] == "option" else spread).sum()
        require(abs(float(right["target"]) - target) <= 0.00501, f"the target of {right['id']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rights", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--timed-steps", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.timed_steps:
        run(options.timed_steps, timed=True)
        return
    with tempfile.TemporaryDirectory() as name:
        folder, out, prices, file = (
            Path(name) / each for each in ("market", "out", "prices.parquet", "rights.parquet")
        )
        bidders = write_market(folder)
        run(folder, timed=False)
        Store(folder).read_all("prices").select("hour_start", "node", "congestion").write_parquet(prices)
        for count in options.rights:
            # About 50 GW in all, so that they oversell some constraints and attribution has work to do.
            rights = (
                bidders.paths(count)
                .drop("price")
                .with_columns(
                    mw=(pl.col("mw") * 2000 / count).round(6),
                    tou=bidders.random.choice(["all", "peak", "offpeak"], count),
                )
            )
            rights.write_parquet(file)
            publish_holdings(folder, file)
            single = ftr("settle", file, prices, "--calendar", "pjm", "--out", out)
            steps = measure(sys.executable, "-m", "benchmarks.settlement", "--timed-steps", folder)
            store = Store(folder)
            verify(store, rights, pl.read_csv(out / "settlements.csv"))
            verify(store, rights, store.read_all("settlements"))
            require(store.read_all("shortfall_causes").height, "there was a shortfall to attribute")
            require(store.read_all("ledger")["amount"].sum() == 0, "the ledger balances")
            print(f"{count:,} rights, ftr settle: {single}")
            print(f"{count:,} rights, the pipeline's rent and settlement: {steps}", flush=True)


if __name__ == "__main__":
    main()
