"""The columns that only the AC model reads, checked and turned into an `AcGrid`.

The other models do not read them at all, so they cannot make a DC result stale.
"""

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.grid import graph
from ftr_assets.grid.ac.model import AcGrid
from ftr_assets.grid.network import BASE_MVA, NORMAL, Network, positions
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Column

VOLTAGE_RANGE_PU = (0.9, 1.1)
_PLACEHOLDER_MW = 9900  # files write 9900 or 9999 for no rating


def _number(name: str, meaning: str, least: float | None = None) -> Column:
    return Column(name, "number", least=least, meaning=f"AC only: {meaning}")


def _limit(name: str, meaning: str) -> Column:
    return Column(name, "limit", meaning=f"AC only: {meaning}")


AC_COLUMNS = {
    "branches": (
        _number("b", "total line charging, per unit on 100 MVA"),
        _number("min_tap", "lowest ratio of a tap changer; blank is `tap`", 0),
        _number("max_tap", "highest ratio of a tap changer; blank is `tap`", 0),
        _limit("min_angle_deg", "least angle of the from bus over the to bus; blank is no limit"),
        _limit("max_angle_deg", "most angle of the from bus over the to bus; blank is no limit"),
        _number("g_from", "shunt conductance at the from end, per unit"),
        _number("b_from", "shunt susceptance at the from end, per unit"),
        _number("g_to", "shunt conductance at the to end, per unit"),
        _number("b_to", "shunt susceptance at the to end, per unit"),
    ),
    "buses": (
        _number("min_voltage_pu", f"lowest voltage; blank is {VOLTAGE_RANGE_PU[0]}", 0),
        _number("max_voltage_pu", f"highest voltage; blank is {VOLTAGE_RANGE_PU[1]}", 0),
        _number("min_emergency_pu", "lowest voltage after a contingency; blank is `min_voltage_pu`", 0),
        _number("max_emergency_pu", "highest voltage after a contingency; blank is `max_voltage_pu`", 0),
        _number("setpoint_pu", "voltage that the bus's reactive sources hold in a power flow; blank is 1", 0),
        _limit("min_mvar", "least output of the bus's reactive sources together"),
        _limit("max_mvar", "their most output; a blank limit of a source is none"),
        _number("scheduled_mvar", "their output in a power flow, if they hold no voltage"),
        _number("scheduled_mw", "what units and DC lines inject in the case's own power flow"),
        _number("shunt_mvar", "MVAr that the bus's shunts supply at 1 per unit; negative for a reactor"),
        _number("min_shunt_mvar", "lowest setting of switched shunts; blank is `shunt_mvar`"),
        _number("max_shunt_mvar", "highest setting of switched shunts; blank is `shunt_mvar`"),
    ),
    "loads": (
        _number("mvar", "reactive demand at `mw`; it follows the MW that are served"),
        _number("shunt_mw", "the part of `mw` that a shunt draws at 1 per unit; it varies with the voltage"),
    ),
}
_TAP = pl.col("tap").replace(0, 1)
_SOURCE_COLUMNS = ("setpoint_pu", "min_mvar", "max_mvar", "scheduled_mvar")
_HAS_SOURCE = pl.any_horizontal(pl.col(_SOURCE_COLUMNS).is_not_null())
_LOWEST, _HIGHEST = (
    pl.col(f"{end}_voltage_pu").fill_null(default)
    for end, default in zip(("min", "max"), VOLTAGE_RANGE_PU, strict=True)
)


def check_range(rows: pl.DataFrame, name: str, setting: pl.Expr, problems: Problems) -> None:
    """A control's own setting lies between the columns `min_<name>` and `max_<name>`."""
    rows, own = rows.with_columns(setting.alias(name)), pl.col(name)
    problems.flag(rows, pl.col(f"min_{name}") > own, f"min_{name} {{min_{name}}} is above {name} {{{name}}}")
    problems.flag(rows, pl.col(f"max_{name}") < own, f"max_{name} {{max_{name}}} is below {name} {{{name}}}")


def range_of(rows: pl.DataFrame, name: str, setting: pl.Expr | float) -> Floats:
    """Rows x (least, most) from those columns, with `setting` for a blank."""
    return rows.select(pl.col(f"min_{name}", f"max_{name}").fill_null(setting)).to_numpy()


def check_ac(branches: pl.DataFrame, buses: pl.DataFrame, problems: Problems) -> None:
    check_range(branches, "tap", _TAP, problems)
    problems.flag(branches, pl.col("min_tap") == 0, "min_tap must be above 0")
    check_range(buses, "shunt_mvar", pl.col("shunt_mvar").fill_null(0), problems)
    buses = buses.with_columns(_LOWEST, _HIGHEST)
    for rows, name in ((branches, "angle_deg"), (buses, "voltage_pu"), (buses, "mvar")):
        cause = f"min_{name} {{min_{name}}} is above max_{name} {{max_{name}}}"
        problems.flag(rows, pl.col(f"min_{name}") > pl.col(f"max_{name}"), cause)
        problems.flag(rows, pl.col(f"min_{name}") == np.inf, f"min_{name} is inf; for no limit write -inf")
        problems.flag(rows, pl.col(f"max_{name}") == -np.inf, f"max_{name} is -inf; for no limit write inf")
    problems.flag(
        buses,
        (pl.col("min_emergency_pu") > _LOWEST) | (pl.col("max_emergency_pu") < _HIGHEST),
        "the emergency voltage limits are tighter than the normal ones",
    )
    for name in ("setpoint_pu", "max_voltage_pu"):
        cause = f"{name} is {{{name}}}, but a voltage per unit must be between 0.5 and 2"
        problems.flag(buses, ~pl.col(name).is_between(0.5, 2), cause)
    problems.flag(
        buses,
        pl.col("setpoint_pu").is_not_null() & pl.col("scheduled_mvar").is_not_null(),
        "has both setpoint_pu and scheduled_mvar; a source holds its voltage or its output",
    )


def model_notes(model: str, network: Network, buses: pl.DataFrame) -> list[str]:
    """What `model` needs and the case lacks. The columns are optional, so a misnamed one goes unnoticed."""
    notes = []
    if model != "dc" and not network.resistance_pu.any():
        notes.append("No branch has a resistance in the column r, so the branches lose nothing.")
    if model == "ac" and not buses.select(_HAS_SOURCE.any()).item():
        notes.append(
            f"No bus has any of {', '.join(_SOURCE_COLUMNS)}, so each has a reactive source without limits."
        )
    return notes + _scale_notes(network)


def _scale_notes(network: Network) -> list[str]:
    """The DC models need only the ratios of the reactances, so a folder made for them may have any scale."""
    limit_mw = network.limits_mw[NORMAL, : len(network.branches), 0]
    rated = limit_mw < _PLACEHOLDER_MW
    weak = int((np.abs(network.reactance_pu[rated]) * limit_mw[rated] >= BASE_MVA).sum())
    note = (
        f"On the AC model, {weak:,} of {rated.sum():,} rated branches reach an angle of 90 degrees within "
        "their rating. Check that x is per unit on 100 MVA."
    )
    return [note] * bool(network.ac is not None and 2 * weak > rated.sum())


def build_ac(network: Network, branches: pl.DataFrame, buses: pl.DataFrame, loads: pl.DataFrame) -> AcGrid:
    """From tables without faults."""
    branches = branches.sort("branch")
    buses = pl.DataFrame({"bus": network.buses}).join(buses, on="bus", how="left", maintain_order="left")
    loads = loads.sort("bus", "mw", "mvar", "shunt_mw")  # so that sums do not depend on the order of rows

    def values(rows: pl.DataFrame, *names: str) -> Floats:
        columns = rows.select(pl.col(*names).fill_null(0)).to_numpy()
        return columns if len(names) > 1 else columns[:, 0]

    def by_bus(name: str) -> Floats:
        totals = np.bincount(positions(loads["bus"], network.buses), values(loads, name), len(network.buses))
        return totals.astype(np.float64)

    def limits(rows: pl.DataFrame, name: str) -> Floats:
        return np.column_stack([range_of(rows, name, -np.inf)[:, 0], range_of(rows, name, np.inf)[:, 1]])

    has_source = buses.select(_HAS_SOURCE).to_series().to_numpy()
    if not has_source.any():  # no reactive data: every bus holds its voltage, as the DC model assumes
        has_source = ~has_source
    regulates = has_source & buses["scheduled_mvar"].is_null().to_numpy()
    reactance = values(branches, "x")
    # Buses that no impedance separates cannot hold different voltages.
    tied = graph.islands(buses.height, network.branch_ends[(reactance == 0) & (network.resistance_pu == 0)])
    setpoints = np.bincount(tied, regulates * buses["setpoint_pu"].fill_null(1).to_numpy())
    setpoint = (setpoints / np.bincount(tied, regulates).clip(1))[tied]
    voltages = buses.select(
        _LOWEST,
        _HIGHEST,
        pl.col("min_emergency_pu").fill_null(_LOWEST),
        pl.col("max_emergency_pu").fill_null(_HIGHEST),
    )
    return AcGrid(
        reactance_pu=reactance,
        charging_pu=values(branches, "b"),
        tap=branches.select(_TAP).to_series().to_numpy(),
        tap_range=range_of(branches, "tap", _TAP),
        end_conductance_pu=values(branches, "g_from", "g_to"),
        end_susceptance_pu=values(branches, "b_from", "b_to"),
        angle_range_rad=np.radians(limits(branches, "angle_deg")),
        shunt_mw=by_bus("shunt_mw"),
        shunt_mvar=values(buses, "shunt_mvar"),
        shunt_range_mvar=range_of(buses, "shunt_mvar", pl.col("shunt_mvar").fill_null(0)),
        voltage_range_pu=voltages.to_numpy().reshape(-1, 2, 2).transpose(1, 0, 2),
        regulates=regulates,
        setpoint_pu=np.where(regulates, setpoint, 1),
        reactive_range_mvar=np.where(has_source[:, None], limits(buses, "mvar"), 0),
        scheduled_mvar=values(buses, "scheduled_mvar"),
        scheduled_mw=values(buses, "scheduled_mw"),
        load_mw=by_bus("mw"),
        load_mvar=by_bus("mvar"),
    )
