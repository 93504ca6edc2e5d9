"""A year through the whole pipeline.

python -m benchmarks.market_year [demo] [texas]
"""

import sys
import tempfile
from pathlib import Path

import duckdb
import polars as pl

from benchmarks.cases import Bidders, write_texas_hours
from benchmarks.harness import Measured, ftr, require


def _report(name: str, folder: Path, measured: Measured) -> pl.DataFrame:
    with duckdb.connect(str(folder / "store" / "market.duckdb"), read_only=True) as connection:
        funding = connection.sql("FROM funding ORDER BY month").pl()
        require(
            connection.sql("SELECT count(*) FROM hours").fetchall() == [(8784,)], "every hour is dispatched"
        )
    require(funding.height == 12, "twelve months are settled")
    again = ftr("run", folder)
    require("nothing to recompute" in again.output, "a second run recomputes nothing")
    audit = ftr("audit", folder)
    print(f"{name}: {measured}\n  a second run: {again}\n  ftr audit: {audit}", flush=True)
    return funding


def demo(folder: Path) -> None:
    funding = _report("demo", folder, ftr("demo", folder))
    require(
        funding["unpaid_balance"].max() > 0 and funding["made_up"].sum() > 0,
        "a shortfall is carried and made up",
    )


def texas(folder: Path) -> None:
    """An annual auction of 5,000 bids and monthly ones of 2,000."""
    bidders = Bidders(write_texas_hours(folder, 8784))
    (folder / "bids").mkdir()
    for event, count in {"2016": 5000, **{f"2016-{month:02d}": 2000 for month in range(1, 13)}}.items():
        bidders.paths(count).write_csv(folder / "bids" / f"{event}.csv")
    (folder / "market.toml").write_text('first_month = "2016-01"\nmonths = 12\n')
    _report("texas", folder, ftr("run", folder))


if __name__ == "__main__":
    for each in sys.argv[1:] or ("demo", "texas"):
        with tempfile.TemporaryDirectory() as scratch:
            {"demo": demo, "texas": texas}[each](Path(scratch))
