"""The constraints of one state of the grid, of which a program holds only those that matter."""

from abc import ABC, abstractmethod
from typing import Protocol

import cvxpy as cp
import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing.program import Program
from ftr_assets.grid.network import INTACT
from ftr_assets.grid.screening import NO_CONSTRAINTS, suspects
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import SCREEN_MW

# Chosen by timing the Texas auctions: more rows a round mean fewer rounds but slower pivots.
_ROWS_A_ROUND = 150
# Where holdings have raised every limit, all of elements x contingencies are at theirs. Spreading a price
# over so many is out of reach, so it stays on those that the solve needed.
_MOST_TIGHT = 1500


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

    def enforce_worst(self, violated: Ints, excess_mw: Floats, rounds: int = 1) -> None:
        """Adds as many of the violated constraints as so many rounds would."""
        self.enforce(_most_telling(self, violated, excess_mw, rounds * _ROWS_A_ROUND))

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
