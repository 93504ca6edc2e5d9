"""The one relaxation loop: solve with few constraints, screen them all, add the worst, repeat."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.program import Program, Solution
from ftr_assets.clearing.progress import report_round
from ftr_assets.clearing.solver import Solver, optimal
from ftr_assets.clearing.ties import least_prices, share_ties
from ftr_assets.clearing.watch import Flows, Watch
from ftr_assets.errors import InfeasibleError, SolveError
from ftr_assets.grid.screening import NO_CONSTRAINTS
from ftr_assets.tolerances import SCREEN_MW, TIGHT_MW, ZERO_PRICE

_COLUMNS_A_ROUND = 200  # chosen by timing the Texas auctions
_FEW_VIOLATED = 0.2  # as a share of the rows in the program

Found = list[tuple[Ints, Floats]]  # for each watch, constraints and their excess in MW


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
        rows, most = program.shape[0], _COLUMNS_A_ROUND * round_
        flows = [watch.flows(solution.values) for watch in watches]
        found = _screen(watches, flows, SCREEN_MW, cases, quick=not solver.has_head_start)
        wanted, stale = _wanted(program, watches, solution, most if _few(found, watches) else 0)
        if not len(wanted) and not any(len(violated) for violated, _ in found):
            # Only now is it worth choosing among ties, and paying for the full screen.
            before = solution.values.copy()
            share_ties(program, columns, np.flatnonzero(unshared & ties), solution)
            unshared[:] = False
            if not np.array_equal(before, solution.values):
                flows = [watch.flows(solution.values) for watch in watches]
            found = _screen(watches, flows, -TIGHT_MW if prices else SCREEN_MW, cases, quick=False)
        report_round(round_, sum(len(watch.rows) for watch in watches), _worst_mw(found))

        if _worst_mw(found) <= SCREEN_MW and not len(wanted):
            if not prices:
                break
            for watch, (tight, _) in zip(watches, found, strict=True):
                watch.enforce_tight(tight)
            solution, columns = solution.padded(*program.shape), program.cases()
            priced = replace(solution, duals=solution.duals.copy())
            price_tie = least_prices(program, columns, priced)
            wanted, stale = _wanted(program, watches, priced, most if price_tie.any() else 0)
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
    found = _screen(watches, (watch.flows(trial.values) for watch in watches), -near_mw, 1, quick=not near_mw)
    for watch, (constraints, excess_mw) in zip(watches, found, strict=True):
        watch.enforce_worst(constraints, excess_mw + near_mw, rounds=2)
    return _worst_mw(found)


def _screen(
    watches: Sequence[Watch], flows: Iterable[Flows], margin_mw: float, cases: int, quick: bool
) -> Found:
    return [watch.beyond(flow, margin_mw, cases, quick) for watch, flow in zip(watches, flows, strict=True)]


def _worst_mw(found: Found) -> float:
    return max(excess_mw.max(initial=0) for _, excess_mw in found)


def _few(found: Found, watches: Sequence[Watch]) -> bool:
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
    if not most:
        return NO_CONSTRAINTS, np.zeros(len(solution.values), dtype=bool)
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
