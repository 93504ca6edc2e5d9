"""The admittance matrices of the grid with some branches out."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ftr_assets.arrays import Bools, Floats
from ftr_assets.grid.ac.model import AcGrid
from ftr_assets.grid.network import BASE_MVA, Network

Complexes = NDArray[np.complex128]

# Stands in for no impedance. Any smaller, and rounding in the voltages would show in the flows.
TIE_REACTANCE_PU = 1e-7


@dataclass(frozen=True, eq=False)
class Admittances:
    """Currents from bus voltages, per unit: into the grid at each bus, and into each branch at each end."""

    bus: sp.csr_array  # buses x buses
    from_end: sp.csr_array  # branches x buses
    to_end: sp.csr_array


def ac_of(network: Network) -> AcGrid:
    assert network.ac is not None, "the case was not read for the AC model"
    return network.ac


def series_admittance(network: Network) -> Complexes:
    impedance = network.resistance_pu + 1j * ac_of(network).reactance_pu
    return np.asarray(1 / np.where(impedance == 0, 1j * TIE_REACTANCE_PU, impedance))


def two_ports(network: Network, tap: Floats | None = None, shift_rad: Floats | None = None) -> Complexes:
    """Branches x 2 x 2: the currents into a branch's (from, to) ends from the voltages there."""
    ac, series = ac_of(network), series_admittance(network)
    tap = ac.tap if tap is None else tap
    ratio = tap * np.exp(1j * (network.shift_rad if shift_rad is None else shift_rad))
    own, ends = series + 0.5j * ac.charging_pu, ac.end_conductance_pu + 1j * ac.end_susceptance_pu
    ports = [own / tap**2 + ends[:, 0], -series / ratio.conj(), -series / ratio, own + ends[:, 1]]
    return np.column_stack(ports).reshape(-1, 2, 2)


def admittances(
    network: Network,
    in_service: Bools,
    tap: Floats | None = None,
    shift_rad: Floats | None = None,
    shunt_mvar: Floats | None = None,
) -> Admittances:
    """With the controls at their own settings, unless others are given. A branch that is out has zeros."""
    ac, ends = ac_of(network), network.branch_ends
    ports = two_ports(network, tap, shift_rad) * in_service[:, None, None]
    buses, branch = len(network.buses), np.repeat(np.arange(len(ends)), 2)
    from_end, to_end = (
        sp.csr_array((ports[:, end].ravel(), (branch, ends.ravel())), shape=(len(ends), buses))
        for end in (0, 1)
    )
    cells = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
    shunt = (ac.shunt_mw + 1j * (ac.shunt_mvar if shunt_mvar is None else shunt_mvar)) / BASE_MVA
    bus = sp.csr_array((ports.ravel(), cells), shape=(buses, buses)) + sp.diags_array(shunt)
    return Admittances(sp.csr_array(bus), from_end, to_end)
