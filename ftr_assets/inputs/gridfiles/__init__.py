"""Grids in the formats of other programs, restated as the tables of a market folder."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs.gridfiles.ac_tables import with_ac_columns
from ftr_assets.inputs.gridfiles.matpower import read_contab, read_matpower
from ftr_assets.inputs.gridfiles.model import GridFile, dc_tables
from ftr_assets.inputs.gridfiles.psse import read_raw
from ftr_assets.inputs.gridfiles.psse_lists import Lists
from ftr_assets.inputs.problems import Problems, counted
from ftr_assets.inputs.settings.grid import GridSettings
from ftr_assets.inputs.table import Named

LIST_SUFFIXES = (".m", ".con")


@dataclass(frozen=True)
class Imported:
    grid: GridFile
    tables: dict[str, Named]
    subsystems: Path | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def own_contingencies(self) -> Path | None:
        return _beside([self.grid.path], ".con") if _is_raw(self.grid.path) else None

    @property
    def held_shifters(self) -> list[str]:
        """A note, if the file has phase shifters with a range."""
        count = self.grid.live(self.grid.branches)["min_shift_deg"].count()
        held = f"Held at the present angle: {counted(count, 'phase shifter')} with a range."
        return [f'{held} The setting grid.controls = "all" frees such shifters.'] * bool(count)


def import_grid(path: Path, settings: GridSettings, folder: Path, ac: bool = False) -> Imported:
    """A RAW file takes the .mon and .sub files of its own name, unless the settings name others."""
    if path.suffix.lower() not in (".m", ".raw"):
        raise InputError.at(path, "is neither a folder of tables, a MATPOWER .m case nor a PSS/E .raw file")
    grid, problems = read_raw(path, ac) if _is_raw(path) else read_matpower(path, ac), Problems()
    subsystems = folder / settings.subsystems if settings.subsystems else None
    monitored = _beside([path], ".mon") if _is_raw(path) else None
    if settings.monitored:
        monitored = None if settings.monitored.lower() == "all" else folder / settings.monitored
    if monitored:
        grid = _lists(grid, monitored, subsystems, problems).monitored(monitored)
        problems.stop_if_any()
    frames, notes = dc_tables(grid, None if ac else settings.angle_limits)
    frames = with_ac_columns(grid, frames) if ac else frames
    tables = {
        name: _named(monitored if monitored and name == "interfaces" else path, frame)
        for name, frame in frames.items()
    }
    return Imported(grid, tables, subsystems, [*grid.notes, *notes])


def import_contingencies(
    path: Path, imported: Imported | None, problems: Problems
) -> tuple[Named, list[str]]:
    """A MATPOWER change table or a PSS/E .con file, as a contingencies table; and what is skipped."""
    grid = imported.grid if imported else None
    if path.suffix.lower() == ".m":
        outages, notes = read_contab(path, problems)
    else:
        outages, notes = _lists(
            grid, path, imported.subsystems if imported else None, problems
        ).contingencies(path)
    if grid is not None:
        dead = set(grid.branches["branch"]) - set(grid.live(grid.branches)["branch"])
        live = outages.filter(~pl.col("branch").is_in(list(dead)))
        if count := outages.height - live.height:
            notes.append(
                f"Skipped in {path.name}: {counted(count, 'outage')} of what is already out of service."
            )
        outages = live
    total = counted(outages["contingency"].n_unique(), "contingency", "contingencies")
    return _named(path, outages), [f"{path.name} gives {total}.", *notes]


def _lists(grid: GridFile | None, path: Path, subsystems: Path | None, problems: Problems) -> Lists:
    if grid is None or not _is_raw(grid.path):
        raise InputError.at(path, "names branches by their circuit, so it needs a grid in a PSS/E .raw file")
    return Lists(grid, subsystems or _beside([path, grid.path], ".sub"), problems)


def _named(path: Path, frame: pl.DataFrame) -> Named:
    return Named(str(path), frame.drop("row"), frame["row"])


def _is_raw(path: Path) -> bool:
    return path.suffix.lower() == ".raw"


def _beside(paths: Sequence[Path], suffix: str) -> Path | None:
    spellings = (path.with_suffix(each) for path in paths for each in (suffix, suffix.upper()))
    return next((path for path in spellings if path.is_file()), None)
