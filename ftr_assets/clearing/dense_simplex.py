"""The dual simplex method for a large auction, from prices that are nearly right.

Each of thousands of marginal paths touches every binding constraint, so the basis has no sparsity, which
is the worst case for a general solver. Here the bus angles are substituted out, and the basis of the rows
that bind or are broken is inverted densely. The duals are always feasible, since each bid goes to the bound
that its reduced cost asks for.

The method first *pushes* the given prices to a vertex that is no worse: each priced row, one step apiece,
either enters the basis or loses its price. A basis guessed outright would land far from those prices.
"""

from dataclasses import replace

import numpy as np

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.basis_inverse import BATCH, BasisInverse
from ftr_assets.clearing.pivots import CONTENT, FEASIBLE, Point, pivot
from ftr_assets.clearing.program import Columns, Program, Solution
from ftr_assets.clearing.progress import report_round, seconds_left
from ftr_assets.clearing.reduction import Reduction

_DRIFT = 1e-6  # an error that refinement leaves above this calls for a fresh inverse
_FIRST_BOX_MW, _LAST_BOX_MW = 10.0, 1e7
# A bid that joins a solved program has a box this much smaller, since all of it would break every row.
_LATE_BOX = 1e-3
_NEW_ROWS = 2 * BATCH  # between batches; each costs as much as a pivot
_LOOSE_ROWS = 100  # in the basis beside the binding ones, or a tenth of it if that is more


class DenseSimplex:
    """The variables are the columns that the bus angles leave, then a slack for each remaining row.

    Only `_rows` are in the basis. The slacks of the others are basic too, and measured between batches.
    """

    def __init__(self, program: Program, near_duals: Floats) -> None:
        self._program = program
        self._reduce()
        self._count = len(self._cost)
        self._duals = near_duals[self._reduction.rows]
        self._unpushed = np.append(np.zeros(self._count, dtype=bool), self._duals != 0)
        self._values = np.zeros(len(self._unpushed))
        self._dormant = program.dormant[self._reduction.columns]
        self._basic, self._rows = np.zeros((2, 0), dtype=np.int64)
        self._invert()

    def solve(self, columns: Columns, solution: Solution) -> bool:
        """Writes the optimum into `solution`. False if it finds none, which proves nothing."""
        self._reduce()
        program, reduction, slacks = self._program, self._reduction, len(self._room)
        lower = np.append(columns.lower[0, reduction.columns], np.zeros(slacks))
        upper = np.append(
            columns.upper[0, reduction.columns], np.where(program.is_equality[reduction.rows], 0, np.inf)
        )
        self._values, self._duals, self._unpushed = (
            np.pad(each, (0, slacks - len(self._duals)))
            for each in (self._values, self._duals, self._unpushed)
        )
        values, box_mw, fresh, stuck = self._values, _FIRST_BOX_MW, False, False
        late = np.pad(self._dormant & ~program.dormant[reduction.columns], (0, slacks))
        self._dormant = program.dormant[reduction.columns]
        for batch in range(1, 100 + slacks):
            seconds_left()
            late[self._basic] = False
            point, error = self._exact_point(lower, upper, box_mw, late)
            if not error <= _DRIFT:
                if fresh or not self._invert():
                    return False
                fresh = True
                continue
            pushing = bool(self._unpushed.any())
            excess = replace(point, lower=lower, upper=upper).excess(slice(None), pushing)
            boxed = ((values == point.upper) & (values < upper)) | (
                (values == point.lower) & (values > lower)
            )
            if excess.max(initial=0) > FEASIBLE and not stuck:
                if batch % 10 == 0:
                    report_round(batch // 10, len(self._rows), excess.max(), "pivots")
                self._add_rows(excess[self._count :])
                fresh, stuck = False, not self._pivot(point, pushing)
            elif stuck or (np.abs(point.reduced[boxed]) > CONTENT).any():
                if not boxed.any() or (box_mw := 10 * box_mw) > _LAST_BOX_MW:
                    return False
                stuck = False
            else:
                self._write(solution)
                return True
        return False

    def _write(self, solution: Solution) -> None:
        reduction, count, basic = self._reduction, self._count, ~self._resting()
        solution.values[0, reduction.columns] = self._values[:count]
        solution.values[0] = reduction.all_values(solution.values[0])
        solution.duals[0] = reduction.all_duals(self._duals * ~basic[count:])
        solution.basic_columns[0], solution.basic_rows[0] = True, False
        solution.basic_columns[0, reduction.columns] = basic[:count]
        solution.basic_rows[0, reduction.rows] = basic[count:]

    def _reduce(self) -> None:
        self._reduction = Reduction(self._program, np.ones(self._program.shape[1], dtype=bool))
        self._cost = self._program.cost[self._reduction.columns]
        self._room = self._reduction.rhs(np.zeros(self._program.shape[1]))

    def _invert(self) -> bool:
        """Also drops the rows that do not bind."""
        self._rows = self._rows[~np.isin(self._rows + self._count, self._basic)]
        self._basic = self._basic[self._basic < self._count]
        try:
            self._inverse = BasisInverse(self._reduction.dense(self._rows, self._basic))
        except np.linalg.LinAlgError:
            return False
        return True

    def _resting(self) -> Bools:
        resting = np.arange(len(self._values)) < self._count
        resting[self._rows + self._count], resting[self._basic] = True, False
        return resting

    def _exact_point(self, lower: Floats, upper: Floats, box_mw: float, late: Bools) -> tuple[Point, float]:
        """Refines the duals and values against the program's own data, and returns the error that is left.

        A nonbasic variable that lacks the bound that it is asked to go to is given a box.
        """
        reduction, count, rows, basic = self._reduction, self._count, self._rows, self._basic
        values, duals, errors, misses = self._values, self._duals, [], []
        while True:
            reduced = np.append(self._cost + reduction.transposed_times(duals), duals)
            wrong = np.where(self._unpushed[basic], 0, reduced[basic])
            errors.append(np.abs(wrong).max(initial=0))
            if not _improving(errors, CONTENT / 100):
                break
            duals[rows] -= self._inverse.transposed_solve(wrong)

        resting, content = self._resting(), np.abs(reduced) <= CONTENT
        rises = resting & np.where(content, (values >= upper) | np.isinf(lower), reduced < 0)
        falls = resting & ~rises
        lower = np.where(resting & np.isinf(lower), np.minimum(upper, 0) - box_mw, lower)
        upper = np.where(rises & np.isinf(upper), np.maximum(lower, 0) + box_mw, upper)
        upper = np.where(rises & late, np.minimum(upper, lower + _LATE_BOX * box_mw), upper)
        values[rises], values[falls] = upper[rises], lower[falls]
        while True:
            slack = self._room - reduction.times(values[:count])
            missing = slack[rows] - values[count + rows]
            misses.append(np.abs(missing).max(initial=0))
            if not _improving(misses, FEASIBLE / 100):
                break
            values[basic] += self._inverse.solve(missing)
        np.copyto(values[count:], slack, where=~resting[count:])
        return Point(values, lower, upper, reduced, self._unpushed), max(errors[-1], misses[-1])

    def _add_rows(self, excess: Floats) -> None:
        """The most urgent rows join the basis, in the places of those with the most slack."""
        count, basic = self._count, self._basic
        loose = np.flatnonzero(basic >= count)
        places = loose[excess[basic[loose] - count] <= FEASIBLE]
        room = max(_LOOSE_ROWS, len(basic) // 10, len(loose)) - len(loose) + len(places)
        new = np.setdiff1d(np.flatnonzero(excess > FEASIBLE), self._rows)
        new = new[np.argsort(-excess[new], kind="stable")][: min(room, _NEW_ROWS)]
        if not len(new):
            return
        places = places[np.argsort(-self._values[basic[places]], kind="stable")][: len(new)]
        order = np.argsort(self._rows)
        rows = order[np.searchsorted(self._rows, basic[places] - count, sorter=order)]
        entries = np.zeros((len(new), len(basic)))
        entries[:, basic < count] = self._reduction.dense(new, basic[basic < count])
        self._inverse.add_rows(entries, rows, places)
        replacing, extra = np.split(new, [len(places)])
        self._rows[rows], basic[places] = replacing, replacing + count
        self._rows, self._basic = np.append(self._rows, extra), np.append(basic, extra + count)

    def _pivot(self, point: Point, pushing: bool) -> bool:
        """Every column that can move takes part: with only those near the margin, the steps overshoot."""
        count = self._count
        columns = np.union1d(np.flatnonzero(~self._dormant), self._basic[self._basic < count])
        variables = np.append(columns, self._rows + count)
        place = np.empty(len(self._values), dtype=np.int64)
        place[variables] = np.arange(len(variables))
        basic, part = place[self._basic], point.take(variables)
        moved = pivot(self._reduction.only(self._rows, columns), self._inverse, basic, part, pushing)
        self._basic, self._duals[self._rows] = variables[basic], part.reduced[len(columns) :]
        self._values[variables], self._unpushed[variables] = part.values, part.unpushed
        return moved


def _improving(errors: list[float], enough: float) -> bool:
    return errors[-1] > enough and (len(errors) < 2 or errors[-1] < errors[-2] / 10)
