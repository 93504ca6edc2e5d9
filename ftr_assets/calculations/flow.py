"""One AC power flow."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, chunks
from ftr_assets.calculations.common import NOTES, Tables, note_omissions
from ftr_assets.calculations.schedule import scheduled_network
from ftr_assets.grid.ac.admittance import Complexes, ac_of
from ftr_assets.grid.ac.power_flow import PowerFlow, Voltages
from ftr_assets.grid.ac.sensitivity import Quantity, sensitivities
from ftr_assets.grid.network import INTACT
from ftr_assets.grid.states import GridState
from ftr_assets.inputs.case import CaseLike, TableLike, read_case
from ftr_assets.inputs.problems import Problems
from ftr_assets.tolerances import AC_FEASIBLE_MW, tidy

_BREACHES = pl.Schema(
    dict.fromkeys(["kind", "element", "contingency"], pl.String())
    | dict.fromkeys(["limit", "value"], pl.Float64())
)


def flow(case: CaseLike, *, contingencies: TableLike = "none", reactive_limits: bool = True) -> Tables:
    """The AC power flow of a case's own schedule: `bus_flows`, `branch_flows` and `limit_breaches`.

    The first two are of the intact grid. Controls stay at their own settings. A folder with offers and no
    `scheduled_mw` takes the lossless dispatch of its first hour as its schedule.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies, "ac")
    problems.stop_if_any()
    note_omissions(inputs)
    state = GridState.of(scheduled_network(inputs))
    ac = ac_of(state.network)
    grid = PowerFlow(state.network, state.topology.in_service, reactive_limits=reactive_limits)
    if len(grid.references) > 1:
        buses = ", ".join(state.network.buses[bus] for bus in grid.references)
        NOTES.info(f"The grid has islands. Each is balanced at one of these buses: {buses}.")
    injection = ac.scheduled_mw - ac.load_mw + 1j * (ac.scheduled_mvar - ac.load_mvar)
    intact = grid.solve(injection[None], np.array([INTACT]))
    breaches, lost = [_breaches(grid, intact)], state.contingencies.applied
    for part in chunks(len(lost), len(grid.pattern.row)):
        first = np.zeros(len(lost[part]), dtype=np.int64)
        breaches.append(_breaches(grid, grid.solve(injection[None][first], lost[part], intact.take(first))))
    return {
        "bus_flows": _buses(grid, intact),
        "branch_flows": _branches(grid, grid.branch_mva(intact)[0]),
        "limit_breaches": pl.concat(breaches).sort("kind", "element", "contingency"),
    }


def _buses(grid: PowerFlow, intact: Voltages) -> pl.DataFrame:
    ac, voltage, none = grid.ac, intact.pu[0], np.zeros(intact.pu.shape)
    losses = Quantity(
        np.zeros((1, len(grid.tap), 2), dtype=complex), np.ones(none.shape, dtype=complex), none, none
    )
    supply = grid.bus_mva(intact)[0] + ac.load_mw + 1j * ac.load_mvar
    role = np.where(
        ac.regulates, np.array(["regulating", "at max_mvar", "at min_mvar"])[intact.at_limit[0]], "load"
    )
    role[grid.references] = "reference"
    return pl.DataFrame(
        {
            "bus": grid.network.buses,
            "role": role,
            "voltage_pu": np.abs(voltage).round(12),
            "angle_deg": tidy(np.angle(voltage, deg=True)),
            "supply_mw": supply.real.round(7) + 0.0,
            "supply_mvar": supply.imag.round(7) + 0.0,
            "load_mw": ac.load_mw,
            "load_mvar": ac.load_mvar,
            "loss_factor": tidy(sensitivities(grid, intact, losses).per_mw[0]),
        }
    )


def _branches(grid: PowerFlow, power: Complexes) -> pl.DataFrame:
    network = grid.network
    from_bus, to_bus = (pl.Series(network.buses).gather(end) for end in network.branch_ends.T)
    return pl.DataFrame(
        {
            "branch": pl.Series(network.branches, dtype=pl.String),
            "from_bus": from_bus,
            "to_bus": to_bus,
            "from_mw": tidy(power[:, 0].real),
            "from_mvar": tidy(power[:, 0].imag),
            "to_mw": tidy(power[:, 1].real),
            "to_mvar": tidy(power[:, 1].imag),
            "loss_mw": tidy(power.real.sum(axis=1)),
            "mva": tidy(np.abs(power).max(axis=1)),
        }
    )


def _breaches(grid: PowerFlow, solved: Voltages) -> pl.DataFrame:
    network, power, voltage = grid.network, grid.branch_mva(solved), np.abs(solved.pu)
    after, through_mw = (solved.contingency != INTACT).astype(int), power.real @ [0.5, -0.5]
    flow_mw = np.hstack([through_mw, through_mw @ network.interface_weights.T])
    ratings = network.limits_mw[after, : network.first_link]
    rating = np.where(flow_mw >= 0, ratings[:, :, 0], ratings[:, :, 1])
    loading = np.hstack([np.abs(power).max(axis=2), np.abs(flow_mw[:, len(network.branches) :])])
    least, most = np.moveaxis(grid.ac.voltage_range_pu[after], 2, 0)
    lost = pl.Series([None, *network.contingencies], dtype=pl.String).gather(solved.contingency + 1)

    def beyond(
        kind: str, names: tuple[str, ...], limit: Floats, value: Floats, excess_mw: Floats
    ) -> pl.DataFrame:
        case, at = np.nonzero(excess_mw > AC_FEASIBLE_MW)
        element = pl.Series(names, dtype=pl.String).gather(at)
        cells = [[kind] * len(at), element, lost.gather(case), limit[case, at], tidy(value[case, at])]
        return pl.DataFrame(dict(zip(_BREACHES, cells, strict=True)), _BREACHES)

    return pl.concat(
        [
            beyond("rating", network.elements, rating, loading, loading - rating),
            beyond("min_voltage", network.buses, least, voltage, 100 * (least - voltage)),
            beyond("max_voltage", network.buses, most, voltage, 100 * (voltage - most)),
        ]
    )
