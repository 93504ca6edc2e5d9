"""`ftr settle` on a month of nodal prices in PJM's layout: python -m benchmarks.settle"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import ftr, require

HOURS = 743  # March 2025 in New York
START = np.datetime64("2025-03-01T05", "us")
STAMP = "%-m/%-d/%Y %-I:%M:%S %p"


def write_prices(folder: Path, cents: np.ndarray, daily: bool) -> Path:
    """All fourteen columns, as PJM publishes them."""
    folder.mkdir()
    node = np.arange(cents.shape[1])
    for day in range(0, HOURS, 24):
        hour = np.arange(day, min(day + 24, HOURS))
        times = pl.Series(START + hour * np.timedelta64(1, "h")).dt.replace_time_zone("UTC")
        stamps = pl.DataFrame(
            {
                "datetime_beginning_utc": times.dt.strftime(STAMP),
                "datetime_beginning_ept": times.dt.convert_time_zone("America/New_York").dt.strftime(STAMP),
            }
        )
        nodes = pl.DataFrame({"pnode_id": 5_000_000 + node, "pnode_name": [f"STATION{n // 3}" for n in node]})
        congestion = pl.lit(pl.Series(cents[hour].ravel() / 100))
        rows = stamps.join(nodes, how="cross", maintain_order="left_right").with_columns(
            **{name: pl.lit(text) for name, text in (("voltage", "138 KV"), ("equipment", "T1"))},
            type=pl.lit("LOAD"),
            zone=pl.lit("COMED"),
            system_energy_price_da=31.25,
            total_lmp_da=congestion + 31.5,
            congestion_price_da=congestion,
            marginal_loss_price_da=0.25,
            row_is_current=pl.lit("True"),
            version_nbr=1,
        )
        with (folder / f"{day if daily else 0}.csv").open("ab") as file:
            rows.write_csv(file, include_header=daily or not day, float_precision=6, line_terminator="\r\n")
    return folder


def expected_cents(rights: pl.DataFrame, cents: np.ndarray) -> np.ndarray:
    """In whole numbers, hour by hour, without the calendars of the project."""
    local = pl.Series(START + np.arange(HOURS) * np.timedelta64(1, "h")).dt.replace_time_zone("UTC")
    local = local.dt.convert_time_zone("America/New_York")
    peak = ((local.dt.weekday() <= 5) & local.dt.hour().is_between(7, 22)).to_numpy()
    source, sink = (rights[end].to_numpy() - 5_000_000 for end in ("source", "sink"))
    is_option, tou = (rights["kind"] == "option").to_numpy(), rights["tou"].to_numpy().astype(str)
    covers = {True: tou != "offpeak", False: tou != "peak"}
    total = np.zeros(rights.height, dtype=np.int64)
    for price, is_peak in zip(cents, peak, strict=True):
        spread = price[sink] - price[source]
        total += np.where(is_option, spread.clip(0), spread) * covers[is_peak]
    tenths = total * np.round(10 * rights["mw"].to_numpy()).astype(np.int64)
    return np.sign(tenths) * ((np.abs(tenths) + 5) // 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rights", type=int, default=100_000)
    parser.add_argument("--nodes", type=int, default=13_500)
    parser.add_argument("--daily", action="store_true", help="a file a day, not one for the month")
    options = parser.parse_args()
    random, count = np.random.default_rng(1), options.rights
    cents = random.integers(-5000, 5000, (HOURS, options.nodes), dtype=np.int32)
    source = random.integers(0, options.nodes, count)
    rights = pl.DataFrame(
        {
            "id": [f"R{number:07}" for number in range(count)],
            "participant": [f"T{number}" for number in random.integers(0, 300, count)],
            "kind": random.choice(["obligation", "option"], count, p=[0.7, 0.3]),
            "source": 5_000_000 + source,
            "sink": 5_000_000 + (source + random.integers(1, options.nodes, count)) % options.nodes,
            "mw": random.integers(1, 500, count) / 10,
            "tou": random.choice(["all", "peak", "offpeak"], count),
            "price": random.normal(0, 2, count).round(2),
        }
    ).with_columns(first_month=pl.lit("2025-03"), last_month=pl.lit("2025-03"))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rights.write_csv(folder / "rights.csv")
        prices = write_prices(folder / "prices", cents, options.daily)
        size_gb = sum(path.stat().st_size for path in prices.iterdir()) / 1e9
        measured = ftr("settle", folder / "rights.csv", prices, "--out", folder / "out")
        settled = pl.read_csv(folder / "out" / "settlements.csv")
    require(settled["right_id"].equals(rights["id"]), "every right is settled")
    found = np.round(100 * settled["target"].to_numpy())
    require(np.array_equal(found, expected_cents(rights, cents)), "every target is right to the cent")
    print(f"{count:,} rights, {cents.size:,} prices in {size_gb:.2f} GB of CSV: {measured}")


if __name__ == "__main__":
    main()
