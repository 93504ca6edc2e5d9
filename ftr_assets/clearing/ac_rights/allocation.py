"""Allocation on the AC model. Both methods are those of the DC model, over this model of the grid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

import cvxpy as cp
import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.ac_rights.cuts import Cuts
from ftr_assets.clearing.ac_rights.feasibility import controls_of, offer
from ftr_assets.clearing.ac_rights.relaxation import Agreed, agree
from ftr_assets.clearing.allocation import Allocation, Method, decide, highest
from ftr_assets.clearing.allocation_model import Constraints, Face, Solved, in_window
from ftr_assets.clearing.cuts import CUTS, heavy_uses, main_causes
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.program import Program
from ftr_assets.errors import InfeasibleError
from ftr_assets.tolerances import AC_AGREED_MW, FEASIBLE_MW, ZERO_PRICE

# By book: a month's ARRs are tested beside the rights in force, and again beside the year's ARRs.
STAGES = ("allocation", "arr")
_MOST_ATTEMPTS = 5
# On curved limits, a priority's largest total may be a single point that the cuts never close in on.
# Once a solve has taken so many masters, lower priorities may spend this share of it.
_STRICT_MASTERS, _SPENDABLE = 25, 5e-7


def allocate_ac(
    release: Release,
    nominations: pl.DataFrame,
    books: Sequence[pl.DataFrame],
    method: Method,
    weighted: bool,
    alpha: float,
) -> Allocation:
    requested = nominations["mw"].to_numpy()
    offers = [offer(replace(release, part=1.0), nominations, np.sign(requested), book) for book in books]
    raised = highest(pl.concat(limits for _, limits in offers))
    if not requested.any():
        return Allocation(np.zeros(len(requested)), CUTS.to_frame(), {}, raised, 0.0)
    model = AcAllocationModel([Cuts(window) for windows, _ in offers for window in windows])
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        try:
            mw, ranked = decide(model, nominations, method, weighted, alpha)
            break
        except InfeasibleError:  # a lower priority showed a worse pattern, which the cuts now know
            if attempt == _MOST_ATTEMPTS:
                raise
            model.forget_awards()
    cut = mw < requested - FEASIBLE_MW
    causes = [
        model.causes(nominations["id"], some & cut, by)
        for some, by in zip(ranked.decided, ranked.binding, strict=True)
    ]
    settings = iter(ranked.solved.link_mw)
    controls = [
        controls_of(windows, [next(settings) for _ in windows]).with_columns(stage=pl.lit(stage))
        for (windows, _), stage in zip(offers, STAGES, strict=False)
    ]
    tables = {"feasibility_controls": pl.concat(controls)}
    return Allocation(mw, main_causes(causes), ranked.proxy_mw, raised, model.last.oversold_mw, tables)


class AcAllocationModel:
    """Keeps its cuts from one solve to the next."""

    last: Agreed

    def __init__(self, windows: list[Cuts]) -> None:
        self._windows, self._kept = windows, 1.0

    def forget_awards(self) -> None:
        for cuts in self._windows:
            cuts.anchor = cuts.window.unawarded

    def most(self, value: Floats, face: Face) -> Solved:
        return self._solve(lambda award: -value @ award, face)

    def nearest(self, requested: Floats, weight: Floats, face: Face) -> Solved:
        return self._solve(lambda award: weight / 2 @ cp.square(award) - (weight * requested) @ award, face)

    def causes(self, ids: pl.Series, cut: Bools, binding: Constraints) -> pl.DataFrame:
        """The use that the requests which were `cut` make of the `binding` constraints."""
        found = [CUTS.to_frame()]
        for index, cuts in enumerate(self._windows):
            window, newest = cuts.window, cuts.constraints[::-1]
            numbers, first = np.unique(newest, return_index=True)
            wanted = np.isin(numbers, in_window(binding, index))
            numbers, use = numbers[wanted], cuts.rows.use[::-1][first[wanted]][:, cut]
            described = window.gauges.describe(numbers).with_columns(limit_mw=window.limit(numbers))
            found.append(heavy_uses(described, use, ids.filter(cut), window.state, window.periods))
        return pl.concat(found)

    def _solve(self, cost: Callable[[cp.Variable], cp.Expression], face: Face) -> Solved:
        masters = count()

        def model() -> tuple[Program, cp.Variable]:
            # A curved limit cannot be held full by an equation, so the totals that it decided are held.
            award = cp.Variable(len(face.lower), bounds=[face.lower, face.upper])
            if next(masters) >= _STRICT_MASTERS:
                self._kept = 1 - _SPENDABLE
            totals = [own[None] @ award >= self._kept * mw - AC_AGREED_MW / 100 for own, mw in face.totals]
            program = Program(cost(award), totals)
            program.break_ties(award, face.upper, face.upper)
            return program, award

        self.last = agree(model, self._windows)
        binding = frozenset(
            (index, number)
            for index, tested in enumerate(self.last.windows)
            for number in tested.rows.tangents.constraints[tested.duals > ZERO_PRICE].tolist()
        )
        settings = [tested.point.setting for tested in self.last.windows]
        return Solved(self.last.award, self.last.reduced_cost, binding, settings)
