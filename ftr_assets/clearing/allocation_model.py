"""The model that both methods of allocation solve again and again: any cost, under the feasibility test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
import numpy as np

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.capacity import Capacity, Trial, Window
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.relaxation import relax
from ftr_assets.clearing.solver import Solver
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW, ZERO_PRICE

# A constraint is known by its window and its number there.
Constraints = frozenset[tuple[int, int]]


def in_window(constraints: Constraints, index: int) -> Ints:
    return np.array(sorted(number for window, number in constraints if window == index), dtype=np.int64)


@dataclass(frozen=True)
class Face:
    """The awards still allowed: between `lower` and `upper`, with the `full` constraints at their limits."""

    lower: Floats
    upper: Floats
    full: Constraints = frozenset()
    totals: tuple[tuple[Floats, float], ...] = ()  # the sums of awards that filling them has reached


@dataclass(frozen=True)
class Solved:
    mw: Floats
    reduced_cost: Floats
    binding: Constraints  # those with a shadow price
    link_mw: list[Floats]  # by window


class Allocator(Protocol):
    """What the methods of allocation ask of a model of the grid."""

    def most(self, value: Floats, face: Face) -> Solved: ...

    def nearest(self, requested: Floats, weight: Floats, face: Face) -> Solved: ...


class AllocationModel:
    """Remembers the constraints that earlier solves needed, which are most of what the next one needs."""

    def __init__(self, windows: Sequence[Window], uses: Uses) -> None:
        self.windows, self.uses = windows, uses
        self._watches: list[Capacity] = []

    def most(self, value: Floats, face: Face) -> Solved:
        """Maximise the sum of value x award. Any optimum will do."""
        return self._solve(lambda award: -value @ award, face)

    def nearest(self, requested: Floats, weight: Floats, face: Face) -> Solved:
        """Minimise the sum of weight x (request - award)^2."""
        return self._solve(lambda award: weight / 2 @ cp.square(award) - (weight * requested) @ award, face)

    def trials(self, mw: Floats, link_mw: Sequence[Floats]) -> list[Trial]:
        pairs = zip(self.windows, link_mw, strict=True)
        return [window.trial(self.uses, mw, links) for window, links in pairs]

    def with_twins(self, sets: Sequence[Constraints], trials: Sequence[Trial]) -> list[Constraints]:
        """Each set with the constraints identical to its own, of which a solver prices any one."""
        found = list(sets)
        for index, (watch, trial) in enumerate(zip(self._watches, trials, strict=True)):
            numbers = np.append(watch.constraints, watch.beyond(trial, -FEASIBLE_MW, 1)[0])
            signatures = np.column_stack([watch.signatures(numbers), trial.window.headroom_mw(numbers)])
            family = np.unique(signatures.round(8) + 0.0, axis=0, return_inverse=True)[1]
            for position, own in enumerate(sets):
                twins = numbers[np.isin(family, family[np.isin(numbers, in_window(own, index))])]
                found[position] |= {(index, number) for number in twins.tolist()}
        return found

    def _solve(self, cost: Callable[[cp.Variable], cp.Expression], face: Face) -> Solved:
        award = cp.Variable(len(face.lower), bounds=[face.lower, face.upper])
        program = Program(cost(award))
        watches = [Capacity(program, each, self.uses, award, np.ones(award.size)) for each in self.windows]
        if face.full:
            # Sleeping columns are priced as if no dual were negative, and that of an equality can be.
            program.dormant[:] = False
        for index, watch in enumerate(watches):
            full = in_window(face.full, index)
            watch.enforce(np.setdiff1d(full, watch.constraints))
            program.is_equality[watch.rows[np.isin(watch.constraints, full)]] = True
            if self._watches:
                watch.expect(self._watches[index].constraints)
        outcome = relax(Solver(program, priced=False), watches, prices=False, ties=False)
        self._watches = watches
        values, duals, columns = outcome.values[0], outcome.duals[0], program.columns(award)
        return Solved(
            values[columns],
            np.where(program.dormant, np.inf, program.reduced_costs(values, duals))[columns],
            frozenset(
                (index, number)
                for index, watch in enumerate(watches)
                for number in watch.constraints[np.abs(duals[watch.rows]) > ZERO_PRICE].tolist()
            ),
            [watch.link_mw(outcome.values) for watch in watches],
        )
