"""The one relaxation loop: solve with few constraints, screen them all, add the worst, repeat."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Protocol

import cvxpy as cp
import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing.program import Program, Solution
from ftr_assets.clearing.progress import report_round
from ftr_assets.clearing.solver import Solver, optimal
from ftr_assets.clearing.ties import least_prices, share_ties
from ftr_assets.errors import InfeasibleError, SolveError
from ftr_assets.grid.network import INTACT
from ftr_assets.grid.screening import NO_CONSTRAINTS, suspects
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import SCREEN_MW, TIGHT_MW, ZERO_PRICE

# Chosen by timing the Texas auctions: more rows or columns a round mean fewer rounds but slower pivots.
_ROWS_A_ROUND = 150
_COLUMNS_A_ROUND = 200
# Where holdings have raised every limit, all of elements x contingencies are at theirs. Spreading a price
# over so many is out of reach, so it stays on those that the solve needed.
_MOST_TIGHT = 1500
_FEW_VIOLATED = 0.2  # as a share of the rows in the program


class Flows(Protocol):
    """What a trial solution puts on one state of the grid."""

    @property
    def reach_mw(self) -> Floats:
        """Elements x directions: the bound that `suspects` screens."""

    def excess_mw(self, constraints: Ints) -> Floats:
        """Constraints x cases: by how much each limit is exceeded."""


class Watch(ABC):
    """The constraints of one state of the grid in one program. A model says how to state and measure them."""

    def __init__(
        self, program: Program, state: GridState, named: Ints = NO_CONSTRAINTS, hours: float = 1
    ) -> None:
        self.program, self.state, self.named, self.hours = program, state, named, hours
        self.constraints = NO_CONSTRAINTS  # those in the program so far
        self.rows = NO_CONSTRAINTS  # and where

    @abstractmethod
    def flows(self, values: Floats) -> Flows: ...

    @abstractmethod
    def add_rows(self, constraints: Ints) -> cp.Constraint:
        """Adds one CVXPY inequality with a row for each constraint to the program, and returns it."""

    def deferred_cost(self, duals: Floats, columns: Ints) -> Floats | float:
        """What the entries that dormant `columns` do not have yet would add to their reduced costs."""
        return 0.0

    def wake(self, columns: Ints) -> None:
        """Writes those entries."""
        return

    def signatures(self, constraints: Ints) -> Floats:
        """Constraints x a few numbers that are equal only for identical constraints."""
        topology, random = self.state.topology, np.random.default_rng(0)
        injections = random.uniform(-1, 1, (len(self.state.network.buses), 2))
        flows = topology.flows(injections, random.uniform(-1, 1, (len(topology.link_rows), 2)))
        own = np.where(np.isin(constraints, self.named), constraints, -1)
        return np.column_stack([self.state.contingencies.weights(constraints) @ flows, own])

    def enforce(self, constraints: Ints) -> None:
        if len(constraints):
            if not len(self.constraints):
                constraints = np.union1d(constraints, self._link_limits())
            rows = self.program.rows(self.add_rows(constraints))
            self.constraints = np.append(self.constraints, constraints)
            self.rows = np.append(self.rows, np.arange(rows.start, rows.stop))

    def enforce_worst(self, violated: Ints, excess_mw: Floats) -> None:
        self.enforce(_most_telling(self, violated, excess_mw, _ROWS_A_ROUND))

    def enforce_tight(self, tight: Ints) -> None:
        """The constraints at their limits, which may all take a share of the prices."""
        self.enforce(tight if len(tight) <= _MOST_TIGHT else NO_CONSTRAINTS)
        self.weigh_prices()

    def enforce_link_limits(self) -> None:
        self.enforce(np.setdiff1d(self._link_limits(), self.constraints))

    def _link_limits(self) -> Ints:
        """They join the first rows, because a free link would be stretched at once to relieve those."""
        network = self.state.network
        link, direction = np.nonzero(np.isfinite(network.limits_mw[0, network.first_link :]))
        return network.encode(network.first_link + link, direction, INTACT)

    def expect(self, constraints: Ints) -> None:
        """Enforces, ahead of any violation, those of `constraints` that the screen could find here."""
        new = np.setdiff1d(constraints, self.constraints)
        new = new[np.isfinite(self.state.limit_mw(new))]
        moved = self.state.contingencies.weights(new).count_nonzero(axis=1) > 1
        self.enforce(new[moved | (self.state.network.decode(new)[2] == INTACT)])

    def beyond(
        self, flows: Flows, margin_mw: float, cases: int, worst_only: bool = False
    ) -> tuple[Ints, Floats]:
        """The constraints not yet enforced that are exceeded by more than `margin_mw`, and by how much."""
        found = suspects(self.state, flows.reach_mw, margin_mw, named=self.named, worst_only=worst_only)
        found = found[~np.isin(found, self.constraints)]
        excess = np.empty(len(found))
        for part in chunks(len(found), max(cases, 8)):
            excess[part] = flows.excess_mw(found[part]).max(axis=1)
        beyond = excess > margin_mw
        if len(self.named):
            # An echo that merely touches the intact constraint's limit must not take a share of its price.
            touching = np.flatnonzero(beyond & (excess <= SCREEN_MW))
            beyond[touching[self._repeats_intact(found[touching])]] = False
        return found[beyond], excess[beyond]

    def _repeats_intact(self, constraints: Ints) -> Bools:
        state = self.state
        element, direction, contingency = state.network.decode(constraints)
        same_limit = state.limit_mw(constraints) == state.limit_mw(
            state.network.encode(element, direction, INTACT)
        )
        unmoved = state.contingencies.weights(constraints).count_nonzero(axis=1) == 1
        return (contingency != INTACT) & same_limit & unmoved & ~np.isin(constraints, self.named)

    def weigh_prices(self) -> None:
        """Identical constraints count as one: n of them, each weighted n, share one price equally."""
        if len(self.constraints):
            signatures = np.column_stack([self.signatures(self.constraints), self.program.rhs[self.rows]])
            group = _groups(signatures)
            self.program.price_weight[self.rows] = np.bincount(group)[group] / self.hours
            self.program.twin_of[self.rows] = self.rows[np.unique(group, return_index=True)[1][group]]


@dataclass(frozen=True)
class Outcome:
    values: Floats  # cases x columns
    duals: Floats  # cases x rows
    price_tie: Bools  # by case: several sets of duals were valid


def relax(solver: Solver, watches: Sequence[Watch], *, prices: bool = True, ties: bool = True) -> Outcome:
    """The optimum of the solver's program under every constraint of every watched state.

    With `prices`, the duals are the least-squares choice over all constraints at their limits. Without
    `ties`, the solution is any optimal vertex.
    """
    program = solver.program
    cases = len(program.cases().lower)
    empty = np.zeros((cases, 0))
    solution = Solution(empty, empty, empty.astype(bool), empty.astype(bool))
    stale, unshared = np.ones(cases, dtype=bool), np.zeros(cases, dtype=bool)
    price_tie = np.zeros(cases, dtype=bool)
    for round_ in count(1):
        solution, columns = solution.padded(*program.shape), program.cases()
        try:
            solver.solve(columns, np.flatnonzero(stale), solution)
        except InfeasibleError:
            if not program.dormant.any():
                raise
            _wake(program, watches, np.flatnonzero(program.dormant))
            stale[:] = True
            continue
        unshared |= stale
        rows = program.shape[0]
        flows = [watch.flows(solution.values) for watch in watches]
        quick = not solver.has_head_start
        found = [
            watch.beyond(flow, SCREEN_MW, cases, quick) for watch, flow in zip(watches, flows, strict=True)
        ]
        few = _few(found, watches)
        wanted, stale = (
            _wanted(program, watches, solution, _COLUMNS_A_ROUND * round_)
            if few
            else (NO_CONSTRAINTS, np.zeros_like(stale))
        )
        if not len(wanted) and not any(len(violated) for violated, _ in found):
            # Only now is it worth choosing among ties, and paying for the full screen.
            before = solution.values.copy()
            share_ties(program, columns, np.flatnonzero(unshared & ties), solution)
            unshared[:] = False
            if not np.array_equal(before, solution.values):
                flows = [watch.flows(solution.values) for watch in watches]
            margin_mw = -TIGHT_MW if prices else SCREEN_MW
            found = [watch.beyond(flow, margin_mw, cases) for watch, flow in zip(watches, flows, strict=True)]
        worst_mw = max(excess_mw.max(initial=0) for _, excess_mw in found)
        report_round(round_, sum(len(watch.rows) for watch in watches), worst_mw)

        if worst_mw <= SCREEN_MW and not len(wanted):
            if not prices:
                break
            for watch, (tight, _) in zip(watches, found, strict=True):
                watch.enforce_tight(tight)
            solution, columns = solution.padded(*program.shape), program.cases()
            priced = replace(solution, duals=solution.duals.copy())
            price_tie = least_prices(program, columns, priced)
            if price_tie.any():
                wanted, stale = _wanted(program, watches, priced, _COLUMNS_A_ROUND * round_)
            if not len(wanted):
                solution = priced
                break
        _wake(program, watches, wanted)
        for watch, violations in zip(watches, found, strict=True):
            watch.enforce_worst(*violations)
        new_rows = program.matrix[rows:][:, : solution.values.shape[1]]
        stale |= (solution.values @ new_rows.T > program.rhs[rows:] + SCREEN_MW / 2).any(axis=1)

    if not (verified := optimal(program, columns, np.arange(cases), solution)).all():
        raise SolveError("the solution fails the optimality conditions", int(verified.argmin()))
    return Outcome(solution.values.clip(columns.lower, columns.upper), solution.duals, price_tie)


def grow(
    program: Program, watches: Sequence[Watch], trial: Solution, near_mw: float, near_price: Floats | None
) -> float:
    """Adds the rows that an approximate solution breaks or comes near, and returns its worst violation.

    With `near_price` by column, also wakes those that come so near to winning.
    """
    if near_price is not None:
        _wake(program, watches, _wanted(program, watches, trial, 5 * _COLUMNS_A_ROUND, near_price)[0])
    found = [
        watch.beyond(watch.flows(trial.values), -near_mw, 1, worst_only=not near_mw) for watch in watches
    ]
    for watch, (constraints, excess_mw) in zip(watches, found, strict=True):
        watch.enforce(_most_telling(watch, constraints, excess_mw + near_mw, 2 * _ROWS_A_ROUND))
    return max(excess_mw.max(initial=0) for _, excess_mw in found)


def _few(found: Sequence[tuple[Ints, Floats]], watches: Sequence[Watch]) -> bool:
    """While many limits are still broken, prices say little about who else should win."""
    return sum(len(violated) for violated, _ in found) <= _FEW_VIOLATED * sum(
        len(watch.rows) for watch in watches
    )


def _wanted(
    program: Program,
    watches: Sequence[Watch],
    solution: Solution,
    most: int,
    margin: Floats | float = ZERO_PRICE,
) -> tuple[Ints, Bools]:
    """The dormant columns that would gain most or tie, and the cases that have one."""
    dormant = np.flatnonzero(program.dormant)
    reduced = (program.reduced_costs(solution.values, solution.duals) - margin)[:, dormant]
    reduced += sum(watch.deferred_cost(solution.duals, dormant) for watch in watches)
    gains = reduced <= 0
    best = np.argsort(reduced.min(axis=0), kind="stable")[: min(most, gains.any(axis=0).sum())]
    return np.sort(dormant[best]), gains.max(axis=1, initial=False)


def _wake(program: Program, watches: Sequence[Watch], columns: Ints) -> None:
    for watch in watches:
        watch.wake(columns)
    program.dormant[columns] = False


def _most_telling(watch: Watch, violated: Ints, excess_mw: Floats, rows_a_round: int) -> Ints:
    """The worst contingency of each element and direction: curing it mostly cures the others.

    An element that keeps coming back, as one that is overloaded on purpose does, gets more each time.
    """
    stride = len(watch.state.network.contingencies) + 1
    order = np.lexsort((-excess_mw, violated // stride))
    violated, excess_mw, flowgate = violated[order], excess_mw[order], violated[order] // stride
    rank = np.arange(len(flowgate)) - np.searchsorted(flowgate, flowgate)
    known = np.sort(watch.constraints // stride)
    seen = np.searchsorted(known, flowgate, side="right") - np.searchsorted(known, flowgate)
    keep = (excess_mw > SCREEN_MW) & ((rank <= seen) | np.isin(violated, watch.named))
    severity = excess_mw[keep] / (1 + watch.state.limit_mw(violated[keep]))
    allowed = max(rows_a_round, len(known) // 2)
    return np.sort(violated[keep][np.argsort(-severity, kind="stable")[:allowed]])


def _groups(signatures: Floats) -> Ints:
    """Numbers the rows from 0, with one number for those that are equal up to noise."""
    group = np.zeros(len(signatures), dtype=np.int64)
    for column in signatures.T:
        order = np.lexsort((column, group))
        apart = (np.diff(group[order]) != 0) | (
            np.diff(column[order]) > 1e-9 * (1 + np.abs(column[order][1:]) / 100)
        )
        group[order] = np.append(0, np.cumsum(apart))
    return group
