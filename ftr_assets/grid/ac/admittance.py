"""The admittances of each branch, per unit."""

import numpy as np
from numpy.typing import NDArray

from ftr_assets.arrays import Floats
from ftr_assets.grid.ac.model import AcGrid
from ftr_assets.grid.network import Network

Complexes = NDArray[np.complex128]

# Stands in for no impedance. Any smaller, and rounding in the voltages would show in the flows.
TIE_REACTANCE_PU = 1e-7


def ac_of(network: Network) -> AcGrid:
    assert network.ac is not None, "the case was not read for the AC model"
    return network.ac


def series_admittance(network: Network) -> Complexes:
    impedance = network.resistance_pu + 1j * ac_of(network).reactance_pu
    return np.asarray(1 / np.where(impedance == 0, 1j * TIE_REACTANCE_PU, impedance))


def two_ports(network: Network, tap: Floats, shift_rad: Floats) -> Complexes:
    """Branches x 2 x 2: the currents into a branch's (from, to) ends from the voltages there."""
    ac, series = ac_of(network), series_admittance(network)
    ratio = tap * np.exp(1j * shift_rad)
    own, ends = series + 0.5j * ac.charging_pu, ac.end_conductance_pu + 1j * ac.end_susceptance_pu
    ports = [own / tap**2 + ends[:, 0], -series / ratio.conj(), -series / ratio, own + ends[:, 1]]
    return np.column_stack(ports).reshape(-1, 2, 2)
