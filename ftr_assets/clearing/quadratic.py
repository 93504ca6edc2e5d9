"""Exact solutions of separable quadratic programs: sloped offers, and least squares.

Duals are prices, so close is not enough. An interior-point method only finds which limits are active;
the optimality conditions of that set are then solved as equations. The last hour's or round's active
set is tried first, and is often right already.

HiGHS's quadratic solver fails on degenerate cases, and sparse interior-point libraries crawl on dense
rows of shift factors. Here each step costs one dense factorisation over the rows or the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.reduction import Reduction
from ftr_assets.tolerances import RESIDUAL

Point = tuple[Floats, Floats]  # values and duals

_EXACT = 2e-9
# The first keeps degenerate prices steady. The second reaches limits that are full and nearly parallel,
# as after an earlier priority's round.
_REGULARISATIONS = (1e-10, 1e-14)
# Such limits can have duals of 1e8 and more, which damped steps never reach.
_FAINTEST = 1e-16
_SMALLEST_PIVOT = 1e-6
# MW by which a limit yields for each unit of its dual, where rigid limits are beyond double precision.
_YIELDS = (1e-16, 1e-15, 1e-14)


class Quadratic:
    """A program over its `movable` columns, written out densely."""

    def __init__(self, program: Program, movable: Bools) -> None:
        self._reduction = Reduction(program, movable)
        self._matrix = self._reduction.dense()
        self._matrix[np.abs(self._matrix) < 1e-12] = 0

    def solve(self, lower: Floats, upper: Floats, start: Point, priced: bool = True) -> Point | None:
        """The optimum, or None if there is none or it cannot be confirmed.

        Unless the duals are `priced`, the last resort is the optimum within `RESIDUAL` of the limits.
        """
        reduction, program = self._reduction, self._reduction.program
        columns, values = reduction.columns & (lower < upper), np.where(lower < upper, 0, lower)
        # Weighted least squares is steep in small requests, and the active-set guess needs slopes near 1.
        unit = 1 / np.sqrt(program.curvature[columns].clip(1))
        dense = _Dense(
            self._matrix[:, columns[reduction.columns]] * unit,
            reduction.rhs(values),
            program.is_equality[reduction.rows],
            program.cost[columns] * unit,
            program.curvature[columns] * unit**2,
            lower[columns] / unit,
            upper[columns] / unit,
        )
        found = None
        if start[0].any():
            found = dense.refine(start[0][columns] / unit, start[1][reduction.rows], attempts=4)
        found = found or dense.interior_point()
        if found is None and not priced:
            found = next(filter(None, map(dense.yielding, _YIELDS)), None)
        if found is None:
            return None
        values[columns] = (found[0] * unit).clip(lower[columns], upper[columns])
        return reduction.all_values(values), reduction.all_duals(found[1])


@dataclass(frozen=True)
class _Dense:
    matrix: Floats
    rhs: Floats
    is_equality: Bools
    cost: Floats
    curvature: Floats
    lower: Floats
    upper: Floats

    def refine(
        self, values: Floats, duals: Floats, attempts: int, regularisation: float = _REGULARISATIONS[0]
    ) -> Point | None:
        """A primal-dual active-set method: guess the active limits, solve for them, guess again."""
        for attempt in range(attempts + 1):
            wanted = values - self._reduced(values, duals)
            excess, clipped = self.matrix @ values - self.rhs, wanted.clip(self.lower, self.upper)
            active = self.is_equality | (duals + excess > 0)
            fault = np.abs(np.concatenate([values - clipped, np.where(active, excess, duals)])).max(initial=0)
            is_exact = fault <= _EXACT * np.clip(np.abs(duals).max(initial=0) / 1000, 1, 20)
            if is_exact and (attempt or not attempts):
                return values.clip(self.lower, self.upper), duals
            if attempt == attempts or not fault < 1e7:
                break
            free = wanted == clipped
            values, duals = np.where(free, values, clipped), np.where(active, duals, 0)
            # Regularised steps stay near the start in directions where the solution is not unique.
            step = _newton(
                self.matrix[active][:, free], self.curvature[free], np.zeros(active.sum()), regularisation
            )
            for _ in range(4):
                change = step(-self._reduced(values, duals)[free], (self.rhs - self.matrix @ values)[active])
                values[free] += change[0]
                duals[active] += change[1]
        return None

    def interior_point(self) -> Point | None:
        """Mehrotra's predictor and corrector, until `refine` can take over."""
        matrix, loose = self.matrix, np.flatnonzero(~self.is_equality)
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        bound, sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
        edge, count = np.concatenate([self.lower[below], self.upper[above]]), len(self.cost)
        values = (self.lower.clip(-1e3) + np.minimum(self.upper, self.lower.clip(0) + 1e3)) / 2
        values = values.clip(self.lower, self.upper)
        duals = np.zeros(len(self.rhs))
        # Every inequality has a gap and a price, both kept positive: the bounds first, then the rows.
        gap = np.concatenate([sign * (values[bound] - edge), (self.rhs - matrix @ values)[loose]]).clip(10)
        price = np.full(len(gap), max(10.0, np.abs(self.cost + self.curvature * values).max(initial=0)))
        first_row, next_try, huge_dual = len(bound), 1e-6, 1000 * price.max(initial=0)
        for _ in range(100):
            duals[loose] = price[first_row:]
            slack = self.rhs - matrix @ values
            missing = np.concatenate([sign * (values[bound] - edge), slack[loose]]) - gap
            mean = gap @ price / max(1, len(gap))
            if mean < next_try:
                for regularisation in _REGULARISATIONS:
                    if found := self.refine(values, duals, 6, regularisation):
                        return found
                if mean < 1e-18:  # limits too nearly parallel for any active set: this point may do
                    return self.refine(values, duals, 0)
                next_try = mean / 100
            if not mean < 1e30:
                break
            reduced = self._reduced(values, duals) - np.bincount(bound, sign * price[:first_row], count)
            damping = _FAINTEST if np.abs(duals).max(initial=0) > huge_dual else _REGULARISATIONS[0]
            give = np.zeros(len(duals))
            give[loose] = (gap / price)[first_row:]
            step = _newton(
                matrix, self.curvature + np.bincount(bound, (price / gap)[:first_row], count), give, damping
            )
            aim, length = np.zeros(len(gap)), 0.0
            for correcting in (False, True):
                pull, rows = (aim - price * missing) / gap - price, slack.copy()
                rows[loose] = -(give[loose] * pull[first_row:])
                move, dual_move = step(np.bincount(bound, sign * pull[:first_row], count) - reduced, rows)
                gap_move = missing + np.concatenate([sign * move[bound], -(matrix @ move)[loose]])
                price_move = np.concatenate(
                    [
                        (aim - price * gap_move)[:first_row] / gap[:first_row] - price[:first_row],
                        dual_move[loose],
                    ]
                )
                gap_move[first_row:] = ((aim - gap * price_move) / price - gap)[first_row:]
                length = 1 / max(
                    1, -(gap_move / gap).min(initial=0) / 0.995, -(price_move / price).min(initial=0) / 0.995
                )
                if not correcting and len(gap):
                    predicted = (gap + length * gap_move) @ (price + length * price_move) / len(gap)
                    aim = mean * (predicted / mean) ** 3 - length * gap_move * price_move
            values, duals = values + length * move, duals + length * dual_move
            gap, price = gap + length * gap_move, price + length * price_move
        return None

    def yielding(self, mw_per_dual: float) -> Point | None:
        """The optimum with a steep quadratic cost on each limit's excess, which keeps the duals in reach."""
        rows, count = self.matrix.shape
        found = _Dense(
            np.hstack([self.matrix, -np.sqrt(mw_per_dual) * np.eye(rows)]),
            self.rhs,
            self.is_equality,
            np.append(self.cost, np.zeros(rows)),
            np.append(self.curvature, np.ones(rows)),
            np.append(self.lower, np.full(rows, -np.inf)),
            np.append(self.upper, np.full(rows, np.inf)),
        ).interior_point()
        if found is None or mw_per_dual * np.abs(found[1]).max(initial=0) > RESIDUAL:
            return None
        return found[0][:count], found[1]

    def _reduced(self, values: Floats, duals: Floats) -> Floats:
        return self.cost + self.curvature * values + duals @ self.matrix


def _newton(
    matrix: Floats, stiffness: Floats, give: Floats, regularisation: float = _REGULARISATIONS[0]
) -> Callable[[Floats, Floats], Point]:
    """Solves `stiffness * x + matrix.T @ y = a` and `matrix @ x - give * y = b`."""
    if matrix.shape[0] > matrix.shape[1]:  # eliminate the longer side
        mirrored = _newton(-matrix.T, give, stiffness, regularisation)
        return lambda a, b: mirrored(-b, -a)[::-1]
    # Dividing by a tiny stiffness would drown the other columns, so those stay in the system.
    soft, rows = stiffness < _SMALLEST_PIVOT, len(give)
    firm, inverse = matrix[:, ~soft], 1 / stiffness[~soft]
    scaled = firm * np.sqrt(inverse)
    system = np.block(
        [
            [-(scaled @ scaled.T), matrix[:, soft]],
            [matrix[:, soft].T, np.diag(stiffness[soft] + regularisation)],
        ]
    )
    diagonal = np.arange(rows)
    system[diagonal, diagonal] = system[diagonal, diagonal] * (1 + 1e-14) - give - regularisation
    factors = scipy.linalg.lu_factor(system, overwrite_a=True, check_finite=False)

    def solve(a: Floats, b: Floats) -> Point:
        both = scipy.linalg.lu_solve(
            factors, np.concatenate([b - firm @ (inverse * a[~soft]), a[soft]]), check_finite=False
        )
        x = np.empty(len(a))
        x[soft], x[~soft] = both[rows:], inverse * (a[~soft] - both[:rows] @ firm)
        return x, both[:rows]

    return solve
