"""Valuation and switching on RTS-GMLC under full N-1, with the rights of its annual allocation held.

python -m benchmarks.studies [valuation] [switching]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl

import ftr_assets
from benchmarks.harness import ftr, require

_TARGET_SECONDS = 60
_DAY = "2020-07-15"


def _write_case(folder: Path) -> Path:
    case = folder / "case"
    ftr("init", case, "--example", "rts-gmlc")
    nominations = case / "nominations" / "2020.csv"
    awarded = ftr_assets.allocate(case, nominations, capacity=0.75)["allocations"].select("id", "mw")
    asked = pl.read_csv(nominations, infer_schema=False).drop("mw")
    asked.join(awarded, on="id").write_csv(case / "holdings.csv")
    return case


def _study(title: str, name: str, case: Path, *options: object) -> tuple[str, Path]:
    """The line to print once the tables are verified, and their folder."""
    out = case.parent / "out"
    measured = ftr("study", name, case, *options, "--out", out)
    return f"{title}: {measured}" + f", over the {_TARGET_SECONDS} s" * (
        measured.seconds > _TARGET_SECONDS
    ), out


def _plain_dispatch(case: Path, when: str, out: list[str]) -> dict[str, pl.DataFrame]:
    """Of a copy that has only those hours, and those branches out: none of the studies' code."""
    copy = Path(shutil.copytree(case, case.parent / "copy", dirs_exist_ok=True))
    profiles = pl.read_csv(case / "profiles.csv", infer_schema=False)
    profiles.filter(pl.col("time").str.starts_with(when)).write_csv(copy / "profiles.csv")
    rows = "".join(f"{name},2020-01-01T00:00,2021-01-01T00:00,,\n" for name in out)
    (copy / "outages.csv").write_text((case / "outages.csv").read_text() + rows)
    return ftr_assets.dispatch(copy)


def valuation(case: Path) -> None:
    line, out = _study("valuation, the year by default", "valuation", case)
    totals, holders = pl.read_csv(out / "scenario_totals.csv"), pl.read_csv(out / "portfolio_values.csv")
    expected = 8784 * totals["probability"].dot(totals["target"])
    require(abs(holders["mean"].sum() / expected - 1) < 1e-9, "the portfolios add up to the targets")
    require(totals.filter(scenario="no outage")["surplus"].item() >= 0, "feasible rights are funded")
    print(f"{line}; {totals.height} scenarios", flush=True)

    branches = pl.read_csv(case / "branches.csv").select("branch", scenario="branch")
    branches.write_csv(scenarios := case.parent / "every outage.csv")
    title = f"valuation, {branches.height} outages over a day"
    line, out = _study(title, "valuation", case, "--scenarios", scenarios, "--period", _DAY)
    path = pl.read_csv(out / "path_values.csv", infer_schema_length=None).sort("worst").row(0, named=True)
    prices = _plain_dispatch(case, _DAY, [path["worst_scenario"]])["prices"]
    source, sink = (
        prices.filter(node=path[end])["congestion"].to_numpy().mean() for end in ("source", "sink")
    )
    require(abs(sink - source - path["worst"]) < 1e-5, "the worst payout is that of a plain dispatch")
    print(line, flush=True)


def switching(case: Path) -> None:
    line, out = _study("switching, the year by default", "switching", case)
    table = pl.read_csv(out / "switching.csv")
    require(table["saving"][1] > 0, "an opening lowers the cost")
    require(table.filter("feasible")["surplus"].ge(-1e-3).all(), "feasible rights are funded")
    print(f"{line}; {table.height - 1} candidates", flush=True)

    hour = f"{_DAY}T17:00"
    line, out = _study("switching, one hour", "switching", case, "--period", hour)
    table = pl.read_csv(out / "switching.csv")
    require(table.height > 120, "every branch that is not radial is tried")
    for opened, cost in table[[0, 1, -1]]["opened", "cost"].rows():
        plain = _plain_dispatch(case, hour, opened.split(" + ") if opened else [])["hours"]["cost"].item()
        require(abs(plain - cost) < 1e-3, "the cost is that of a plain dispatch")
    print(f"{line}; {table.height - 1} candidates", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        written = _write_case(Path(scratch))
        for each in sys.argv[1:] or ("valuation", "switching"):
            {"valuation": valuation, "switching": switching}[each](written)
