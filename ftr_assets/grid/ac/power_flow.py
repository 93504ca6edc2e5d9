"""The AC power flow by Newton's method, for many injections and contingencies at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.errors import SolveError
from ftr_assets.grid import graph
from ftr_assets.grid.ac.admittance import Complexes, ac_of, series_admittance, two_ports
from ftr_assets.grid.ac.jacobian import Pattern
from ftr_assets.grid.network import BASE_MVA, INTACT, Network

_MISMATCH_PU = 1e-10
_SWITCHING_PU = 1e-2  # below this mismatch, reactive output is known well enough to apply its limits
_MOST_STEPS = 60
_PATIENCE = 15  # steps since a bus last reached or left a reactive limit
_LAST_RELEASE = 40  # from this step on, a bus that reached a reactive limit stays there
_LONGEST_STEP = np.array([1.0, 0.25])  # in angle, and in the logarithm of voltage
_COLLAPSED_PU = 0.3


class DivergedError(SolveError):
    """A power flow has no solution that Newton's method can find."""


@dataclass(frozen=True)
class Voltages:
    """Solved power flows. The arrays have a row for each case."""

    contingency: Ints
    pu: Complexes  # by bus
    at_limit: Ints  # by bus: 1 or -1 where it gave up its set-point at its most or least reactive output

    def take(self, cases: Ints | slice) -> "Voltages":
        return Voltages(self.contingency[cases], self.pu[cases], self.at_limit[cases])

    def put(self, cases: Ints | slice, others: "Voltages") -> None:
        self.pu[cases], self.at_limit[cases] = others.pu, others.at_limit


class PowerFlow:
    """The grid with some branches out and its controls set.

    Each island has a reference bus, which holds its voltage and makes up the losses without limit.
    Any other regulating bus holds its set-point while its reactive range lasts, and takes it up again
    when it can.
    """

    def __init__(
        self,
        network: Network,
        in_service: Bools,
        tap: Floats | None = None,
        shift_rad: Floats | None = None,
        *,
        reactive_limits: bool = True,
    ) -> None:
        self.network, self.in_service, self.ac = network, in_service, ac_of(network)
        self.tap = self.ac.tap if tap is None else tap
        self.shift_rad = network.shift_rad if shift_rad is None else shift_rad
        buses, branches = len(network.buses), len(network.branches)
        self.ports = two_ports(network, self.tap, self.shift_rad)
        self.pattern = Pattern(buses, network.branch_ends)
        self._cells = sp.csr_array(
            (self.ports.ravel(), (np.repeat(np.arange(branches), 4), self.pattern.port_cells)),
            shape=(branches, len(self.pattern.row)),
        )
        self._lost = sp.vstack([network.contingency_branches, sp.csr_array((1, branches))], format="csr")

        self.island = graph.islands(buses, network.branch_ends[in_service])
        least, most = self.ac.reactive_range_mvar.T / BASE_MVA
        strongest = np.lexsort((-np.where(self.ac.regulates, most - least, -1), self.island))
        self.references = strongest[np.unique(self.island[strongest], return_index=True)[1]]
        self.references[self.island[network.reference_bus]] = network.reference_bus
        self._is_reference = np.isin(np.arange(buses), self.references)
        self._regulates = self.ac.regulates | self._is_reference
        limited = self.ac.regulates & ~self._is_reference & reactive_limits
        self._least, self._most = np.where(limited, least, -np.inf), np.where(limited, most, np.inf)
        # A branch of almost no impedance magnifies the rounding of its two voltages.
        stiffness = np.abs(self.admittance(np.array([INTACT]))[0, self.pattern.diagonal])
        self._tolerance_pu = _MISMATCH_PU + 2e-15 * stiffness

    def live(self, contingency: Ints) -> Bools:
        """Cases x branches: those in service."""
        return self.in_service & (self._lost[contingency].toarray() == 0)

    def admittance(self, contingency: Ints) -> Complexes:
        """Cases x the pattern's cells."""
        distinct, which = np.unique(contingency, return_inverse=True)
        cells = np.ascontiguousarray(self.live(distinct) @ self._cells)
        cells[:, self.pattern.diagonal] += (self.ac.shunt_mw + 1j * self.ac.shunt_mvar) / BASE_MVA
        return np.asarray(cells[which])

    def fixed(self, at_limit: Ints) -> Bools:
        """Cases x buses x (angle, voltage): which are given rather than solved for."""
        holds = self._regulates & (at_limit == 0)
        return np.stack([np.broadcast_to(self._is_reference, holds.shape), holds], axis=2)

    def solve(
        self, injection_mva: Complexes | Floats, contingency: Ints, start: Voltages | None = None
    ) -> Voltages:
        """A power flow for each row of cases x buses, which leaves out what regulating buses supply.

        `start` has a row for each case. Raises `DivergedError`, naming the contingency.
        """
        found, solved = self.attempt(injection_mva, contingency, start)
        for case in np.flatnonzero(~solved)[:, None]:
            again, solved[case] = self.attempt(injection_mva[case], contingency[case])
            found.put(case, again)
            if not solved[case].all():
                lost, where = contingency[case[0]], "on the intact grid"
                if lost != INTACT:
                    where = f"after the contingency '{self.network.contingencies[lost]}'"
                raise DivergedError(f"the AC power flow does not converge {where}", int(case[0]))
        return found

    def attempt(
        self, injection_mva: Complexes | Floats, contingency: Ints, start: Voltages | None = None
    ) -> tuple[Voltages, Bools]:
        """One try at each case, and which of them converged."""
        power = np.asarray(injection_mva / BASE_MVA, dtype=complex)
        start = start or self._cold(power)
        found, solved = (
            Voltages(contingency, start.pu.copy(), start.at_limit.copy()),
            np.zeros(len(power), dtype=bool),
        )
        for part in chunks(len(power), 8 * len(self.pattern.row)):
            solved[part] = self._newton(power[part], found.take(part))
        return found, solved

    def branch_mva(self, voltages: Voltages) -> Complexes:
        """Cases x branches x (from, to): the power into each branch at each end."""
        at_ends = voltages.pu[:, self.network.branch_ends]
        current = self.ports[:, :, 0] * at_ends[:, :, :1] + self.ports[:, :, 1] * at_ends[:, :, 1:]
        return BASE_MVA * at_ends * current.conj() * self.live(voltages.contingency)[:, :, None]

    def bus_mva(self, voltages: Voltages) -> Complexes:
        """Cases x buses: the net injection, with what references and regulating buses supply."""
        return BASE_MVA * self.pattern.powers(self.admittance(voltages.contingency), voltages.pu)[1]

    def _newton(self, power: Complexes, state: Voltages) -> Bools:
        """Moves `state` to the solutions. Returns which cases have one."""
        admittance, solved = self.admittance(state.contingency), np.zeros(len(power), dtype=bool)
        cases, switched = np.arange(len(power)), np.zeros(len(power))
        for step in range(_MOST_STEPS):
            voltage, before = state.pu[cases], state.at_limit[cases]
            terms, drawn = self.pattern.powers(admittance[cases], voltage)
            supplied, above = drawn - power[cases], np.log(np.abs(voltage) / self.ac.setpoint_pu)
            miss = (np.abs(self._mismatch(supplied, above, before)) - self._tolerance_pu[:, None]).max(
                axis=(1, 2)
            )
            after = self._limited(supplied.imag, above, before, step < _LAST_RELEASE)
            state.at_limit[cases] = after = np.where(miss[:, None] < _SWITCHING_PU, after, before)
            steady = (after == before).all(axis=1)
            switched[cases[~steady]], done = step, steady & (miss <= 0)
            solved[cases[done]] = True
            going = (
                ~done & (np.abs(voltage).min(axis=1) > _COLLAPSED_PU) & (step < switched[cases] + _PATIENCE)
            )
            if not len(cases := cases[going]):
                break
            after = after[going]
            mismatch = self._mismatch(supplied[going], above[going], after)
            change = self._step(terms[going], drawn[going], self.fixed(after), mismatch)
            change /= np.maximum(1, (np.abs(change) / _LONGEST_STEP).max(axis=(1, 2), keepdims=True))
            state.pu[cases] *= np.exp(-change[:, :, 1] - 1j * change[:, :, 0])
        return solved

    def _mismatch(self, supplied: Complexes, above: Floats, at_limit: Ints) -> Floats:
        output = np.where(at_limit > 0, self._most, np.where(at_limit < 0, self._least, 0))
        reactive = np.where(self._regulates & (at_limit == 0), above, supplied.imag - output)
        return np.stack([np.where(self._is_reference, 0, supplied.real), reactive], axis=2)

    def _limited(self, output: Floats, above: Floats, at_limit: Ints, may_release: bool) -> Ints:
        beyond = (output > self._most + self._tolerance_pu) * 1 - (output < self._least - self._tolerance_pu)
        released = (at_limit * above > _MISMATCH_PU) & (self._least < self._most) & may_release
        return np.where(at_limit == 0, beyond, np.where(released, 0, at_limit))

    def _step(self, terms: Complexes, drawn: Complexes, fixed: Bools, mismatch: Floats) -> Floats:
        try:
            return self.pattern.factorise(terms, drawn, fixed)(mismatch)
        except RuntimeError:  # a singular case, which must not take the others with it
            if len(terms) == 1:
                return np.zeros_like(mismatch)
            parts = (np.array_split(each, 2) for each in (terms, drawn, fixed, mismatch))
            return np.concatenate([self._step(*half) for half in zip(*parts, strict=True)])

    def _cold(self, power: Complexes) -> Voltages:
        """The angles of a DC power flow, and voltages that follow the set-points through the taps."""
        incidence, weight = self._springs
        real = power.real - self.ac.shunt_mw / BASE_MVA
        # What the schedule leaves over is mostly losses, which are spread over the grid.
        member = sp.csr_array((np.ones(len(self.island)), (np.arange(len(self.island)), self.island)))
        real = real - (real @ member / np.bincount(self.island))[:, self.island]
        angle = self._settled(self._is_reference, real + (weight * self.shift_rad) @ incidence, 0.0)
        pull = (weight * np.log(self.tap)) @ incidence
        magnitude = self._settled(self._regulates, pull[None], np.log(self.ac.setpoint_pu))
        return Voltages(
            np.full(len(power), INTACT), np.exp(magnitude + 1j * angle), np.zeros(power.shape, dtype=np.int64)
        )

    @cached_property
    def _springs(self) -> tuple[sp.csr_array, Floats]:
        incidence = graph.incidence(len(self.network.buses), self.network.branch_ends)
        return incidence, np.abs(series_admittance(self.network)) * self.in_service

    def _settled(self, pinned: Bools, pull: Floats, value: Floats | float) -> Floats:
        """Cases x buses: the solution of the grid's Laplacian, with `value` at the `pinned` buses."""
        incidence, weight = self._springs
        laplacian = incidence.T @ sp.diags_array(weight) @ incidence
        matrix = sp.diags_array(~pinned * 1.0) @ laplacian + sp.diags_array(pinned * 1.0)
        return np.asarray(splu(matrix.tocsc()).solve(np.where(pinned, value, pull).T).T)
