"""The tables that describe the grid, checked and turned into a `Network`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.grid import graph
from ftr_assets.grid.network import Network, positions
from ftr_assets.grid.shifters import with_shifters
from ftr_assets.inputs.ac import AC_COLUMNS, check_ac, check_range, range_of
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Column, Source, needed, read_table

_ENDS = (
    needed("from_bus", meaning="Bus that forward flow leaves"),
    needed("to_bus", meaning="Bus that it reaches"),
)
_LIMITS = (
    Column("limit_mw", "limit", required=True, least=0, meaning="Normal rating; blank is no limit"),
    Column("emergency_mw", "limit", least=0, meaning="Rating after a contingency; blank is `limit_mw`"),
    Column("reverse_mw", "limit", least=0, meaning="Rating against the forward flow; blank is `limit_mw`"),
)
GRID_TABLES = {
    "branches": (
        needed("branch", meaning="Name of the line or transformer"),
        *_ENDS,
        needed("x", "number", meaning="Reactance, per unit on 100 MVA; with 0 the ends share one angle"),
        *_LIMITS,
        Column("r", "number", default=0.0, meaning="Resistance, per unit on 100 MVA"),
        Column("tap", "number", default=1.0, least=0, meaning="Turns ratio; 0 is read as 1"),
        Column("shift_deg", "number", default=0.0, meaning="Phase shift, degrees"),
        Column("min_shift_deg", "number", meaning="Lowest setting of a phase shifter; blank is `shift_deg`"),
        Column("max_shift_deg", "number", meaning="Highest setting of a phase shifter; blank is `shift_deg`"),
        Column("owner", meaning="Transmission owner"),
        Column(
            "reactive_factor",
            "number",
            default=1.0,
            least=0,
            meaning="Share of its ratings that rights may use",
        ),
    ),
    "buses": (
        needed("bus", meaning="Name of the bus"),
        Column("zone", meaning="Zone, for access charges"),
        Column("lat", "number", meaning="Latitude, degrees"),
        Column("lon", "number", meaning="Longitude, degrees"),
    ),
    "contingencies": (
        needed("contingency", meaning="Name; rows that share one go out together"),
        needed("branch", meaning="Branch that is lost"),
    ),
    "interfaces": (
        needed("interface", meaning="Name; it has a row for each branch"),
        needed("branch", meaning="Branch whose flow counts"),
        needed("weight", "number", meaning="Factor on that branch's forward flow"),
        *_LIMITS,
    ),
    "links": (needed("link", meaning="Name of the link"), *_ENDS, _LIMITS[0], _LIMITS[2]),
    "hubs": (
        needed("hub", meaning="Name; it has a row for each bus"),
        needed("bus", meaning="Bus in the hub"),
        needed("weight", "number", least=0, meaning="Its weight; a hub's are scaled to sum to 1"),
    ),
}


@dataclass(frozen=True)
class GridTables:
    """The tables as read. Other inputs are checked against their names, even if they have faults."""

    tables: dict[str, pl.DataFrame]
    buses: tuple[str, ...]
    contingencies: pl.DataFrame  # those that apply

    def names(self, table: str, column: str) -> tuple[str, ...]:
        return _distinct(self.tables[table][column])

    @property
    def nodes(self) -> tuple[str, ...]:
        return self.buses + self.names("hubs", "hub")

    @property
    def flowgate_elements(self) -> tuple[str, ...]:
        return self.names("branches", "branch") + self.names("interfaces", "interface")


def read_grid(
    sources: Mapping[str, Source],
    contingencies: str,
    problems: Problems,
    ac: bool = False,
    frozen: bool = False,
) -> GridTables:
    """`contingencies` is `n-1`, `none`, or `file` for the table of that name.

    `ac` reads the columns of the AC model too. `frozen` blanks the ranges of the controls.
    """
    tables = {
        name: read_table(sources.get(name), columns + AC_COLUMNS.get(name, ()) * ac, problems)
        for name, columns in GRID_TABLES.items()
    }
    for name in ("branches", "buses") if frozen else ():
        ranges = [each for each in tables[name].columns if each[4:] in ("shift_deg", "tap", "shunt_mvar")]
        tables[name] = tables[name].with_columns(pl.lit(None, pl.Float64).alias(each) for each in ranges)
    branches, links, hubs = tables["branches"], tables["links"], tables["hubs"]
    branch_names = _distinct(branches["branch"])
    ends = pl.concat([table[end] for table in (branches, links) for end in ("from_bus", "to_bus")])
    buses = _distinct(tables["buses"]["bus"] if tables["buses"].height else ends)
    if not buses:
        if not problems:
            problems.add(sources["branches"], None, "has no branches")
        problems.stop_if_any()  # without a grid every name elsewhere would be reported too

    problems.repeated(tables["buses"], "bus")
    for table, name in ((branches, "branch"), (links, "link")):
        problems.repeated(table, name)
        problems.unknown(table, "from_bus", buses, "in the buses table")
        problems.unknown(table, "to_bus", buses, "in the buses table")
        problems.flag(table, pl.col("from_bus") == pl.col("to_bus"), "both ends are at bus '{to_bus}'")
    problems.flag(
        branches, pl.col("reactive_factor") > 1, "reactive_factor is {reactive_factor}, but must be at most 1"
    )
    check_range(branches, "shift_deg", pl.col("shift_deg"), problems)
    if ac:
        check_ac(branches, tables["buses"], problems)

    problems.repeated(tables["interfaces"], "interface", "branch")
    tables["interfaces"] = problems.disagreeing(
        tables["interfaces"], "interface", *(each.name for each in _LIMITS)
    )
    problems.flag(
        tables["interfaces"], pl.col("interface").is_in(branch_names), "'{interface}' is also a branch"
    )
    taken = branch_names + _distinct(tables["interfaces"]["interface"])
    problems.flag(links, pl.col("link").is_in(taken), "'{link}' is also a branch or an interface")
    if branches.height:
        for name in ("interfaces", "contingencies"):
            problems.unknown(tables[name], "branch", branch_names, "a branch")

    problems.repeated(hubs, "hub", "bus")
    problems.unknown(hubs, "bus", buses, "a bus")
    problems.flag(hubs, pl.col("hub").is_in(buses), "hub '{hub}' has the name of a bus")
    problems.flag(hubs, pl.col("weight").max().over("hub") == 0, "the weights of hub '{hub}' are all zero")

    listed = tables["contingencies"].select("contingency", "branch")
    applied = {
        "n-1": branches.select(contingency="branch", branch="branch"),
        "none": listed.clear(),
        "file": listed,
    }
    return GridTables(tables, buses, applied[contingencies].drop_nulls().unique())


def build_network(grid: GridTables, reference_bus: str | None, reactive_factor: float) -> Network:
    """From tables without faults. Everything is sorted by name, so the order of rows changes nothing."""
    buses, tables = grid.buses, grid.tables
    branches, links = tables["branches"].sort("branch"), tables["links"].sort("link")
    branch_names = tuple(branches["branch"])
    interface_names, hub_names = grid.names("interfaces", "interface"), grid.names("hubs", "hub")
    contingency_names = _distinct(grid.contingencies["contingency"])
    interfaces = tables["interfaces"].unique("interface").sort("interface")
    hubs = (
        tables["hubs"].sort("hub", "bus").with_columns(pl.col("weight") / pl.col("weight").sum().over("hub"))
    )
    ends = _ends(branches, buses)
    if reference_bus is None:
        island = graph.islands(len(buses), ends)
        reference_bus = buses[int(np.argmax(island == np.bincount(island).argmax()))]
    rated = [branches, interfaces, links.with_columns(emergency_mw=pl.lit(None, pl.Float64))]
    own_factor = np.concatenate([branches["reactive_factor"].to_numpy(), np.ones(interfaces.height)])
    network = Network(
        buses=buses,
        reference_bus=buses.index(reference_bus),
        branches=branch_names,
        branch_ends=ends,
        reactance_pu=(branches["x"] * branches["tap"].replace(0, 1)).to_numpy(),
        resistance_pu=branches["r"].to_numpy(),
        shift_rad=np.radians(branches["shift_deg"].to_numpy()),
        shift_range_rad=np.radians(range_of(branches, "shift_deg", pl.col("shift_deg"))),
        owners=tuple(branches["owner"]),
        interfaces=interface_names,
        interface_weights=_matrix(tables["interfaces"], "interface", interface_names, "branch", branch_names),
        links=tuple(links["link"]),
        link_ends=_ends(links, buses),
        limits_mw=np.concatenate([_limits(table) for table in rated], axis=1),
        reactive_factor=np.concatenate([reactive_factor * own_factor, np.ones(links.height)]),
        hubs=hub_names,
        hub_weights=_matrix(hubs, "hub", hub_names, "bus", buses),
        contingencies=contingency_names,
        contingency_branches=_matrix(
            grid.contingencies.with_columns(weight=1.0),
            "contingency",
            contingency_names,
            "branch",
            branch_names,
        ),
    )
    return with_shifters(network)


def _limits(table: pl.DataFrame) -> Floats:
    forward = pl.col("limit_mw").fill_null(np.inf)
    emergency, reverse = pl.col("emergency_mw").fill_null(forward), pl.col("reverse_mw").fill_null(forward)
    # After a contingency the reverse limit grows in the forward one's ratio, where there is such a ratio.
    has_ratio = forward.is_finite() & (forward > 0)
    grown = pl.when(has_ratio).then(reverse * (emergency / forward)).otherwise(reverse).fill_nan(np.inf)
    reverse_emergency = pl.when(pl.col("reverse_mw").is_null()).then(emergency).otherwise(grown)
    limits = table.select(a=forward, b=reverse, c=emergency, d=reverse_emergency).to_numpy()
    return limits.reshape(-1, 2, 2).transpose(1, 0, 2)


def _distinct(names: pl.Series) -> tuple[str, ...]:
    return tuple(names.drop_nulls().unique().sort())


def _ends(table: pl.DataFrame, buses: tuple[str, ...]) -> Ints:
    return np.column_stack([positions(table["from_bus"], buses), positions(table["to_bus"], buses)])


def _matrix(
    table: pl.DataFrame, row: str, rows: tuple[str, ...], column: str, columns: tuple[str, ...]
) -> sp.csr_array:
    cells = positions(table[row], rows), positions(table[column], columns)
    return sp.csr_array((table["weight"].to_numpy(), cells), shape=(len(rows), len(columns)))
