"""Allocation in one round: the most MW for each priority in turn, then least squares among the ties.

Proxy prices only approximate that order, and a few priorities take them past what a solver can tell
apart. So each priority gets a linear program of its own, over the optima of those above it.
"""

from dataclasses import dataclass

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.allocation_model import Allocator, Constraints, Face, Solved
from ftr_assets.tolerances import FEASIBLE_MW, ZERO_PRICE

# Each priority bids this many times 1/alpha the price of the next: 25 to 1 at an alpha of 5%.
_MARGIN = 1.25
# The highest proxy price. Scaled up, so that the solver still sees those far below it.
_TOP_PRICE = 1e3


@dataclass(frozen=True)
class Ranked:
    solved: Solved
    decided: list[Bools]  # by priority: the requests that it decided
    binding: list[Constraints]  # and the constraints that were full by then
    proxy_mw: dict[int, float]  # by priority: its total at proxy prices, those above it having theirs


def by_proxy_bids(
    model: Allocator, requested: Floats, priority: Ints, weight: Floats, alpha: float
) -> Ranked:
    face, undecided = Face(np.zeros(len(requested)), requested), np.ones(len(requested), dtype=bool)
    levels, rank = np.unique(priority, return_inverse=True)
    decided, binding, proxy_mw = [], [], {}
    for index, level in enumerate(levels.tolist()):
        own = rank == index
        if index + 1 < len(levels):
            price = _TOP_PRICE * (alpha / _MARGIN) ** (rank - index).clip(0) * (rank >= index)
            proxy_mw[level] = float(model.most(price, face).mw[own].sum())
        best = model.most(own * 1.0, face)
        total_mw = float(best.mw[own].sum())
        if proxy_mw.get(level, total_mw) > total_mw - FEASIBLE_MW:
            proxy_mw[level] = total_mw
        face = _optima(face, best, own * 1.0)
        binding.append(face.full)
        decided.append(undecided & (own | (face.lower == face.upper)))
        undecided &= ~decided[-1]
    return Ranked(model.nearest(requested, weight, face), decided, binding, proxy_mw)


def _optima(face: Face, best: Solved, value: Floats) -> Face:
    """All awards as good as `best`, by complementary slackness.

    Unlike a floor under the total, this needs no tolerance that a lower priority could spend.
    """
    return Face(
        np.where(best.reduced_cost < -ZERO_PRICE, face.upper, face.lower),
        np.where(best.reduced_cost > ZERO_PRICE, face.lower, face.upper),
        face.full | best.binding,
        (*face.totals, (value, float(value @ best.mw))),
    )
