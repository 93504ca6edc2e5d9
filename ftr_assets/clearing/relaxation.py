"""The one relaxation loop: solve with few constraints, screen them all, add the worst, repeat."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Protocol

import cvxpy as cp
import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing import ties
from ftr_assets.clearing.program import Program, Solution
from ftr_assets.clearing.solver import Solver, optimal
from ftr_assets.errors import SolveError
from ftr_assets.grid.network import INTACT
from ftr_assets.grid.screening import NO_CONSTRAINTS, suspects
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import SCREEN_MW, TIGHT_MW

_ROWS_A_ROUND = 300
_log = logging.getLogger("ftr.progress")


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

    def signatures(self, constraints: Ints) -> Floats:
        """Constraints x a few numbers that are equal only for identical constraints."""
        topology, random = self.state.topology, np.random.default_rng(0)
        injections = random.uniform(-1, 1, (len(self.state.network.buses), 2))
        flows = topology.flows(injections, random.uniform(-1, 1, (len(topology.link_rows), 2)))
        own = np.where(np.isin(constraints, self.named), constraints, -1)
        return np.column_stack([self.state.contingencies.weights(constraints) @ flows, own])

    def enforce(self, constraints: Ints) -> None:
        if len(constraints):
            rows = self.program.rows(self.add_rows(constraints))
            self.constraints = np.append(self.constraints, constraints)
            self.rows = np.append(self.rows, np.arange(rows.start, rows.stop))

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
        return found[excess > margin_mw], excess[excess > margin_mw]

    def weigh_prices(self) -> None:
        """Identical constraints count as one: n of them, each weighted n, share one price equally."""
        if len(self.constraints):
            signatures = np.column_stack([self.signatures(self.constraints), self.program.rhs[self.rows]])
            self.program.price_weight[self.rows] = _twins(signatures) / self.hours


@dataclass(frozen=True)
class Outcome:
    values: Floats  # cases x columns
    duals: Floats  # cases x rows
    price_tie: Bools  # by case: several sets of duals were valid


def relax(solver: Solver, watches: Sequence[Watch], *, prices: bool = True) -> Outcome:
    """The optimum of the solver's program under every constraint of every watched state.

    With `prices`, the duals are the least-squares choice over all constraints at their limits.
    """
    program = solver.program
    cases = len(program.cases().lower)
    empty = np.zeros((cases, 0))
    solution = Solution(empty, empty, empty.astype(bool), empty.astype(bool))
    stale, unshared = np.ones(cases, dtype=bool), np.zeros(cases, dtype=bool)
    for round_ in count(1):
        solution, columns = solution.padded(*program.shape), program.cases()
        solver.solve(columns, np.flatnonzero(stale), solution)
        unshared |= stale
        known_rows = program.shape[0]
        flows = [watch.flows(solution.values) for watch in watches]
        worst_mw = _enforce_violated(watches, flows, cases, worst_only=True)
        if not worst_mw:
            # Only now is it worth choosing among ties, and paying for the full screen.
            before = solution.values.copy()
            ties.share_ties(program, columns, np.flatnonzero(unshared), solution)
            unshared[:] = False
            if not np.array_equal(before, solution.values):
                flows = [watch.flows(solution.values) for watch in watches]
            worst_mw = _enforce_violated(watches, flows, cases, worst_only=False)
        _log.debug("round %d, %d rows, worst violation %.3g MW", round_, known_rows, worst_mw)
        if not worst_mw:
            break
        new_rows = program.rows_from(known_rows)[:, : solution.values.shape[1]]
        stale = (solution.values @ new_rows.T > program.rhs[known_rows:] + SCREEN_MW / 2).any(axis=1)

    price_tie = np.zeros(cases, dtype=bool)
    if prices:
        for watch, flow in zip(watches, flows, strict=True):
            watch.enforce(watch.beyond(flow, -TIGHT_MW, cases)[0])
            watch.weigh_prices()
        solution, columns = solution.padded(*program.shape), program.cases()
        price_tie = ties.least_prices(program, columns, solution)
    if not (verified := optimal(program, columns, np.arange(cases), solution)).all():
        raise SolveError("the solution fails the optimality conditions", int(verified.argmin()))
    return Outcome(solution.values.clip(columns.lower, columns.upper), solution.duals, price_tie)


def _enforce_violated(
    watches: Sequence[Watch], flows: Sequence[Flows], cases: int, worst_only: bool
) -> float:
    """Adds the worst violations to the program. Returns the largest, or 0 if there is none."""
    worst_mw = 0.0
    for watch, flow in zip(watches, flows, strict=True):
        violated, excess_mw = watch.beyond(flow, SCREEN_MW, cases, worst_only)
        worst_mw = max(worst_mw, excess_mw.max(initial=0))
        watch.enforce(_most_telling(watch, violated, excess_mw))
    return worst_mw


def _most_telling(watch: Watch, violated: Ints, excess_mw: Floats) -> Ints:
    """The worst contingency of each element and direction: curing it mostly cures the others.

    An element that keeps coming back, as one that is overloaded on purpose does, gets more each time.
    """
    stride = len(watch.state.network.contingencies) + 1
    order = np.lexsort((-excess_mw, violated // stride))
    violated, excess_mw, flowgate = violated[order], excess_mw[order], violated[order] // stride
    rank = np.arange(len(flowgate)) - np.searchsorted(flowgate, flowgate)
    known = np.sort(watch.constraints // stride)
    seen = np.searchsorted(known, flowgate, side="right") - np.searchsorted(known, flowgate)
    keep = (rank <= seen) | np.isin(violated, watch.named)
    severity = excess_mw[keep] / (1 + watch.state.limit_mw(violated[keep]))
    allowed = max(_ROWS_A_ROUND, len(known) // 2)
    return np.sort(violated[keep][np.argsort(-severity, kind="stable")[:allowed]])


def _twins(signatures: Floats) -> Floats:
    """For each row, how many rows equal it up to noise, itself included."""
    group = np.zeros(len(signatures), dtype=np.int64)
    for column in signatures.T:
        order = np.lexsort((column, group))
        apart = (np.diff(group[order]) != 0) | (
            np.diff(column[order]) > 1e-9 * (1 + np.abs(column[order][1:]) / 100)
        )
        group[order] = np.append(0, np.cumsum(apart))
    return np.bincount(group)[group].astype(float)
