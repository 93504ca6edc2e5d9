"""The dual simplex method for a large auction, from prices that are nearly right.

Each of thousands of marginal paths touches every binding constraint, so the basis has no sparsity, which
is the worst case for a general solver. Here the bus angles are substituted out, and the basis of the rows
that bind or are broken is inverted densely. The duals are always feasible, since each bid goes to the bound
that its reduced cost asks for.

The method first *pushes* the given prices to a vertex that is no worse: each priced row, one step apiece,
either enters the basis or loses its price. A basis guessed outright would land far from those prices.
"""

from dataclasses import dataclass

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.basis_inverse import BATCH, BasisInverse
from ftr_assets.clearing.program import Columns, Program, Solution
from ftr_assets.clearing.progress import seconds_left
from ftr_assets.clearing.reduction import Reduction

_FEASIBLE = 1e-8  # how far a basic variable may be outside its bounds
_CONTENT = 1e-9  # and a reduced cost on the wrong side of zero
_LEAST_PIVOT = 1e-7
_DRIFT = 1e-6  # an error that refinement leaves above this calls for a fresh inverse
_FIRST_BOX_MW, _LAST_BOX_MW = 10.0, 1e7
_NEW_ROWS = 2 * BATCH  # between batches; each costs as much as a pivot
_LOOSE_ROWS = 100  # in the basis beside the binding ones, or a tenth of it if that is more


@dataclass(frozen=True)
class _Point:
    """By variable. A nonbasic one that lacks the bound that it is asked to go to is given a box."""

    lower: Floats
    upper: Floats
    reduced: Floats
    error: float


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
        for _ in range(100 + slacks):
            seconds_left()
            point = self._exact_point(lower, upper, box_mw)
            if not point.error <= _DRIFT:
                if fresh or not self._invert():
                    return False
                fresh = True
                continue
            pushing = bool(self._unpushed.any())
            excess = self._excess(np.arange(len(values)), lower, upper, pushing)
            boxed = ((values == point.upper) & (values < upper)) | (
                (values == point.lower) & (values > lower)
            )
            if excess.max(initial=0) > _FEASIBLE and not stuck:
                self._add_rows(excess[self._count :])
                fresh, stuck = False, not self._pivot(point, pushing)
            elif stuck or (np.abs(point.reduced[boxed]) > _CONTENT).any():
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

    def _excess(self, variables: Ints, lower: Floats, upper: Floats, pushing: bool) -> Floats:
        """How urgently each variable must leave the basis. A slack with a price should be zero."""
        values = self._values[variables]
        if pushing:
            return np.where(self._unpushed[variables], np.abs(values) + 2 * _FEASIBLE, -1)
        return np.maximum(lower[variables] - values, values - upper[variables])

    def _exact_point(self, lower: Floats, upper: Floats, box_mw: float) -> _Point:
        """Refines the duals and values against the program's own data, which clears the pivots' rounding."""
        reduction, count, rows, basic = self._reduction, self._count, self._rows, self._basic
        values, duals, errors, misses = self._values, self._duals, [], []
        while True:
            reduced = np.append(self._cost + reduction.transposed_times(duals), duals)
            wrong = np.where(self._unpushed[basic], 0, reduced[basic])
            errors.append(np.abs(wrong).max(initial=0))
            if not _improving(errors, _CONTENT / 100):
                break
            duals[rows] -= self._inverse.transposed_solve(wrong)

        resting, content = self._resting(), np.abs(reduced) <= _CONTENT
        rises = resting & np.where(content, (values >= upper) | np.isinf(lower), reduced < 0)
        falls = resting & ~rises
        lower = np.where(resting & np.isinf(lower), np.minimum(upper, 0) - box_mw, lower)
        upper = np.where(rises & np.isinf(upper), np.maximum(lower, 0) + box_mw, upper)
        values[rises], values[falls] = upper[rises], lower[falls]
        while True:
            slack = self._room - reduction.times(values[:count])
            missing = slack[rows] - values[count + rows]
            misses.append(np.abs(missing).max(initial=0))
            if not _improving(misses, _FEASIBLE / 100):
                break
            values[basic] += self._inverse.solve(missing)
        np.copyto(values[count:], slack, where=~resting[count:])
        return _Point(lower, upper, reduced, max(errors[-1], misses[-1]))

    def _add_rows(self, excess: Floats) -> None:
        """The most urgent rows join the basis, in the places of those with the most slack."""
        count, basic = self._count, self._basic
        loose = np.flatnonzero(basic >= count)
        places = loose[excess[basic[loose] - count] <= _FEASIBLE]
        room = max(_LOOSE_ROWS, len(basic) // 10, len(loose)) - len(loose) + len(places)
        new = np.setdiff1d(np.flatnonzero(excess > _FEASIBLE), self._rows)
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

    def _pivot(self, point: _Point, pushing: bool) -> bool:
        """Takes a batch of steps. False if it meets a variable that nothing can bring within its bounds."""
        count, inverse, basic, slacks = self._count, self._inverse, self._basic, self._rows + self._count
        part, values, reduced = self._reduction.only(self._rows), self._values, point.reduced
        span = point.upper - point.lower
        way = np.where(values <= point.lower, 1.0, -1.0) * (self._resting() & (span > 0))  # each can move
        edge, entries = inverse.squared_row_lengths(), np.zeros(len(values))

        def fall(variables: Ints, steps: Floats) -> Floats:
            """Of the basic variables, as these take their steps."""
            real = variables < count
            side = steps[~real] @ (variables[~real, None] == slacks)
            return inverse.solve(side + part.columns_times(variables[real], steps[real]))

        for _ in range(BATCH):
            excess = self._excess(basic, point.lower, point.upper, pushing)
            if excess.max(initial=0) <= _FEASIBLE:
                break
            place = int(np.argmax(np.where(excess > _FEASIBLE, excess * excess / edge, 0)))
            leaving, row = basic[place], inverse.row(place)
            above = values[leaving] >= point.lower[leaving]
            entries[:count], entries[slacks] = part.transposed_times(row), row
            way[leaving] = pushing and span[leaving] > 0  # then its own price may be the first to reach zero
            moved = _long_step((1 if above else -1) * way * entries, reduced, span, excess[place])
            if not len(moved):
                self._unpushed[leaving] = False
                return pushing
            flipped, entering = moved[:-1], moved[-1]
            reduced -= max(way[entering] * reduced[entering], 0) * way[entering] / entries[entering] * entries
            self._duals[self._rows], self._unpushed[leaving] = reduced[slacks], False
            if len(flipped):
                values[basic] -= fall(flipped, way[flipped] * span[flipped])
                values[flipped] = np.where(way[flipped] > 0, point.upper[flipped], point.lower[flipped])
                way[flipped] *= -1
            way[entering] = 0
            if entering == leaving:
                continue

            to_upper = above and not pushing
            column, bound = fall(moved[-1:], np.ones(1)), (point.upper if to_upper else point.lower)[leaving]
            step = (values[leaving] - bound) / column[place]
            values[basic] -= step * column
            values[entering] += step
            values[leaving], way[leaving] = bound, (-1 if to_upper else 1) * (span[leaving] > 0)
            # Exact at the start of each batch, the edges' lengths are only estimated within it.
            length = row @ row / column[place] ** 2
            np.maximum(edge, column * column * length, out=edge)
            edge[place], basic[place] = length, entering
            inverse.pivot(place, row, column)
        return True


def _improving(errors: list[float], enough: float) -> bool:
    return errors[-1] > enough and (len(errors) < 2 or errors[-1] < errors[-2] / 10)


def _long_step(relief: Floats, reduced: Floats, span: Floats, excess: float) -> Ints:
    """The variables that move to their other bound on the way, then the one that enters. None if stuck."""
    helpful = np.flatnonzero(relief > _LEAST_PIVOT)
    relief = relief[helpful]
    ratio = np.abs(reduced[helpful]) / relief
    order = np.argpartition(ratio, 32)[:32] if len(ratio) > 64 else np.arange(len(ratio))
    if relief[order] @ span[helpful[order]] < excess:
        order = np.arange(len(ratio))
    order = order[np.argsort(ratio[order])]
    helpful, relief, ratio = helpful[order], relief[order], ratio[order]
    last = int(np.searchsorted(np.cumsum(relief * span[helpful]), excess - _FEASIBLE / 2))
    if last == len(helpful):
        return helpful[:0]
    # Among ratios that are equal up to noise, the largest pivot is the most accurate.
    equal = ratio[last:] <= (ratio[last:] + _CONTENT / relief[last:]).min()
    return np.append(helpful[:last], helpful[last + np.argmax(relief[last:] * equal)])
