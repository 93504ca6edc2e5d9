"""A head start for a large auction.

From a cold start the simplex method takes a dozen pivots for each binding constraint, and a pivot is
dear once the basis couples thousands of paths. So each bid's step is first smoothed into a logistic
curve. The prices of that market minimise a smooth function, whose gradient is one power flow, and they
show which constraints bind and which bids are marginal. Nothing here decides a result: it only chooses
the rows, columns and prices that the exact solve starts from.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from ftr_assets.arrays import Floats
from ftr_assets.clearing.program import Program, Solution
from ftr_assets.clearing.progress import report_round, seconds_left
from ftr_assets.clearing.reduction import Reduction
from ftr_assets.clearing.relaxation import grow
from ftr_assets.clearing.watch import Watch


@dataclass(frozen=True)
class _Stage:
    width: float  # of the curve, as a share of the mean bid price
    steps: int  # of descent
    wakes: bool = False  # looks for options that might win
    near_mw: float = 0  # rows this close to their limit are added too; 0 is the quick screen
    least_priced: int = 0  # with fewer priced rows, the pivots that it saves are cheaper than the stage


# Chosen by timing the auctions of the benchmarks.
_STAGES = (
    _Stage(0.3, 20),
    _Stage(0.1, 40, wakes=True),
    _Stage(0.05, 40, wakes=True),
    _Stage(0.03, 60, near_mw=1),
    _Stage(0.015, 100, wakes=True, near_mw=1),
    _Stage(0.005, 200, near_mw=1),
    _Stage(0.002, 400, near_mw=1),
    _Stage(0.002, 20, wakes=True, near_mw=1, least_priced=2500),
    _Stage(0.0007, 800, near_mw=1, least_priced=2500),
)
_SETTLED_GROWTH = 0.2  # a stage is repeated while the program grows by more than this share of its rows
_LARGEST_MW = 1e4  # stands in for a missing bound


def scout(program: Program, watches: Sequence[Watch], duration: Floats) -> Floats:
    """Grows the program, and guesses its duals.

    `duration` is each column's hours, in the unit in which its cost is a price.
    """
    prices = np.abs(program.cost / duration)
    typical = max(prices.sum() / max(1, np.count_nonzero(prices)), 1e-6)
    duals, numbers = np.zeros(0), count(1)

    for stage in _STAGES:
        width, growing = stage.width * typical * duration, np.count_nonzero(duals) >= stage.least_priced
        while growing:
            market, size = _Smoothed(program, width), program.shape[0] - program.dormant.sum()
            duals = market.descend(np.pad(duals, (0, len(market.room) - len(duals))), stage.steps)
            worst_mw = grow(
                program, watches, market.solution(duals), stage.near_mw, 2 * width if stage.wakes else None
            )
            report_round(next(numbers), sum(len(watch.rows) for watch in watches), worst_mw, "estimate")
            growing = program.shape[0] - program.dormant.sum() - size > _SETTLED_GROWTH * len(duals)
    found = market.solution(duals).duals[0]
    return np.pad(found, (0, program.shape[0] - len(found)))


class _Smoothed:
    """Each award is `lower + range / (1 + exp(reduced cost / width))`."""

    def __init__(self, program: Program, width: Floats) -> None:
        self._program = program
        self._reduction = reduction = Reduction(program, ~program.dormant & (program.lower < program.upper))
        self._lowest = program.lower.clip(-_LARGEST_MW)
        self._range = (program.upper.clip(max=_LARGEST_MW) - self._lowest)[reduction.columns].clip(0)
        self._cost, self._width = program.cost[reduction.columns], width[reduction.columns]
        self.room = reduction.rhs(self._lowest)

    def _gain(self, duals: Floats) -> Floats:
        return -(self._cost + self._reduction.transposed_times(duals)) / self._width

    def _response(self, gain: Floats) -> Floats:
        """The square root of the MW by which each award moves for a unit of price."""
        taken = expit(gain)
        return np.sqrt(self._range * taken * (1 - taken) / self._width)

    def descend(self, duals: Floats, steps: int) -> Floats:
        if not len(duals):
            return duals
        # Random probes estimate the Hessian's diagonal, which scales the variables.
        random, response = np.random.default_rng(0), self._response(self._gain(duals))
        probes = [self._reduction.times(response * random.choice([-1, 1], len(response))) for _ in range(8)]
        diagonal = np.mean(np.square(probes), axis=0)
        scale = 1 / np.sqrt(diagonal + 1e-2 * np.median(diagonal) + 1e-6)
        weight = self._range * self._width

        def surplus(scaled: Floats) -> tuple[float, Floats]:
            seconds_left()
            gain = self._gain(scale * scaled)
            tail = np.exp(-np.abs(gain).clip(max=30))
            taken = np.where(gain > 0, 1, tail) / (1 + tail)
            value = weight @ (gain.clip(0) + np.log1p(tail)) + self.room @ (scale * scaled)
            return value, scale * (self.room - self._reduction.times(self._range * taken))

        least = np.where(self._program.is_equality[self._reduction.rows], -np.inf, 0)
        options = {"maxiter": steps, "ftol": 0, "gtol": 1e-4}
        return (
            scale
            * minimize(
                surplus, duals / scale, jac=True, method="L-BFGS-B", bounds=Bounds(least), options=options
            ).x
        )

    def solution(self, duals: Floats) -> Solution:
        reduction, values = self._reduction, self._lowest.copy()
        values[reduction.columns] += self._range * expit(self._gain(duals))
        none = np.zeros((1, 0), dtype=bool)
        return Solution(reduction.all_values(values)[None], reduction.all_duals(duals)[None], none, none)
