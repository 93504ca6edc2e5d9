"""The three-bus example with a load that can be corrected month by month, and ways to compare its books."""

from datetime import UTC, datetime

import polars as pl

from ftr_assets.inputs.examples import example_files
from ftr_assets.inputs.folder import write_folder
from ftr_assets.store.store import Store
from tests.support.build import write

# With 150 MW of load, G1 serves it all within every limit: one price everywhere, and no rent.
UNCONGESTED = 0.25
BIDS = "id,participant,source,sink,mw,price\n"


def three_bus(folder, first_month="2020-01", months=3, settings="", shares=None):
    write_folder(folder, example_files("three-bus"))
    write(folder, {"loads": "load,bus,mw,participant,profile\nCity,3,600,City Utility,city\n"})
    configure(folder, first_month, months, settings)
    set_loads(folder, shares or {})
    return folder


def bare(folder, first_month, months=None, settings=""):
    """No profile, no outage and no event's file, so that it can run at any date."""
    tables = {name: text for name, text in example_files("three-bus").items() if "/" not in name}
    write_folder(folder, {name: text for name, text in tables.items() if name != "outages.csv"})
    configure(folder, first_month, months, settings)
    return folder


def configure(folder, first_month="2020-01", months=3, settings=""):
    length = f"months = {months}\n" if months else ""
    text = f'first_month = "{first_month}"\n{length}calendar = "pjm"\n[grid]\ncontingencies = "none"\n'
    write(folder, {"market.toml": text + settings})


def loads(shares):
    """January to March 2020, with a share of the load in each month."""
    hours = pl.datetime_range(
        datetime(2020, 1, 1, 5, tzinfo=UTC), datetime(2020, 4, 1, 3, tzinfo=UTC), "1h", eager=True
    )
    months = hours.dt.convert_time_zone("America/New_York").dt.strftime("%Y-%m")
    return pl.DataFrame(
        {"time": hours.dt.strftime("%Y-%m-%dT%H:%MZ"), "city": [shares.get(month, 1.0) for month in months]}
    )


def set_loads(folder, shares):
    write(folder, {"profiles": loads(shares)})


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def rows(folder, table):
    frame = Store(folder).read_all(table)
    return sorted(frame.rows(), key=repr)


def books(folder):
    """What everyone holds, is paid and is owed, whatever revisions led there."""
    ledger = Store(folder).read_all("ledger")
    net = (
        ledger.group_by("month", "account", "kind").agg(pl.col("amount").sum()).filter(pl.col("amount") != 0)
    )
    tables = ("allocations", "awards", "holdings", "settlements", "make_ups", "funding", "year_ends")
    return {"balances": sorted(net.rows())} | {table: rows(folder, table) for table in tables}


def revisions(folder):
    return {part: len(history) for part, history in Store(folder).manifest.parts.items()}


def stray_files(folder):
    store = Store(folder)
    found = {path.relative_to(store.root).as_posix() for path in store.root.glob("tables/*/*")}
    return found ^ store.manifest.all_files()
