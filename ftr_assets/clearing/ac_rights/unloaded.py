"""The AC grid with no rights on it. Rights carry no reactive load, so it is less loaded than any real one."""

import logging
from dataclasses import replace

import numpy as np

from ftr_assets.arrays import Floats
from ftr_assets.clearing.ac_rights.loading import AcLoading
from ftr_assets.clearing.ac_rights.survey import Survey
from ftr_assets.grid.ac.admittance import ac_of
from ftr_assets.grid.ac.gauges import Gauges
from ftr_assets.grid.ac.power_flow import DivergedError
from ftr_assets.grid.network import INTACT, NORMAL
from ftr_assets.grid.states import GridState
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import AC_FEASIBLE_MW

_NOTES = logging.getLogger("ftr.notes")
_RUNAWAY_PU = 0.05  # this far above its limit, a voltage distorts every flow around it


def gauged(state: GridState, share: float, sells_energy: bool, uses: Uses) -> tuple[Gauges, Floats]:
    """What rights are tested against in one state of the grid, and its limits.

    Sources that cannot absorb the charging of the unloaded grid lose their lower reactive limits: in
    operation, load absorbs it or capacitors are switched off.
    """
    try:
        _require_no_runaway(gauges := Gauges(state.released(share), sells_energy))
        return gauges, _limits(gauges, state, uses)
    except DivergedError:
        _NOTES.info(
            "With no load, the sources cannot absorb the grid's charging. "
            "Rights are tested without their lower reactive limits."
        )
    ac = ac_of(state.network)
    absorbing = replace(ac, reactive_range_mvar=ac.reactive_range_mvar - [np.inf, 0])
    state = GridState.of(replace(state.network, ac=absorbing), state.ratings)
    try:
        gauges = Gauges(state.released(share), sells_energy)
        return gauges, _limits(gauges, state, uses)
    except DivergedError as error:
        raise DivergedError(f"{error}, even with no rights on it") from error


def _require_no_runaway(gauges: Gauges) -> None:
    flow = gauges.controls.power_flow(gauges.controls.at_rest)
    idle = flow.solve(np.zeros((1, len(gauges.network.buses))), np.array([INTACT]))
    highest_pu = flow.ac.voltage_range_pu[NORMAL, :, 1] + _RUNAWAY_PU
    if (idle.at_limit < 0).any() and (np.abs(idle.pu) > highest_pu).any():
        raise DivergedError("voltages run away")


def _limits(gauges: Gauges, whole: GridState, uses: Uses) -> Floats:
    """A voltage limit that the grid breaks with no rights on it is no test of rights, and is left out."""
    limits, no_mw = gauges.limits(), np.zeros(uses.injection.shape[1])
    if not (gauges.state.topology.is_split or uses.injection.sum(axis=0).any()):
        limits[2 * gauges.first_island : 2 * gauges.first_to_end] = np.inf  # paths balance by themselves
    idle = Survey(AcLoading(gauges, uses, no_mw, gauges.controls.at_rest), limits).estimate
    broken = gauges.is_voltage(np.arange(len(limits)) // 2)[:, None] & (idle > limits - AC_FEASIBLE_MW)
    if (broken & (idle > limits + AC_FEASIBLE_MW)).any():
        _NOTES.info("Voltage limits that the grid breaks with no rights on it are left out.")
    return np.where(broken, np.inf, _beside_charging(gauges, whole, limits, idle))


def _beside_charging(gauges: Gauges, whole: GridState, limits: Floats, idle: Floats) -> Floats:
    """Where charging alone fills the share of a rating on offer, that share is of MW, within the rating.

    Rising only to the charging, the limit would leave no room in any contingency, and stop every right.
    """
    branches = np.arange(len(gauges.network.branches))
    ends = np.stack([branches, branches + gauges.first_to_end])
    rows = (2 * ends[:, :, None] + np.arange(2)).astype(np.int64)  # ends x branches x directions
    # Real power reads high in one direction, and Mvar in both.
    filled = np.asarray(np.all(idle[rows] > limits[rows], axis=2)).any(axis=(0, 2))
    if not filled.any():
        return limits
    rows, widened = rows[:, filled].ravel(), limits.copy()
    widened[rows] = np.minimum(np.hypot(limits[rows], idle[rows]), Gauges(whole).limits()[rows])
    if (widened > limits).any():
        names = ", ".join(gauges.network.branches[branch] for branch in branches[filled])
        _NOTES.info(f"Charging alone fills the share on offer, so it is taken as a share of MW on: {names}")
    return np.maximum(widened, limits)
