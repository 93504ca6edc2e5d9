"""Everything that has a limit on the AC model, numbered as constraints and read off power flows."""

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.grid.ac.admittance import Complexes, ac_of
from ftr_assets.grid.ac.controls import Controls
from ftr_assets.grid.ac.power_flow import PowerFlow, Voltages
from ftr_assets.grid.ac.sensitivity import Quantity, sensitivities
from ftr_assets.grid.network import BASE_MVA, DIRECTIONS, INTACT
from ftr_assets.grid.states import GridState

_PERCENT = 100
_SIGNS = np.array([1.0, -1.0])  # by direction
_NO_POWER_MVA = 1e-7


class Gauges:
    """The topology's elements, then the branches' to ends, the buses' voltages, and the limited angles.

    Each is read in two directions, and constraints are numbered as if all were elements.

    | Gauge     | Forward reading                                                      |
    |-----------|----------------------------------------------------------------------|
    | branch    | at either end, the MVA; against the flow, the Mvar less the MW       |
    | interface | the MW, each branch counting with the mean of its two ends           |
    | island    | its net export, less the losses that rights cause if `covers_losses` |
    | voltage   | percent of nominal                                                   |
    | angle     | degrees across a branch, on the intact grid                          |
    """

    def __init__(self, state: GridState, sells_energy: bool = False) -> None:
        self.state, self.network, self.controls = state, state.network, Controls(state)
        network, ac, topology = state.network, ac_of(state.network), state.topology
        self._branches = len(network.branches)
        self.angled = np.flatnonzero(np.isfinite(ac.angle_range_rad).any(axis=1) & topology.in_service)
        self.first_island, self.first_to_end = len(network.elements), topology.element_count
        self.first_voltage = self.first_to_end + self._branches
        self.first_angle = self.first_voltage + len(network.buses)
        self.count = self.first_angle + len(self.angled)
        self._members = sp.csr_array(topology.island == np.arange(len(topology.references))[:, None]) * 1.0
        self.covers_losses = sells_energy and bool(network.resistance_pu.any())
        self._idle_loss_mw = np.zeros(len(topology.references))
        if self.covers_losses:
            flow = self.controls.power_flow(self.controls.at_rest)
            idle = flow.solve(np.zeros((1, len(network.buses))), np.array([INTACT]))
            self._idle_loss_mw = self._members @ flow.bus_mva(idle)[0].real

    def limits(self) -> Floats:
        """(Gauges x directions) x (intact, then each contingency). Flattened, it is indexed by constraint."""
        state, network, ac = self.state, self.network, ac_of(self.network)
        angles = np.full((2, len(self.angled), 2), np.inf)
        angles[0] = np.degrees(ac.angle_range_rad[self.angled, ::-1]) * _SIGNS
        voltages = _PERCENT * ac.voltage_range_pu[:, :, ::-1] * _SIGNS
        voltages[:, ac.regulates & np.isinf(ac.reactive_range_mvar).all(axis=1)] = np.inf  # they never move
        limits = np.concatenate(
            [state.limits_mw, state.limits_mw[:, : self._branches], voltages, angles], axis=1
        )
        limits[:, network.first_link : self.first_island] = np.inf  # the range of a control
        islands = limits[:, self.first_island : self.first_to_end]
        islands[1] = np.inf
        islands[0, :, 0] = np.inf if self.covers_losses else 0  # energy to spare harms nobody

        applies = np.append(True, state.contingencies.sizes > 0)
        table = np.where(applies, limits[1][:, :, None], np.inf)
        table[:, :, 0] = limits[0]
        for first in (0, self.first_to_end):
            table[first + state.contingencies.branch, :, 1 + state.contingencies.contingency] = np.inf
        return table.reshape(2 * self.count, -1)

    def read(self, flow: PowerFlow, solved: Voltages, injection_mw: Floats) -> Floats:
        """Cases x (gauges x directions)."""
        power, cases = flow.branch_mva(solved), len(injection_mw)
        export_mw = injection_mw @ self._members.T
        if self.covers_losses:
            export_mw -= flow.bus_mva(solved).real @ self._members.T - self._idle_loss_mw
        from_bus, to_bus = self.network.branch_ends[self.angled].T
        links = np.zeros((cases, self.controls.links))
        plain = np.hstack([power.real @ _SIGNS / 2 @ self.network.interface_weights.T, links, export_mw])
        angles = np.angle(solved.pu[:, from_bus] / solved.pu[:, to_bus], deg=True)
        blocks = [
            _loading(power[:, :, :1].real * _SIGNS, power[:, :, :1].imag),
            plain[:, :, None] * _SIGNS,
            _loading(-power[:, :, 1:].real * _SIGNS, power[:, :, 1:].imag),
            np.hstack([_PERCENT * np.abs(solved.pu), angles])[:, :, None] * _SIGNS,
        ]
        return np.concatenate(blocks, axis=1).reshape(cases, -1)

    def slopes(self, flow: PowerFlow, solved: Voltages, constraints: Ints) -> tuple[Floats, Floats]:
        """The reading of one constraint in each case, per MW at each bus and per unit of each control."""
        network, (gauge, direction, _) = self.network, self.network.decode(constraints)
        sign, shape = _SIGNS[direction], solved.pu.shape
        ends = np.zeros((len(gauge), self._branches, 2), dtype=complex)
        export, voltages, angles = np.zeros(shape), np.zeros(shape), np.zeros(shape)

        def among(first: int, stop: int) -> tuple[Ints, Ints]:
            cases = np.flatnonzero((gauge >= first) & (gauge < stop))
            return cases, gauge[cases] - first

        power = flow.branch_mva(solved)
        for end, first in enumerate((0, self.first_to_end)):
            cases, branch = among(first, first + self._branches)
            ends[cases, branch, end] = _loading_slope(power[cases, branch, end], sign[cases] * _SIGNS[end])
        cases, interface = among(self._branches, network.first_link)
        weights = sign[cases, None] * network.interface_weights[interface].toarray()
        ends[cases] = weights[:, :, None] * _SIGNS / 2
        cases, island = among(self.first_island, self.first_to_end)
        export[cases] = sign[cases, None] * self._members[island].toarray()
        cases, bus = among(self.first_voltage, self.first_angle)
        voltages[cases, bus] = _PERCENT * sign[cases]
        cases, angled = among(self.first_angle, self.count)
        angles[cases[:, None], network.branch_ends[self.angled[angled]]] = np.degrees(
            sign[cases, None] * _SIGNS
        )

        found = sensitivities(
            flow, solved, Quantity(ends, (-export * self.covers_losses).astype(complex), voltages, angles)
        )
        found.per_mw[:] += export
        return found.per_mw, self.controls.slopes(found)

    def named(self, constraints: Ints) -> Ints:
        """The constraints as rights and tables name them, with a branch's two ends as one."""
        gauge, direction, contingency = self.network.decode(constraints)
        is_to_end = (gauge >= self.first_to_end) & (gauge < self.first_voltage)
        return self.network.encode(gauge - self.first_to_end * is_to_end, direction, contingency)

    def with_to_ends(self, constraints: Ints) -> Ints:
        """Named constraints, followed by the to ends of those on branches."""
        gauge, direction, contingency = self.network.decode(constraints)
        to_ends = self.network.encode(gauge + self.first_to_end, direction, contingency)
        return np.append(constraints, to_ends[gauge < self._branches])

    def dc_model(self) -> sp.csr_array:
        """Gauges x the topology's elements: the readings that the DC model's flows stand for."""
        flows = sp.eye_array(self.first_to_end, format="csr")
        per_mw = np.degrees(self.network.reactance_pu[self.angled]) / BASE_MVA
        voltages = sp.csr_array((len(self.network.buses), self.first_to_end))
        blocks = [flows, flows[: self._branches], voltages, sp.diags_array(per_mw) @ flows[self.angled]]
        return sp.vstack(blocks, format="csr")

    def is_voltage(self, gauge: Ints) -> Bools:
        return (gauge >= self.first_voltage) & (gauge < self.first_angle)

    def is_curved(self, gauge: Ints) -> Bools:
        """Voltages and losses follow the squares of the flows, of which DC factors say nothing."""
        is_island = (gauge >= self.first_island) & (gauge < self.first_to_end)
        return self.is_voltage(gauge) | (is_island & self.covers_losses)

    @property
    def names(self) -> tuple[str, ...]:
        network = self.network
        return (
            *self.state.topology.element_names,
            *network.branches,
            *(f"voltage at {bus}" for bus in network.buses),
            *(f"angle across {network.branches[branch]}" for branch in self.angled),
        )

    def describe(self, constraints: Ints) -> pl.DataFrame:
        """`element, direction, contingency`."""
        gauge, direction, contingency = self.network.decode(constraints)
        lost = pl.Series([None, *self.network.contingencies], dtype=pl.String)
        return pl.DataFrame(
            {
                "element": pl.Series(self.names).gather(gauge),
                "direction": pl.Series(DIRECTIONS).gather(direction),
                "contingency": lost.gather(contingency + 1),
            }
        )

    def find(self, described: pl.DataFrame) -> Ints:
        """The named constraints that `describe` was given."""
        names = list(self.names)
        names[self.first_to_end : self.first_voltage] = [f"\0{each}" for each in self.network.branches]
        return self.network.find(described, tuple(names))


def _loading(along_mw: Floats, mvar: Floats) -> Floats:
    """Counterflow frees capacity MW for MW, as on the DC model, and the reading has no jump at zero flow."""
    return np.sqrt(along_mw.clip(0) ** 2 + mvar**2) + along_mw.clip(None, 0)


def _loading_slope(power: Complexes, sign: Floats) -> Complexes:
    along_mw = sign * power.real
    mva = np.hypot(along_mw.clip(0), power.imag).clip(_NO_POWER_MVA)
    real = np.where((along_mw > 0) & (mva > _NO_POWER_MVA), along_mw / mva, 1)
    return np.asarray(sign * real + 1j * power.imag / mva * (mva > _NO_POWER_MVA))
