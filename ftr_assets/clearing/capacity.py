"""The capacity that an allocation or auction can hand out, as constraints on its awards."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.feasibility import VIOLATIONS, Release, best_loading, exceeded, in_period
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.watch import Watch
from ftr_assets.grid.screening import suspects
from ftr_assets.grid.states import GridState, Ratings
from ftr_assets.rights.energy_losses import AddedLosses, energy_mw
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.periods import Period
from ftr_assets.rights.uses import Choices, Uses
from ftr_assets.tolerances import FEASIBLE_MW


@dataclass(frozen=True, eq=False)
class Window:
    """One feasibility test. Periods with the same grid, holdings and requests share it."""

    periods: tuple[Period, ...]
    state: GridState
    part: float
    covers: Bools  # by request
    held: Loading
    tolerated: Loading  # where this alone exceeds a limit, the limit rises to it

    @property
    def hours(self) -> int:
        return sum(len(period.hours) for period in self.periods)

    def named(self, uses: Uses) -> Ints:
        return np.union1d(self.tolerated.uses.flowgates, uses.flowgates)

    def headroom_mw(self, constraints: Ints) -> Floats:
        held_mw = self.held.on(constraints)
        tolerated_mw = held_mw if self.tolerated is self.held else self.tolerated.on(constraints)
        return self.part * (np.maximum(self.state.limit_mw(constraints), tolerated_mw) - held_mw)

    def trial(self, uses: Uses, mw: Floats, link_mw: Floats) -> "Trial":
        """The window with `mw` of each request awarded and the links moved by `link_mw`."""
        awarded = Loading(self.state, uses, mw * self.covers).with_links(link_mw)
        if not self.state.has_losses:
            return Trial(self, awarded)
        losses = self.losses(energy_mw(self.state, uses, awarded.mw))
        if losses.added_mw.any():
            awarded = awarded.with_flow(-self.state.topology.flows(losses.lost_mw))
        return Trial(self, awarded, losses)

    def losses(self, injection_mw: Floats) -> AddedLosses:
        """Those of energy awards that inject so much at each bus."""
        return AddedLosses(self.state, energy_mw(self.state, self.held.uses, self.held.mw), injection_mw)


@dataclass(frozen=True)
class Trial:
    window: Window
    awarded: Loading
    losses: AddedLosses | None = None  # of the energy awards, on a state that has any

    @property
    def reach_mw(self) -> Floats:
        reach_mw = self.window.held.reach_mw + self.awarded.reach_mw / self.window.part
        if not self.window.state.topology.is_split and not (self.losses and self.losses.added_mw.any()):
            reach_mw[-1] = -np.inf  # energy awards balance by the model's own row
        return reach_mw

    def excess_mw(self, constraints: Ints) -> Floats:
        return (self.awarded.on(constraints) - self.window.headroom_mw(constraints))[:, None]

    def oversold_mw(self) -> float:
        """The largest excess over any constraint, from a full screen."""
        named = self.window.named(self.awarded.uses)
        found = suspects(self.window.state, self.reach_mw, FEASIBLE_MW / 10, named=named)
        return float(self.excess_mw(found).max(initial=0))


def windows_of(
    release: Release, requests: pl.DataFrame, book: pl.DataFrame, kept: Bools | None = None
) -> list[Window]:
    """The tests that awards of `requests` must pass on top of `book`.

    Rows of the book that are not `kept` give their capacity back, but still count for raised limits.
    """
    uses, mw = Uses.of(book, release.network), book["mw"].to_numpy()
    alike: dict[tuple[Ratings, bytes, bytes], list[Period]] = {}
    for period, ratings in release.states():
        key = ratings, period.covered_by(requests).tobytes(), period.covered_by(book).tobytes()
        alike.setdefault(key, []).append(period)
    states = {ratings: release.state(ratings) for ratings in sorted({key[0] for key in alike})}
    windows = []
    for (ratings, _, _), periods in alike.items():
        state, held_mw = states[ratings], mw * periods[0].covered_by(book)
        tolerated = best_loading(state, uses, held_mw)
        held = tolerated if kept is None else best_loading(state, uses, held_mw * kept)
        windows.append(
            Window(tuple(periods), state, release.part, periods[0].covered_by(requests), held, tolerated)
        )
    return windows


def raised_limits(windows: Sequence[Window]) -> pl.DataFrame:
    """The limits that rights already held exceed, and which rise to their flow for this event."""
    found = [(window, exceeded(window.tolerated)) for window in windows]
    rows = [in_period(frame, period) for window, frame in found for period in window.periods]
    return pl.concat([VIOLATIONS.to_frame(), *rows]).sort(VIOLATIONS.names())


class Capacity(Watch):
    """Holds awards within one window. With `sign` -1 for what is sold:

        equations @ state == injections of the obligations and energy rights
        flows_c(state) + use_c of the other kinds <= headroom_c for each c      (shadow prices)
        the energy rights sum to zero                                           (energy price)

    Through the bus angles an obligation has two entries and a constraint about four, where shift
    factors would fill every cell. Only options and contingent rights need those.
    """

    def __init__(
        self, program: Program, window: Window, uses: Uses, award: cp.Variable, sign: Floats
    ) -> None:
        state, network = window.state, window.state.network
        super().__init__(program, state, window.named(uses), window.hours)
        self.window, self._uses, self._award, self._sign = window, uses, award, sign
        self._counted = sp.diags_array(sign * window.covers)
        topology = state.topology
        physical = topology.equations.shape[0] - len(network.links)
        injection = (
            sp.eye_array(physical, len(network.buses))
            @ network.node_weights.T
            @ uses.injection
            @ self._counted
        )
        self._state = cp.Variable(topology.equations.shape[1])
        net = injection.sum(axis=0).round(9)
        self.balance = net[None] @ award == 0 if net.any() else None
        physics = topology.equations[:physical] @ self._state == injection @ award
        program.add([physics] if self.balance is None else [physics, self.balance])
        program.definitions.append(
            (program.rows(physics), program.columns(self._state).start + np.arange(physical))
        )
        if program.is_linear and len(program.definitions) == 1:
            _put_to_sleep(program, award, uses)
        self._links = program.columns(self._state).start + topology.link_rows
        if program.is_linear:  # least squares leaves no ties among awards
            program.span[self._links] = 1e4

    def flows(self, values: Floats) -> Trial:
        mw = self._sign * values[0, self.program.columns(self._award)]
        return self.window.trial(self._uses, mw, self.link_mw(values))

    def awarded(self, values: Floats) -> Trial:
        """What the awards really put on the grid, where `flows` is only the program's view of it."""
        return self.flows(values)

    def link_mw(self, values: Floats) -> Floats:
        return values[0, self._links]

    def use_mw(self, constraints: Ints) -> cp.Expression:
        state, program = self.state, self.program
        awake = np.flatnonzero((~program.dormant & (program.upper > 0))[program.columns(self._award)])
        own_use = self._uses.on_flowgates(constraints) @ self._counted + self._by_choices(constraints, awake)
        flow_mw = state.contingencies.weights(constraints) @ state.topology.meter @ self._state
        return flow_mw + own_use @ self._award

    def add_rows(self, constraints: Ints) -> cp.Constraint:
        limit = self.use_mw(constraints) <= self.window.headroom_mw(constraints)
        self.program.add([limit])
        return limit

    def deferred_cost(self, duals: Floats, columns: Ints) -> Floats:
        priced = duals[0, self.rows] > 0
        choices, shares = self._choices_of(self._requests(columns))
        by_choice = np.zeros(len(choices))
        for part, use in choices.uses(self.state, self.constraints[priced]):
            by_choice += duals[0, self.rows[priced][part]] @ use
        cost = np.zeros(self.program.shape[1])
        cost[self.program.columns(self._award)] = by_choice @ shares
        return cost[columns]

    def wake(self, columns: Ints) -> None:
        if (use := self._by_choices(self.constraints, self._requests(columns))).nnz:
            self.program.extend(self.rows, use @ self._award)

    def _requests(self, columns: Ints) -> Ints:
        where = self.program.columns(self._award)
        return columns[(columns >= where.start) & (columns < where.stop)] - where.start

    def _choices_of(self, requests: Ints) -> tuple[Choices, sp.csr_array]:
        """The choices that some requests make in this window, and choices x all requests."""
        among = np.zeros(self._award.size)
        among[requests] = 1
        shares = sp.csr_array(self._uses.chooses @ self._counted @ sp.diags_array(among))
        shares.eliminate_zeros()
        made = np.flatnonzero(np.diff(shares.indptr))
        return self._uses.choices.take(made), shares[made]

    def _by_choices(self, constraints: Ints, requests: Ints) -> sp.csr_array:
        """Constraints x all requests: the use by the options and contingent rights among `requests`."""
        choices, shares = self._choices_of(requests)
        blocks = [sp.csr_array(use) for _, use in choices.uses(self.state, constraints)]
        return sp.vstack(blocks) @ shares if blocks else sp.csr_array((len(constraints), self._award.size))


def _put_to_sleep(program: Program, award: cp.Variable, uses: Uses) -> None:
    """Options and contingent rights have dense columns and mostly lose, so they wait for their price."""
    columns = program.columns(award)
    can_wait = (program.lower[columns] == 0) & (program.upper[columns] > 0)
    program.dormant[columns] = can_wait & (uses.chooses.sum(axis=0) > 0)
