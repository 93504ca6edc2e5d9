"""A market folder made from a grid file."""

import json
from pathlib import Path

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs.case import SETTINGS_FILE, read_case
from ftr_assets.inputs.folder import Files
from ftr_assets.inputs.gridfiles.ac_tables import with_ac_columns
from ftr_assets.inputs.gridfiles.model import GridFile
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Named

_SETTINGS = """\
# A market on the grid of {file}.
{notes}first_month = "2020-01"  # also starts the planning year
months = 1               # leave out for a market that keeps running
calendar = "utc"         # the clock and the time-of-use classes

[grid]
{grid}
[capacity]               # the share of every limit on offer
annual = 0.75
monthly = 1.0
"""
_MADE_UP = (
    "The prices in offers.csv are made up, from 20 for the largest unit to 60 for the smallest: replace them."
)
_ALWAYS_WRITTEN = ("branches", "offers", "loads")


def market_files(path: Path, contingencies: str | None) -> tuple[Files, list[str]]:
    """The files, and notes on what the grid file holds that they do not."""
    if path.is_dir():
        raise InputError.at(path, "is a folder, not a MATPOWER .m or a PSS/E .raw file")
    problems = Problems()
    case = read_case(path, problems, contingencies)
    problems.stop_if_any()
    assert case.imported is not None
    tables = {name: source.frame for name, source in case.sources.items() if isinstance(source, Named)}
    notes, settings = list(case.notes), {"reference_bus": case.reference_bus}
    tables = with_ac_columns(case.imported.grid, tables)
    settings["controls"] = "ac" if case.imported.held_shifters else None
    if "offers" not in tables:
        tables["offers"] = _placeholder_offers(case.imported.grid)
        notes += [*map(str, case.imported.grid.cost_problems), _MADE_UP]
    if "contingencies" in case.sources and (contingencies or "").lower() not in ("n-1", "none"):
        tables["contingencies"] = case.grid.contingencies.sort(pl.all())
        settings["contingencies"] = None if case.grid.contingencies.height else "none"
    else:
        settings["contingencies"] = (contingencies or "n-1").lower()
    names = case.imported.grid.buses.select("bus", "name")
    if names["name"].count():
        tables["buses"] = tables["buses"].join(names, on="bus", maintain_order="left")

    files: dict[str, str | pl.DataFrame] = {
        f"{name}.csv": table for name, table in tables.items() if table.height or name in _ALWAYS_WRITTEN
    }
    files["bids/2020.csv"] = "id,participant,kind,source,sink,mw,price\n"
    files[SETTINGS_FILE] = _SETTINGS.format(
        file=_printable(path.name),
        notes="".join(f"# {_printable(note)}\n" for note in notes),
        grid="".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items() if value),
    )
    return files, notes


def _placeholder_offers(grid: GridFile) -> pl.DataFrame:
    units = grid.live(grid.units).filter(pl.col("max_mw") > 0)
    rank = pl.col("max_mw").rank("ordinal", descending=True) - 1
    price = 20 + 40 * rank / max(units.height - 1, 1)
    return units.select(resource="unit", bus="bus", mw="max_mw", price=price.round(4))


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
