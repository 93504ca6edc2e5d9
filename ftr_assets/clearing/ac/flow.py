"""One AC power flow within the dispatch: of the intact grid, or after one contingency."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.ac import equations
from ftr_assets.clearing.ac.equations import GAPS, REACTIVE, REAL, SQUARED
from ftr_assets.clearing.ac.nlp import Nlp, Solution
from ftr_assets.grid.ac.admittance import Complexes, ac_of, series_admittance
from ftr_assets.grid.network import BASE_MVA, INTACT
from ftr_assets.grid.states import GridState

NONE = -1  # in place of a variable or a row
_WATCHED_LOADING = 0.65  # an element gets its limits once it carries this share of them


@dataclass(frozen=True)
class Shared:
    """What is the same before and after every contingency. Power is per unit, and prices are per MWh."""

    state: GridState
    energised: Bools  # by bus
    real: sp.coo_array  # buses x variables: what they inject
    reactive: sp.coo_array
    fixed_reactive_load: Floats
    pickup: Floats  # by bus, its share in a change of its island's losses
    tap: Ints  # by branch, its variable or NONE
    shift: Ints
    shunt: Ints  # by bus
    overload_price: float
    shortage_price: float  # per MVAr on the intact grid; after a contingency it is the price of an overload


@dataclass(frozen=True)
class Guess:
    """What is known of a power flow before it is solved."""

    contingency: int
    over_mw: Floats | None = None  # elements x directions: the excess over the limits
    voltage: Floats | None = None
    angle: Floats | None = None


class Flow:
    """Its voltages, angles and reactive outputs, the balances of power at each bus, and its limits."""

    def __init__(self, nlp: Nlp, shared: Shared, guess: Guess, intact: "Flow | None" = None) -> None:
        contingency = self.contingency = guess.contingency
        self._nlp, self._shared, self._intact = nlp, shared, intact
        network, topology, live = shared.state.network, shared.state.topology, shared.energised
        ac, level = ac_of(network), int(contingency != INTACT)
        self.limits_mw = shared.state.limits_mw[level, : network.first_link]
        self.shortage_price = shared.overload_price if level else shared.shortage_price
        self.in_service = topology.in_service & live[network.branch_ends[:, 0]]
        lost = network.contingency_branches[[contingency] * level].indices
        self.in_service[lost] = False

        swing = np.where(live, np.inf, 0)
        swing[topology.references] = 0
        angle = 0 if guess.angle is None else guess.angle - guess.angle[topology.references][topology.island]
        self.angle = nlp.variables(np.column_stack([-swing, swing]), angle)
        voltage = 1 if guess.voltage is None else guess.voltage
        self.voltage = nlp.variables(ac.voltage_range_pu[level] * live[:, None], voltage)
        self.sources = np.flatnonzero(live & ac.reactive_range_mvar.any(axis=1))
        self.supply = nlp.variables(ac.reactive_range_mvar[self.sources] / BASE_MVA)

        # What leaves a bus less what is injected there, so that a dual is the price of more load.
        free = np.where(live, 0, np.inf)
        self.real = nlp.rows(-free, free)
        self.reactive = nlp.rows(-shared.fixed_reactive_load - free, -shared.fixed_reactive_load + free)
        for rows, injected in ((self.real, shared.real), (self.reactive, shared.reactive)):
            nlp.add(rows[injected.row], injected.col, -injected.data)
        nlp.add(self.reactive[self.sources], self.supply, -1)
        if level:
            islands = np.unique(topology.island[live])
            losses = nlp.variables(np.tile([-np.inf, np.inf], (len(islands), 1)))
            at = np.flatnonzero(live & (shared.pickup > 0))
            nlp.add(self.real[at], losses[np.searchsorted(islands, topology.island[at])], -shared.pickup[at])
        self._add_shunts()
        self.branch = np.full((len(network.branches), SQUARED.stop), NONE)
        self.tie_flows, self.tie_gaps = self._add_branches()

        self.shortage = np.full((len(live), 2), NONE)  # (supplied, absorbed) beyond the sources' range
        self.overload = np.full(network.first_link, NONE)
        self._limit_rows = np.full((network.first_link, 4), NONE)  # MVA at each end, MW in each direction
        if intact:
            self.take_shortage(intact, np.flatnonzero(intact.shortage[:, 0] != NONE))
        if level:  # the buses beside a contingency are the likeliest to lack reactive power
            self.allow_shortage(np.isin(np.arange(len(live)), network.branch_ends[lost]))
        self.watch_near(guess.over_mw)

    def _add_shunts(self) -> None:
        nlp, shared, ac = self._nlp, self._shared, ac_of(self._shared.state.network)
        at = np.flatnonzero(shared.energised & ((ac.shunt_mw != 0) | (ac.shunt_mvar != 0)))
        squared = nlp.outputs(equations.square(), self.voltage[at, None])[:, 0]
        nlp.add(self.real[at], squared, ac.shunt_mw[at] / BASE_MVA)
        nlp.add(self.reactive[at], squared, -ac.shunt_mvar[at] / BASE_MVA * (shared.shunt[at] == NONE))
        at = np.flatnonzero(shared.shunt != NONE)
        supplied = nlp.outputs(
            equations.switched_shunt(), np.column_stack([shared.shunt[at], self.voltage[at]])
        )
        nlp.add(self.reactive[at], supplied[:, 0], -1)

    def _add_branches(self) -> tuple[Ints, Ints]:
        nlp, shared, network = self._nlp, self._shared, self._shared.state.network
        ac, ends, series = ac_of(network), network.branch_ends, series_admittance(network)
        inputs = np.column_stack([self.angle[ends], self.voltage[ends], shared.tap, shared.shift])
        shunts = ac.charging_pu, ac.end_conductance_pu, ac.end_susceptance_pu
        data = np.column_stack([series.real, series.imag, *shunts, ac.tap, network.shift_rad])
        ties, fixed = self.in_service & is_tie(shared.state), self.in_service & (shared.tap == NONE)
        moved = self.in_service & ~ties & ~fixed
        self.branch[fixed] = nlp.outputs(equations.branch(False), inputs[fixed, :4], data[fixed])
        self.branch[moved] = nlp.outputs(equations.branch(True), inputs[moved], data[moved, :-2])
        flows = nlp.variables(np.tile([-np.inf, np.inf], (2 * ties.sum(), 1)))
        tied = nlp.outputs(equations.tie(), np.hstack([inputs[ties], flows.reshape(-1, 2)]), data[ties, :-2])
        self.branch[ties], gaps = tied[:, : GAPS.start], nlp.rows(np.zeros(len(flows)), 0)
        nlp.add(gaps, tied[:, GAPS].ravel())
        nlp.add(self.real[ends[self.in_service]], self.branch[self.in_service, REAL])
        nlp.add(self.reactive[ends[self.in_service]], self.branch[self.in_service, REACTIVE])
        return flows, gaps

    def allow_shortage(self, buses: Bools) -> Ints:
        """Lets these buses go short of reactive power, at a price. Returns those for which that is new."""
        at = np.flatnonzero(buses & self._shared.energised & (self.shortage[:, 0] == NONE))
        slack = self._nlp.variables(np.tile([0, np.inf], (2 * len(at), 1)), cost=self.shortage_price)
        self.shortage[at] = slack.reshape(-1, 2)
        self.take_shortage(self, at)
        return at

    def take_shortage(self, of: "Flow", buses: Ints) -> None:
        """What is short on the intact grid is paid for once, and not again after each contingency."""
        self._nlp.add(self.reactive[buses, None], of.shortage[buses], [-1, 1])

    def watch_near(self, over_mw: Floats | None) -> None:
        """Adds the limits that flows with this excess come near; all of them if it is not known."""
        if over_mw is None:
            self.watch(np.ones(len(self.overload), dtype=bool))
        else:
            margin_mw = (1 - _WATCHED_LOADING) * np.nan_to_num(self.limits_mw.max(axis=1), posinf=0) + 1
            self.watch(over_mw.max(axis=1) > -margin_mw, over_mw.max(axis=1))

    def watch(self, elements: Bools, start_mw: Floats | None = None) -> None:
        """Adds the limits of these branches and interfaces.

        The larger of a branch's two ratings bounds the MVA at both ends. A smaller one, like an interface's,
        bounds the MW in its direction. `start_mw` is a guess at each element's overload.
        """
        nlp, network, limits = self._nlp, self._shared.state.network, self.limits_mw / BASE_MVA
        branches = len(network.branches)
        new = elements & (self.overload == NONE) & np.isfinite(limits).any(axis=1)
        new[:branches] &= self.in_service
        if self._intact:  # an overload that the contingency has no part in is paid for once
            echo = new.copy()
            echo[new] = echoes(self._shared.state, np.flatnonzero(new), self.contingency)
            self._intact.watch(echo)
            self.overload[echo] = self._intact.overload[echo]
        own = new & (self.overload == NONE)
        start = 0 if start_mw is None else start_mw[own].clip(0) / BASE_MVA
        self.overload[own] = nlp.variables(
            np.tile([0, np.inf], (own.sum(), 1)), start, self._shared.overload_price
        )

        # MVA^2 <= (rating + overload)^2, scaled so that its dual is near the shadow price.
        rating = mva_rating(limits, branches)
        at = np.flatnonzero(new & np.isfinite(rating))
        rows = self._limit_rows[at, :2] = nlp.rows(-np.inf, np.repeat(rating[at] / 2, 2)).reshape(-1, 2)
        scale = 0.5 / rating[at, None]
        nlp.add(rows, self.branch[at, SQUARED], scale)
        nlp.add(rows, nlp.outputs(equations.square(), self.overload[at, None]), -scale)
        nlp.add(rows, self.overload[at, None], -1)

        for direction, sign in enumerate((1, -1)):
            at = np.flatnonzero(new & (limits[:, direction] < rating))
            rows = self._limit_rows[at, 2 + direction] = nlp.rows(-np.inf, limits[at, direction])
            nlp.add(rows, self.overload[at], -1)
            own = at < branches
            nlp.add(rows[own], self.branch[at[own], REAL][:, direction])
            if not own.all():
                parts = network.interface_weights[at[~own] - branches].tocoo()
                live = self.in_service[parts.col]
                weights = sign * parts.data[live, None] * [0.5, -0.5]
                nlp.add(rows[~own][parts.row[live], None], self.branch[parts.col[live], REAL], weights)

    def branch_mva(self, solution: Solution) -> Complexes:
        """Branches x (from, to): the complex power into each end."""
        power = solution.values[self.branch[:, REAL]] + 1j * solution.values[self.branch[:, REACTIVE]]
        return np.asarray(BASE_MVA * power * self.in_service[:, None])

    def over_mw(self, solution: Solution) -> Floats:
        """Elements x directions: the excess over the limits."""
        weights = self._shared.state.network.interface_weights
        return np.asarray(excess_mw(self.limits_mw, weights, self.branch_mva(solution)[None])[0])

    def supply_mvar(self, solution: Solution) -> Floats:
        return np.bincount(self.sources, BASE_MVA * solution.values[self.supply], len(self.voltage)).astype(
            float
        )

    def shortage_mvar(self, solution: Solution) -> Floats:
        return np.asarray(BASE_MVA * pick(solution.values, self.shortage) @ [1, -1])

    def shadow_prices(self, solution: Solution) -> Floats:
        """Elements x directions. A limit on MVA counts in the direction of the real flow."""
        duals = pick(solution.duals, self._limit_rows).clip(0)
        branches, prices = len(self.branch), duals[:, 2:].copy()
        rating = mva_rating(self.limits_mw, branches)
        of_mva = duals[:, :2].sum(axis=1) * (1 + BASE_MVA * pick(solution.values, self.overload) / rating)
        reverse = self.branch_mva(solution).real @ [1, -1] < 0
        prices[np.arange(branches), reverse * 1] += of_mva[:branches]
        return prices


def pick(values: Floats, numbers: Ints) -> Floats:
    """0 for NONE."""
    return np.where(numbers == NONE, 0, values[numbers])


def echoes(state: GridState, elements: Ints, contingencies: Ints | int) -> Bools:
    """Whether, on the DC model, each contingency leaves its element's flow alone."""
    weights = state.contingencies.weights(state.network.encode(elements, 0, contingencies))
    return np.asarray(abs(weights).sum(axis=1) == 1)


def is_tie(state: GridState) -> Bools:
    return np.asarray((state.network.resistance_pu == 0) & (ac_of(state.network).reactance_pu == 0))


def mva_rating(limits: Floats, branches: int) -> Floats:
    """By element, from elements x directions; inf where only real power is limited."""
    larger = limits.max(axis=1)
    return np.where((larger > 0) & (np.arange(len(limits)) < branches), larger, np.inf)


def excess_mw(limits_mw: Floats, interface_weights: sp.csr_array, branch_mva: Complexes) -> Floats:
    """Cases x elements x directions: how far beyond its limit each flow is, from cases x branches x ends."""
    real, branches = branch_mva.real, branch_mva.shape[1]
    through = (real[:, :, 0] - real[:, :, 1]) / 2
    on_interfaces = (interface_weights @ through.T).T[:, :, None] * [1, -1]
    excess = np.concatenate([real, on_interfaces], axis=1) - limits_mw
    beyond = np.abs(branch_mva).max(axis=2) - mva_rating(limits_mw, branches)[:branches]
    ahead = np.stack([through >= 0, through < 0], axis=2)
    excess[:, :branches] = np.maximum(excess[:, :branches], np.where(ahead, beyond[:, :, None], -np.inf))
    return np.asarray(excess)
