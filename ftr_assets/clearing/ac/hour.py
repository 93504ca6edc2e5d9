"""One hour's AC dispatch as a nonlinear program, to which contingencies are added."""

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.ac.flow import NONE, Flow, Guess, Shared, is_tie
from ftr_assets.clearing.ac.nlp import Nlp, Solution
from ftr_assets.clearing.stack import Stack
from ftr_assets.errors import SolveError, TimeLimitError
from ftr_assets.grid import graph
from ftr_assets.grid.ac.admittance import Complexes, ac_of
from ftr_assets.grid.network import BASE_MVA, NORMAL
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import FEASIBLE_MW

# A missing MVAr costs this many unserved MW, so that load is dropped first where that holds the voltage.
SHORTAGE_RATIO = 10


class Hour:
    """With x the columns' injections, y the links' flows, s the overloads and u the reactive shortages:

    minimise    price @ x + slope @ x**2 / 2 + overload_price * sum(s) + shortage_price * sum(|u|)
    subject to  an AC power flow of the intact grid within the normal limits, and
                one for each contingency within the emergency limits

    All of them share x, y and the taps, shifts and shunts. Each has its own voltages and reactive outputs.
    """

    def __init__(
        self,
        state: GridState,
        stack: Stack,
        range_mw: Floats,
        energised: Bools,
        prices: tuple[float, float],
        guesses: list[Guess],
        start_mw: Floats | None,
    ) -> None:
        """`range_mw` is columns x (least, most). `prices` are those of overloads and of unserved load.

        `guesses` are of the intact grid, and of the contingencies to start with.
        """
        network, ac, nlp = state.network, ac_of(state.network), Nlp()
        self._nlp, bus = nlp, stack.columns["bus"].to_numpy()
        price, slope = stack.columns["price"].to_numpy(), stack.columns["slope"].to_numpy()
        self.range_mw = range_mw = range_mw * energised[bus, None]
        if start_mw is None:
            start_mw = _merit_order(range_mw, price, state.topology.island[bus])
        start = start_mw / BASE_MVA
        firm = (stack.merge.T @ stack.is_fixed > 0) & (range_mw[:, 0] < range_mw[:, 1])
        bounds = np.where(firm[:, None], range_mw[:, :1], range_mw) / BASE_MVA
        self.mw = nlp.variables(bounds, start, price, slope * BASE_MVA)
        self._firm, self._firm_buses = np.flatnonzero(firm), bus[firm]
        self._unserved_price, self._relaxed = prices[1], False
        if bounds[:, 1].sum() <= 0:
            self._allow_dropping()
        ends = network.link_ends
        in_service = state.topology.in_service & energised[network.branch_ends[:, 0]]
        shifters = slice(len(ends) - len(network.shifters), None)
        self.carries = energised[ends[:, 0]] & energised[ends[:, 1]]
        self.carries[shifters] = in_service[network.shifters]
        link_mw = state.limits_mw[NORMAL, network.first_link : len(network.elements), ::-1] * [-1, 1]
        self.link = nlp.variables(np.where(self.carries[:, None], link_mw, 0) / BASE_MVA)

        has_range = np.diff(network.shift_range_rad) > 0
        moved = in_service & (has_range[:, 0] | (np.diff(ac.tap_range)[:, 0] > 0) | is_tie(state))
        tap, shift = np.full((2, len(moved)), NONE)
        tap[moved] = nlp.variables(ac.tap_range[moved], ac.tap[moved])
        # A shifter's range is held by its link, as in the DC models.
        shift_bounds = np.where(has_range, [-np.inf, np.inf], network.shift_range_rad)
        shift[moved] = nlp.variables(shift_bounds[moved], network.shift_rad[moved])
        live = self.carries[shifters]
        own_rad = network.shift_rad[network.shifters[live]]
        rows = nlp.rows(own_rad, own_rad)
        nlp.add(rows, shift[network.shifters[live]])
        nlp.add(rows, self.link[shifters][live], BASE_MVA / network.shifter_mw_per_rad[live])
        switched, shunt = energised & (np.diff(ac.shunt_range_mvar)[:, 0] > 0), np.full(len(energised), NONE)
        shunt[switched] = nlp.variables(
            ac.shunt_range_mvar[switched] / BASE_MVA, ac.shunt_mvar[switched] / BASE_MVA
        )

        # The columns and the links are the first variables, so their places are their numbers.
        real = sp.hstack([stack.at_bus, -graph.incidence(len(energised), ends).T], format="csr")
        reactive = sp.csr_array((stack.mvar_per_mw, (bus, self.mw)), shape=real.shape)
        real.eliminate_zeros()
        reactive.eliminate_zeros()
        self.injected = real, reactive
        if len(state.contingencies.applied):
            real, reactive = self._by_bus(real, start), self._by_bus(reactive, start)
        offered = np.bincount(bus, range_mw[:, 1].clip(0) * stack.is_offer, len(energised)).astype(float)
        self.shared = Shared(
            state,
            energised,
            real.tocoo(),
            reactive.tocoo(),
            stack.fixed_mvar * energised / BASE_MVA,
            _shares(offered, state.topology.island),
            tap,
            shift,
            shunt,
            prices[0],
            SHORTAGE_RATIO * prices[1],
        )

        self.intact = Flow(nlp, self.shared, guesses[0])
        self.flows = [self.intact]
        for guess in guesses[1:]:
            self.add(guess)
        self.angled = np.flatnonzero(in_service & np.isfinite(ac.angle_range_rad).any(axis=1))
        self.angle_rows = nlp.rows(*ac.angle_range_rad[self.angled].T)
        nlp.add(self.angle_rows[:, None], self.intact.angle[network.branch_ends[self.angled]], [1, -1])

    def _by_bus(self, injected: sp.csr_array, start: Floats) -> sp.csr_array:
        """The same injections through one variable for each bus, which keeps the power flows loosely tied."""
        at = np.flatnonzero(np.diff(injected.indptr))
        parts = injected[at]
        totals = self._nlp.variables(np.tile([-np.inf, np.inf], (len(at), 1)), parts[:, : len(start)] @ start)
        rows, cells = self._nlp.rows(np.zeros(len(at)), 0), parts.tocoo()
        self._nlp.add(rows, totals, -1)
        self._nlp.add(rows[cells.row], cells.col, cells.data)
        return sp.csr_array(
            (np.ones(len(at)), (at, totals)), shape=(injected.shape[0], totals.max(initial=0) + 1)
        )

    def add(self, guess: Guess) -> None:
        """A power flow after a contingency."""
        self.flows.append(Flow(self._nlp, self.shared, guess, self.intact))

    def solve(self) -> Solution:
        """Limits join as they are broken. Load may be dropped, and reactive power be short, only once
        that price is reached or nothing else works.
        """
        everywhere = np.ones(len(self.shared.energised), dtype=bool)
        while True:
            try:
                solution = self._nlp.solve(persist=self._relaxed)
            except SolveError as error:
                if self._relaxed or isinstance(error, TimeLimitError):
                    raise
                if not self._allow_dropping():
                    self._relaxed = True
                    for flow in self.flows:
                        self._allow_shortage(flow, everywhere)
                continue
            if not self._grow(solution):
                return solution

    def _grow(self, solution: Solution) -> bool:
        grown = False
        overs = [flow.over_mw(solution) for flow in self.flows]
        broken = [
            (over[flow.overload == NONE] > FEASIBLE_MW).any()
            for flow, over in zip(self.flows, overs, strict=True)
        ]
        reactive_prices = [
            self.reactive_price(solution),
            *(solution.duals[f.reactive] for f in self.flows[1:]),
        ]
        dear = np.abs(reactive_prices) > [[flow.shortage_price * (1 - 1e-6)] for flow in self.flows]
        # Only real power is priced, so what a load's MVAr cost does not start the dropping of load.
        if dear[0].any() or self.lmp(solution)[self._firm_buses].max(initial=0) > self._unserved_price:
            grown = self._allow_dropping()
        for flow, over_mw, buses in zip(self.flows, overs, dear, strict=True):
            grown |= self._allow_shortage(flow, buses)
            if any(broken):
                flow.watch_near(over_mw)
        return grown or any(broken)

    def _allow_dropping(self) -> bool:
        firm, self._firm = self._firm, self._firm[:0]
        if len(firm):
            self._nlp.rebound(self.mw[firm], self.range_mw[firm] / BASE_MVA)
        return bool(len(firm))

    def _allow_shortage(self, flow: Flow, buses: Bools) -> bool:
        new = flow.allow_shortage(buses)
        for other in self.flows[1:] if flow is self.intact else ():
            other.take_shortage(flow, new)
        return bool(len(new))

    def lmp(self, solution: Solution) -> Floats:
        """More load at a bus is more load in every power flow."""
        return np.sum([solution.duals[flow.real] for flow in self.flows], axis=0)

    def reactive_price(self, solution: Solution) -> Floats:
        return np.sum([solution.duals[flow.reactive] for flow in self.flows], axis=0)

    def excess_mw(self, solution: Solution) -> Floats:
        """Each overload and each reactive shortage that is paid for."""
        slacks = np.concatenate(
            [each.ravel() for flow in self.flows for each in (flow.overload, flow.shortage)]
        )
        return BASE_MVA * solution.values[np.setdiff1d(slacks, NONE)]

    def settings(self, solution: Solution) -> tuple[Floats, Floats, Floats]:
        """Every branch's tap and shift in radians, and every bus's shunt in MVAr."""
        shared, network, values = self.shared, self.shared.state.network, solution.values
        return (
            np.where(shared.tap == NONE, ac_of(network).tap, values[shared.tap]),
            np.where(shared.shift == NONE, network.shift_rad, values[shared.shift]),
            np.where(shared.shunt == NONE, ac_of(network).shunt_mvar, BASE_MVA * values[shared.shunt]),
        )

    def injection_mva(self, solution: Solution) -> Complexes:
        """By bus, of offers, loads and links: complex, without the reactive sources."""
        real, reactive = (each @ solution.values[: each.shape[1]] for each in self.injected)
        return np.asarray(BASE_MVA * (real + 1j * (reactive - self.shared.fixed_reactive_load)))


def _merit_order(range_mw: Floats, price: Floats, island: Ints) -> Floats:
    """A start: in each island, the cheapest columns rise from their least until it balances."""
    start = range_mw[:, 0].copy()
    for each in np.unique(island):
        order = np.flatnonzero(island == each)[np.argsort(price[island == each], kind="stable")]
        width = np.diff(range_mw[order])[:, 0]
        start[order] += np.clip(-start[order].sum() - (np.cumsum(width) - width), 0, width)
    return start


def _shares(offered_mw: Floats, island: Ints) -> Floats:
    """An island that is fed only over links spreads the change over its buses."""
    weight = np.where(np.bincount(island, offered_mw)[island] > 0, offered_mw, 1)
    return np.asarray(weight / np.bincount(island, weight)[island])
