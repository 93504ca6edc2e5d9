"""The report of a 2,000-bus year: the time to write it, its size, and the time to open it.

python -m benchmarks.report [FOLDER]

Running the year takes most of the time. With FOLDER it is kept there for the next call.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from benchmarks.cases import Bidders, write_texas_hours
from benchmarks.harness import ftr, require


def write_market(folder: Path) -> None:
    """No coordinates, 500 participants, 29,000 bids, and a day's outage of a large line in each month."""
    case = write_texas_hours(folder, 8784)
    bidders, months = Bidders(case), [f"2016-{month:02d}" for month in range(1, 13)]
    (folder / "bids").mkdir()
    for event, count in {"2016": 5000, **dict.fromkeys(months, 2000)}.items():
        names = np.char.mod("Trader %03d", bidders.random.integers(500, size=count))
        bidders.paths(count).with_columns(participant=names).write_csv(folder / "bids" / f"{event}.csv")
    largest = case.grid.tables["branches"].sort("limit_mw", "branch").tail(300)["branch"]
    outages = {
        "branch": bidders.random.choice(largest, len(months), replace=False),
        "start": [f"{month}-10T00:00" for month in months],
        "end": [f"{month}-11T00:00" for month in months],
        "planned": [False] * len(months),
    }
    pl.DataFrame(outages).write_csv(folder / "outages.csv")
    (folder / "market.toml").write_text('first_month = "2016-01"\nmonths = 12\n')


def open_in_browser(page_file: Path) -> tuple[float, float]:
    """The seconds until the text shows and until every plot is drawn."""
    from tests.report.browser import opened

    with opened(page_file) as page:
        painted = page.evaluate("performance.getEntriesByName('first-contentful-paint')[0].startTime")
        drawn = page.evaluate("performance.getEntriesByName('drawn')[0].startTime")
        require(
            page.locator(".plot").count() == page.locator(".js-plotly-plot").count() > 5, "plots are drawn"
        )
        return painted / 1000, drawn / 1000


def run(folder: Path) -> None:
    if not (folder / "market.toml").exists():
        write_market(folder)
    ftr("run", folder)
    written, page_file = ftr("report", folder), folder / "report.html"
    content = page_file.read_text(encoding="utf-8")
    with duckdb.connect(str(folder / "store" / "market.duckdb"), read_only=True) as connection:
        amounts = connection.sql(
            "SELECT rent FROM funding UNION ALL SELECT sum(target) FROM funding "
            "UNION ALL SELECT abs(profit) FROM profit_by_participant"
        ).fetchall()
    require(len(amounts) > 500, "every month and participant has results")
    require(all(f"{amount:,.2f}<" in content for (amount,) in amounts), "the page agrees with the tables")
    print(f"ftr report: {written}\n  the page: {page_file.stat().st_size / 1e6:.1f} MB", flush=True)
    if shutil.which("chromium"):
        painted, drawn = open_in_browser(page_file)
        print(f"  in Chromium: text after {painted:.1f} s, every plot after {drawn:.1f} s")
    else:
        print("  not opened: chromium is not on the PATH")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(sys.argv[1] if sys.argv[1:] else scratch))
