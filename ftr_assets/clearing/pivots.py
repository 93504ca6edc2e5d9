"""A batch of steps of the dual simplex method."""

from dataclasses import dataclass

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.basis_inverse import BATCH, BasisInverse
from ftr_assets.clearing.reduction import Reduction

FEASIBLE = 1e-8  # how far a basic variable may be outside its bounds
CONTENT = 1e-9  # and a reduced cost on the wrong side of zero
_LEAST_PIVOT = 1e-7


@dataclass(frozen=True)
class Point:
    """By variable: columns, then slacks. A slack is `unpushed` while it is basic and yet has a price."""

    values: Floats
    lower: Floats
    upper: Floats
    reduced: Floats
    unpushed: Bools

    def take(self, variables: Ints) -> "Point":
        return Point(*(each[variables] for each in vars(self).values()))

    def excess(self, variables: Ints | slice, pushing: bool) -> Floats:
        """How urgently each variable must leave the basis. A slack with a price should be zero."""
        values = self.values[variables]
        if pushing:
            return np.where(self.unpushed[variables], np.abs(values) + 2 * FEASIBLE, -1)
        return np.maximum(self.lower[variables] - values, values - self.upper[variables])


def pivot(matrix: Reduction, inverse: BasisInverse, basic: Ints, point: Point, pushing: bool) -> bool:
    """Updates all but `matrix` in place. False if a variable cannot be brought within its bounds."""
    values, reduced, span = point.values, point.reduced, point.upper - point.lower
    count = len(values) - len(basic)
    way = np.where(values <= point.lower, 1.0, -1.0) * (span > 0)  # in which each nonbasic one can move
    way[basic] = 0
    edge, entries = inverse.squared_row_lengths(), np.zeros(len(values))

    def fall(variables: Ints, steps: Floats) -> Floats:
        """Of the basic variables, as these take their steps."""
        real = variables < count
        side = matrix.columns_times(variables[real], steps[real])
        side[variables[~real] - count] += steps[~real]
        return inverse.solve(side)

    for _ in range(BATCH):
        excess = point.excess(basic, pushing)
        if excess.max(initial=0) <= FEASIBLE:
            break
        place = int(np.argmax(np.where(excess > FEASIBLE, excess * excess / edge, 0)))
        leaving, row = basic[place], inverse.row(place)
        above = values[leaving] >= point.lower[leaving]
        entries[:count], entries[count:] = matrix.transposed_times(row), row
        way[leaving] = pushing and span[leaving] > 0  # then its own price may be the first to reach zero
        moved = _long_step((1 if above else -1) * way * entries, reduced, span, excess[place])
        if not len(moved):
            point.unpushed[leaving] = False
            return pushing
        flipped, entering = moved[:-1], moved[-1]
        reduced -= max(way[entering] * reduced[entering], 0) * way[entering] / entries[entering] * entries
        point.unpushed[leaving] = False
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
    last = int(np.searchsorted(np.cumsum(relief * span[helpful]), excess - FEASIBLE / 2))
    if last == len(helpful):
        return helpful[:0]
    # Among ratios that are equal up to noise, the largest pivot is the most accurate.
    equal = ratio[last:] <= (ratio[last:] + CONTENT / relief[last:]).min()
    return np.append(helpful[:last], helpful[last + np.argmax(relief[last:] * equal)])
