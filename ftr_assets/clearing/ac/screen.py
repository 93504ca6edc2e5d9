"""Tests an hour's AC dispatch against contingencies that it does not hold."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints, chunks
from ftr_assets.clearing.ac.flow import NONE, Flow, Guess, echoes, excess_mw, pick
from ftr_assets.clearing.ac.hour import Hour
from ftr_assets.clearing.ac.nlp import Nlp, Solution
from ftr_assets.clearing.progress import seconds_left
from ftr_assets.errors import SolveError, TimeLimitError
from ftr_assets.grid.ac.admittance import ac_of
from ftr_assets.grid.ac.power_flow import PowerFlow, Voltages
from ftr_assets.grid.network import BASE_MVA, EMERGENCY

_FORGIVEN_MVA = 1e-4  # also for reactive power, and for voltages in percent
_PICKUP_PASSES, _PICKUP_MW = 6, 1e-4
# How far a MW of losses that is made up in the wrong place may move a flow in MVA, and a voltage in percent.
_MVA_PER_MW, _PERCENT_PER_MW = 1.5, 0.15


@dataclass(frozen=True)
class Breach:
    guess: Guess
    size: float  # inf if the power flow has no solution
    worst: int  # which of the limits it breaks most


@dataclass(frozen=True)
class Tuning:
    """A setting of the reactive sources, by bus."""

    voltage: Floats
    supply_mvar: Floats


class Screen:
    def __init__(self, hour: Hour, solution: Solution) -> None:
        self._shared, self._values, intact = hour.shared, solution.values, hour.intact
        self._in_service, self._settings = intact.in_service, hour.settings(solution)
        self._tuning = Tuning(solution.values[intact.voltage], intact.supply_mvar(solution))
        self._angle = solution.values[intact.angle]
        self._injection_mva = hour.injection_mva(solution) + 1j * intact.shortage_mvar(solution)
        self._overload_mw = BASE_MVA * pick(solution.values, intact.overload)
        self._overloaded = np.flatnonzero(self._overload_mw > _FORGIVEN_MVA)

    def breaches(self, contingencies: Ints, tuning: Tuning | None = None) -> list[Breach]:
        """The worst first, by power flows in which the sources hold their voltages while they can."""
        network, live, tuning = self._shared.state.network, self._shared.energised, tuning or self._tuning
        (tap, shift_rad, shunt_mvar), ac = self._settings, ac_of(network)
        least, most = ac.reactive_range_mvar.T
        regulates, voltage = live & (least < most), np.where(live, tuning.voltage, 1)
        # The power flow's reference has no reactive limit, so it is the bus that is furthest from one.
        room_mvar = np.minimum(most - tuning.supply_mvar, tuning.supply_mvar - least)
        held = replace(
            network,
            reference_bus=int(np.argmax(np.where(live, room_mvar, -1))),
            ac=replace(ac, regulates=regulates, setpoint_pu=voltage, shunt_mvar=shunt_mvar),
        )
        flow, fixed_mvar = PowerFlow(held, self._in_service, tap, shift_rad), tuning.supply_mvar * ~regulates
        parts = chunks(len(contingencies), 8 * len(network.elements))
        found = [each for part in parts for each in self._breaches(flow, fixed_mvar, contingencies[part])]
        return sorted(found, key=lambda each: -each.size)

    def retuned(self, guess: Guess) -> Tuning | None:
        """A setting that keeps every limit after the contingency, if one is found."""
        shared, nlp, state = self._shared, Nlp(), self._shared.state

        def frozen(numbers: Ints) -> Ints:
            fixed, used = numbers.copy(), numbers != NONE
            fixed[used] = nlp.variables(np.repeat(self._values[numbers[used], None], 2, axis=1))
            return fixed

        limits_mw = state.limits_mw.copy()
        limits_mw[EMERGENCY, self._overloaded] += self._echoed_mw(np.array([guess.contingency])).T
        at = np.arange(len(shared.energised))
        real = nlp.variables(np.repeat(self._injection_mva.real[:, None] / BASE_MVA, 2, axis=1))
        alone = replace(
            shared,
            state=replace(state, limits_mw=limits_mw),
            real=sp.coo_array((np.ones(len(at)), (at, real))),
            reactive=sp.coo_array((len(at), 1)),
            fixed_reactive_load=-self._injection_mva.imag / BASE_MVA,
            tap=frozen(shared.tap),
            shift=frozen(shared.shift),
            shunt=frozen(shared.shunt),
            overload_price=1.0,
        )
        flow = Flow(nlp, alone, guess)
        while True:
            try:
                solution = nlp.solve(persist=False)
            except TimeLimitError:
                raise
            except SolveError:
                return None
            over_mw = flow.over_mw(solution)
            broken = over_mw.max(axis=1) > _FORGIVEN_MVA
            if (
                np.abs(flow.shortage_mvar(solution)).max() > _FORGIVEN_MVA
                or (flow.overload[broken] != NONE).any()
            ):
                return None
            if not broken.any():
                return Tuning(solution.values[flow.voltage], flow.supply_mvar(solution))
            flow.watch_near(over_mw)

    def _breaches(self, flow: PowerFlow, fixed_mvar: Floats, contingencies: Ints) -> list[Breach]:
        """A power flow makes up losses at one bus. Where that may matter, it is rerun with them spread."""
        shared, found = self._shared, []
        pu = np.tile(flow.ac.setpoint_pu * np.exp(1j * self._angle), (len(contingencies), 1))
        state = Voltages(contingencies, pu, np.zeros(pu.shape, dtype=np.int64))
        injection_mva = np.tile(self._injection_mva + 1j * fixed_mvar, (len(pu), 1))
        for passes in range(1, _PICKUP_PASSES + 1):
            seconds_left()
            state, solved = flow.attempt(injection_mva, state.contingency, state)
            with np.errstate(all="ignore"):  # in the cases that diverged
                made_up = (flow.bus_mva(state) - injection_mva) * shared.energised
                over_mw, excess, per_mw = self._excess(flow, state, made_up.imag + fixed_mvar)
                lost_mw = made_up.real[:, flow.references]
                misplaced_mw = np.abs(lost_mw).sum(axis=1, keepdims=True)
                doubt = per_mw * np.where(misplaced_mw > _PICKUP_MW, misplaced_mw, 0)
                broken = ~solved | ((excess - doubt).max(axis=1) > _FORGIVEN_MVA)
                unsure = ~broken & ((excess + doubt).max(axis=1) > _FORGIVEN_MVA)
            for case in np.flatnonzero(broken | (unsure & (passes == _PICKUP_PASSES))):
                contingency = int(state.contingency[case])
                if solved[case]:
                    angle = np.angle(state.pu[case] * np.exp(-1j * self._angle)) + self._angle
                    guess = Guess(contingency, over_mw[case], np.abs(state.pu[case]), angle)
                    found.append(Breach(guess, excess[case].max(), int(excess[case].argmax())))
                else:
                    guess = Guess(contingency, None, flow.ac.setpoint_pu, self._angle)
                    found.append(Breach(guess, np.inf, -1 - contingency))
            if not unsure.any():
                break
            injection_mva = injection_mva[unsure] + lost_mw[unsure][:, flow.island] * shared.pickup
            state = state.take(np.flatnonzero(unsure))
        return found

    def _excess(self, flow: PowerFlow, state: Voltages, supply_mvar: Floats) -> tuple[Floats, Floats, Floats]:
        """By case: the excess on each element and direction; the excess on every limit, those of voltages and
        reactive sources too; and how far a misplaced MW may move each of the latter.
        """
        network, live = self._shared.state.network, self._shared.energised
        limits_mw, ac = self._shared.state.limits_mw[EMERGENCY, : network.first_link], ac_of(network)
        over_mw = excess_mw(limits_mw, network.interface_weights, flow.branch_mva(state))
        over_mw[:, : len(network.branches)][~flow.live(state.contingency)] = -np.inf
        over_mw[:, self._overloaded] -= self._echoed_mw(state.contingency)[:, :, None]

        def beyond(values: Floats, bounds: Floats) -> Floats:
            return np.where(live, np.maximum(bounds[:, 0] - values, values - bounds[:, 1]), -np.inf)

        flows, references = (
            over_mw.max(axis=2),
            beyond(supply_mvar, ac.reactive_range_mvar)[:, flow.references],
        )
        voltages = 100 * beyond(np.abs(state.pu), ac.voltage_range_pu[EMERGENCY])
        floating = ~flow.fixed(state.at_limit)[:, :, 1]
        per_mw = [
            np.full_like(flows, _MVA_PER_MW),
            _PERCENT_PER_MW * floating,
            np.full_like(references, _MVA_PER_MW),
        ]
        return over_mw, np.hstack([flows, voltages, references]), np.hstack(per_mw)

    def _echoed_mw(self, contingencies: Ints) -> Floats:
        """Contingencies x the overloaded elements: the overload that the intact grid has already paid for."""
        pairs = np.broadcast_arrays(self._overloaded, contingencies[:, None])
        if not len(self._overloaded):
            return np.zeros(pairs[0].shape)
        echo = echoes(self._shared.state, pairs[0].ravel(), pairs[1].ravel()).reshape(pairs[0].shape)
        return np.asarray(echo * self._overload_mw[self._overloaded])
