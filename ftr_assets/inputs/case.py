"""A case: a grid with its settings, offers, loads and outages, from a folder, a grid file or frames."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.arrays import Times
from ftr_assets.clearing.day_ahead import DayAhead
from ftr_assets.errors import InputError
from ftr_assets.grid.models import NETWORK_MODELS
from ftr_assets.grid.network import Network
from ftr_assets.grid.states import GridState, planned
from ftr_assets.inputs.ac import AC_COLUMNS, build_ac, model_notes
from ftr_assets.inputs.grid import GRID_TABLES, GridTables, build_network, read_grid
from ftr_assets.inputs.gridfiles import LIST_SUFFIXES, Imported, import_contingencies, import_grid
from ftr_assets.inputs.operations import OPERATION_TABLES, Operations, read_operations
from ftr_assets.inputs.problems import Problems, counted, listed, suggestion
from ftr_assets.inputs.rights import Vocabulary, check_participants
from ftr_assets.inputs.settings import Settings, read_settings
from ftr_assets.inputs.sheets import READABLE, SUFFIXES
from ftr_assets.inputs.table import Column, Named, Source, needed, read_table
from ftr_assets.rights.calendar import Calendar

SETTINGS_FILE = "market.toml"
PARTICIPANTS = (
    needed("participant", meaning="Name of the participant"),
    Column("role", "word", meaning="`owner` marks a transmission owner; any other word is a label"),
    Column("credit_limit", "limit", least=0, meaning="Cap on the bid value of its awards in one auction"),
)
TABLE_NAMES = (*GRID_TABLES, *OPERATION_TABLES, "participants", "holdings")
_OWNER_ROLES = ["owner", "transmission_owner"]

CaseLike = str | Path | Mapping[str, pl.DataFrame]
TableLike = str | Path | pl.DataFrame


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    settings: Settings
    calendar: Calendar
    sources: dict[str, Source]
    grid: GridTables
    reference_bus: str | None
    operations: Operations
    participants: pl.DataFrame
    imported: Imported | None = None  # the grid file, if the grid came from one
    notes: tuple[str, ...] = ()  # what the files hold that is left out

    @cached_property
    def network(self) -> Network:
        """Only for a case without problems."""
        network = build_network(self.grid, self.reference_bus, self.settings.capacity.reactive_factor)
        if self.settings.dispatch.network != "ac":
            return network
        tables = self.grid.tables
        return replace(
            network, ac=build_ac(network, tables["branches"], tables["buses"], self.operations.loads)
        )

    @cached_property
    def vocabulary(self) -> Vocabulary:
        roles = self.participants.drop_nulls("role")
        by_role = set(roles.filter(pl.col("role").is_in(_OWNER_ROLES))["participant"].drop_nulls())
        by_branch = set(self.grid.names("branches", "owner")) - set(roles["participant"])
        contingencies = self.grid.contingencies["contingency"].unique().to_list()
        return Vocabulary(
            self.grid.nodes,
            self.grid.flowgate_elements,
            contingencies,
            self.calendar,
            sorted(by_role | by_branch),
        )

    @property
    def credit_limits(self) -> dict[str, float]:
        return dict(
            self.participants.drop_nulls("credit_limit")
            .sort("participant")
            .select("participant", "credit_limit")
            .iter_rows()
        )

    @property
    def omissions(self) -> list[str]:
        """The notes, likely slips and skipped contingencies. Only for a case without problems."""
        splitting = GridState.of(self.network).contingencies.splitting
        names = [name for name, splits in zip(self.network.contingencies, splitting, strict=True) if splits]
        count = counted(len(names), "contingency", "contingencies")
        skipped = f"Skipped {count} that would split the grid: {', '.join(names)}."
        lacking = model_notes(self.settings.dispatch.network, self.network, self.grid.tables["buses"])
        return [*self.notes, *self._stray_buses(), *lacking, *[skipped] * bool(names)]

    def _stray_buses(self) -> list[str]:
        """A footer or a total under the buses table reads as a bus, and this is its only trace."""
        network = self.network
        alone = np.setdiff1d(
            np.arange(len(network.buses)), [*network.branch_ends.flat, *network.link_ends.flat]
        )
        names = listed([f"'{network.buses[at]}'" for at in alone])
        note = f"No branch or link reaches {counted(len(alone), 'bus', 'buses')}: {names}."
        return [note] * bool(len(alone) and len(network.buses) > 1)

    @property
    def planned_outages(self) -> pl.DataFrame:
        return planned(self.operations.outages, self.settings.capacity.shortest_outage_hours)

    def require(self, problems: Problems, *tables: str) -> None:
        for table in tables:
            if table in self.sources:
                continue
            if self.imported is None or table != "offers":
                problems.add(self.name, None, f"has no {table} table, which the dispatch needs")
            elif self.imported.grid.cost_problems:
                problems.found += self.imported.grid.cost_problems
            else:
                cause = "holds no costs, so the dispatch needs an offers table; `ftr init --grid` writes one"
                problems.add(self.imported.grid.path, None, cause)

    def day_ahead(self, hours: Times) -> DayAhead:
        operations, prices = self.operations, self.settings.dispatch
        return DayAhead(
            self.network,
            operations.outages,
            operations.offers,
            operations.loads,
            hours,
            operations.profiles_at(hours),
            prices.overload_price,
            prices.unserved_price,
            network_model=prices.network,
        )


def read_case(
    case: CaseLike, problems: Problems, contingencies: TableLike | None = None, network: str | None = None
) -> Case:
    """Adds what is wrong to `problems`, and raises only if there is no grid to check the rest against.

    `network` takes the place of the setting `dispatch.network`.
    """
    settings, reference_bus, grid_file, imported = Settings(), None, None, None
    sources: dict[str, Source] = {}
    name, folder = ("case", Path()) if isinstance(case, Mapping) else (str(case), Path(case))
    if isinstance(case, Mapping):
        sources = {table: Named(table, frame) for table, frame in case.items()}
        for table in sorted(set(case) - set(TABLE_NAMES)):
            problems.add(name, None, f"the table '{table}' is unknown{suggestion(table, TABLE_NAMES)}")
    elif folder.is_dir():
        if (folder / SETTINGS_FILE).exists():
            with problems.collecting():
                settings, faults = read_settings(folder / SETTINGS_FILE)
                problems.found += faults
        sources = dict(tables_in(folder, problems, TABLE_NAMES))
        grid_file = folder / settings.grid.file if settings.grid.file else None
        if grid_file and "branches" in sources:
            problems.add(
                sources["branches"], None, f"describes the grid, and so does grid.file in {SETTINGS_FILE}"
            )
    elif not folder.exists():
        raise InputError.at(name, "does not exist")
    else:
        grid_file = folder
    if network in NETWORK_MODELS:
        chosen = settings.dispatch.model_copy(update={"network": network})
        settings = settings.model_copy(update={"dispatch": chosen})
    elif network is not None:
        problems.add("network", None, f"'{network}' is not one of {', '.join(NETWORK_MODELS)}")
    ac = settings.dispatch.network == "ac"

    if grid_file is not None:
        with problems.collecting():
            imported = import_grid(grid_file, settings.grid, folder, ac)
            sources, reference_bus = {**imported.tables, **sources}, imported.grid.reference_bus
    elif "branches" not in sources:
        problems.add(name, None, f"has no branches table, and no grid.file in {SETTINGS_FILE}")
    if "branches" not in sources:
        problems.stop_if_any()

    notes = list(imported.notes) if imported else []
    if imported and (listed := imported.own_contingencies):
        sources.setdefault("contingencies", listed)
    choice = _choose_contingencies(contingencies, settings, folder, sources)
    outages = sources.get("contingencies")
    if isinstance(outages, Path) and outages.suffix.lower() in LIST_SUFFIXES:
        del sources["contingencies"]
        if choice == "file":
            with problems.collecting():
                sources["contingencies"], skipped = import_contingencies(outages, imported, problems)
                notes += skipped
    controls = settings.grid.controls or ("ac" if imported else "all")
    frozen = controls == "none" or (controls == "ac" and not ac)
    grid, calendar = read_grid(sources, choice, problems, ac, frozen), settings.build_calendar()
    if imported and ac and sources["buses"] is not imported.tables["buses"]:
        grid.tables["buses"] = _with_ac_data(grid.tables["buses"], imported.tables["buses"].frame, frozen)
    if imported and not ac and settings.grid.controls is None:
        notes += imported.held_shifters
    reference_bus = settings.grid.reference_bus or reference_bus
    if reference_bus is not None and reference_bus not in grid.buses:
        problems.add(folder / SETTINGS_FILE, None, f"grid.reference_bus '{reference_bus}' is not a bus")
    operations = read_operations(sources, grid, calendar.timezone, problems, ac)
    participants = read_table(sources.get("participants"), PARTICIPANTS, problems)
    problems.repeated(participants, "participant")
    check_participants(
        operations.loads.with_columns(pl.col("participant").fill_null(pl.col("load"))),
        "participant",
        problems,
    )
    return Case(
        name,
        settings,
        calendar,
        sources,
        grid,
        reference_bus,
        operations,
        participants,
        imported,
        tuple(notes),
    )


def _with_ac_data(buses: pl.DataFrame, of_file: pl.DataFrame, frozen: bool) -> pl.DataFrame:
    """A buses table beside a grid file keeps the file's AC data, in the columns that it leaves blank."""
    blank = {each.name for each in AC_COLUMNS["buses"] if not buses[each.name].count()}
    held = {"min_shunt_mvar", "max_shunt_mvar"} if frozen else set()
    return buses.update(of_file.select("bus", *sorted(blank & set(of_file.columns) - held)), on="bus")


def source_of(table: TableLike | None, name: str) -> Source | None:
    if isinstance(table, pl.DataFrame):
        return Named(name, table)
    return None if table is None else Path(table)


def tables_in(folder: Path, problems: Problems, known: tuple[str, ...] | None = None) -> dict[str, Path]:
    """The tables in a folder by name. With `known`, other files are ignored unless they look misspelt."""
    found: dict[str, Path] = {}
    paths = sorted(path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else []
    for path in paths:
        name = path.stem.lower()
        if path.name.startswith((".", "~$")):  # hidden files, and a spreadsheet's lock files
            continue
        if path.suffix.lower() not in SUFFIXES:
            in_other_form = name.partition(".")[0] in (known or ()) and path.suffix.lower() in READABLE
            if (known is None and name[:1].isdigit()) or (in_other_form and not _has_table(paths, name)):
                problems.add(path, None, f"is not one of {', '.join(SUFFIXES)}")
        elif known is not None and name not in known:
            absent = set(known) - {each.stem.lower() for each in paths}
            if hint := suggestion(name, absent, cutoff=0.88):
                problems.add(path, None, f"is not the name of a table{hint}")
        elif name in found:
            problems.add(path, None, f"is the same table as {found[name].name}; keep one")
        else:
            found[name] = path
    return found


def _has_table(paths: list[Path], name: str) -> bool:
    return any(path.name.lower() == name.partition(".")[0] + suffix for path in paths for suffix in SUFFIXES)


def _choose_contingencies(
    given: TableLike | None, settings: Settings, folder: Path, sources: dict[str, Source]
) -> str:
    """The argument decides, else the setting, else a contingencies table, else n-1."""
    if given is None and (setting := settings.grid.contingencies) is not None:
        given = setting if setting.lower() in ("n-1", "none") else folder / setting
    if isinstance(given, str) and given.lower() in ("n-1", "none"):
        return given.lower()
    if (source := source_of(given, "contingencies")) is not None:
        sources["contingencies"] = source
    return "file" if "contingencies" in sources else "n-1"
