"""How flows, voltages and losses respond to injections and controls, by one adjoint solve each."""

from dataclasses import dataclass

import numpy as np

from ftr_assets.arrays import Floats
from ftr_assets.grid.ac.admittance import Complexes
from ftr_assets.grid.ac.power_flow import PowerFlow, Voltages
from ftr_assets.grid.network import BASE_MVA


@dataclass(frozen=True)
class Quantity:
    """One quantity in each case, as weights. A complex weight a + jb reads a x MW + b x Mvar."""

    branch_ends: Complexes  # cases x branches x (from, to), on the power into the branch
    injections: Complexes  # cases x buses, on the net injection; 1 throughout an island is its losses
    voltages: Floats  # cases x buses, on the magnitude per unit
    angles: Floats  # cases x buses, on the angle in radians


@dataclass(frozen=True)
class Sensitivities:
    """A row for each case. Every MW is taken out at the reference bus of its island."""

    per_mw: Floats  # by bus
    per_shift_rad: Floats  # by branch
    per_tap: Floats


def sensitivities(flow: PowerFlow, solved: Voltages, quantity: Quantity) -> Sensitivities:
    """Buses at a reactive limit stay there, and the others keep their set-points."""
    ends, voltage = flow.network.branch_ends, solved.pu
    at_ends, live = voltage[:, ends], BASE_MVA * flow.live(solved.contingency)[:, :, None]
    # The power into a branch's end is `own`, in the square of the voltage there, plus `across`, in both.
    own = live * np.abs(at_ends) ** 2 * flow.ports[:, [0, 1], [0, 1]].conj()
    across = live * at_ends * (flow.ports[:, [0, 1], [1, 0]] * at_ends[:, :, ::-1]).conj()

    def by_end(weights: Complexes, own: Complexes) -> tuple[Floats, Floats]:
        """Cases x branches by the angle at the from end, and x ends by the logarithm of the voltage."""
        mutual = weights.conj() * across
        magnitude = 2 * (weights.conj() * own).real + mutual.real.sum(axis=2, keepdims=True)
        return mutual.imag[:, :, 1] - mutual.imag[:, :, 0], magnitude

    weights = quantity.branch_ends + quantity.injections[:, ends]
    angle, magnitude = by_end(weights, own)
    shunt = (flow.ac.shunt_mw - 1j * flow.ac.shunt_mvar) * np.abs(voltage) ** 2
    by_voltage = quantity.voltages * np.abs(voltage) + 2 * (quantity.injections.conj() * shunt).real
    gradient = np.stack([quantity.angles, by_voltage], axis=2)
    cells = (np.arange(len(voltage))[:, None, None] * voltage.shape[1] + ends).ravel()
    for part, values in enumerate((angle[:, :, None] * [1, -1], magnitude)):
        gradient[:, :, part] += np.bincount(cells, values.ravel(), voltage.size).reshape(voltage.shape)

    fixed = flow.fixed(solved.at_limit)
    solve = flow.pattern.factorise(*flow.pattern.powers(flow.admittance(solved.contingency), voltage), fixed)
    adjoint = solve(gradient, transposed=True) * ~fixed / BASE_MVA

    # A transformer turns and divides the voltage at the from end, for all but the shunt outside it.
    outside = flow.ac.end_conductance_pu - 1j * flow.ac.end_susceptance_pu
    weights = weights - (adjoint[:, :, 0] + 1j * adjoint[:, :, 1])[:, ends]
    angle, magnitude = by_end(weights, own - live * np.abs(at_ends) ** 2 * outside)
    return Sensitivities(adjoint[:, :, 0], -angle, -magnitude[:, :, 0] / flow.tap)
