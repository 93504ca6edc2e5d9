"""The auction on the AC model."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.ac_rights.cuts import Cuts
from ftr_assets.clearing.ac_rights.feasibility import offer
from ftr_assets.clearing.ac_rights.prices import AcPrices, CutPrices
from ftr_assets.clearing.ac_rights.relaxation import Agreed, Tested, agree
from ftr_assets.clearing.ac_rights.window import AcWindow, Point
from ftr_assets.clearing.auction import Auction, limits_reached, signs, unmet_minimums
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.side_limits import SideLimits, side_limits
from ftr_assets.errors import InfeasibleError
from ftr_assets.rights.periods import hours_covered
from ftr_assets.tolerances import AC_FEASIBLE_MW, ZERO_PRICE, tidy


def clear_ac(
    release: Release,
    bids: pl.DataFrame,
    book: pl.DataFrame,
    credit_limits: dict[str, float],
    tested: pl.DataFrame,
    kept: Bools | None = None,
    shut: Bools | bool = False,
) -> Auction:
    """Clears the bids that are not `shut` on top of the rows of `tested` that are `kept`."""
    hours, sign = hours_covered(bids, release.periods), signs(bids)
    limits = side_limits(bids, hours, book, release.periods, credit_limits)
    lower, upper = (np.where(shut | (hours == 0), 0, bids[name].to_numpy()) for name in ("min_mw", "mw"))
    windows, raised = offer(release, bids, sign * (upper > 0), tested, kept)
    model, unit_hours = _Model([Cuts(window) for window in windows], limits), max(1, hours.max(initial=0))
    value = sign * bids["price"].to_numpy() * hours / unit_hours
    if bids.is_empty() and not windows:
        return Auction(upper, upper, hours, limits.names.clear(), AcPrices(release, []), raised, 0.0)
    if bids.is_empty():  # a cash-out: the rights that stay must still fit
        value = lower = upper = np.zeros(1)
    try:
        agreed = model.best_value(value, lower, upper)
    except InfeasibleError as error:
        # Minimums that only just fit may be shut out by a cut from far away, so ask the grid itself.
        short_mw = model.least_shortfall(lower, upper)
        if short_mw.sum() > AC_FEASIBLE_MW / 2:
            raise unmet_minimums(bids, short_mw) from error
        agreed = model.best_value(value, lower, upper)

    by_window = [
        _priced(window, each, unit_hours) for window, each in zip(windows, agreed.windows, strict=True)
    ]
    prices, mw = AcPrices(release, by_window), agreed.award[: bids.height]
    limited_by = limits_reached(limits, mw, lower[: bids.height], shut)
    return Auction(tidy(mw), prices.of(bids), hours, limited_by, prices, raised, agreed.oversold_mw)


def most_that_fits(release: Release, bids: pl.DataFrame, book: pl.DataFrame, own: Bools) -> Floats:
    """The most MW of the `own` bids' minimums that fit beside the minimums of the others."""
    least_mw = bids["min_mw"].to_numpy()
    windows = offer(release, bids, signs(bids) * (bids["mw"].to_numpy() > 0), book)[0]
    model = _Model([Cuts(window) for window in windows], None)
    return model.best_value(own.astype(float), np.where(own, 0, least_mw), least_mw).award


@dataclass(frozen=True)
class _Model:
    windows: list[Cuts]
    limits: SideLimits | None

    def best_value(self, value: Floats, lower: Floats, upper: Floats) -> Agreed:
        """Maximise the sum of value x award, with each award from `min_mw` to `mw`."""

        def model() -> tuple[Program, cp.Variable]:
            award = cp.Variable(len(value), bounds=[lower, upper])
            program = Program(-value @ award, self._side_limits(award))
            program.break_ties(award, upper, upper)
            return program, award

        return agree(model, self.windows, prices=True)

    def least_shortfall(self, lower: Floats, upper: Floats) -> Floats:
        """How far each bid stays below its `min_mw` at best. If that is next to nothing, it is tolerated."""
        if not len(needy := np.flatnonzero(lower > 0)):
            raise InfeasibleError("the rights held do not fit")

        def model() -> tuple[Program, cp.Variable]:
            award = cp.Variable(len(lower), bounds=[np.zeros(len(lower)), upper])
            shortfall = cp.Variable(len(needy), nonneg=True)
            met = award[needy] + shortfall >= lower[needy]
            program = Program(cp.sum(shortfall), [met, *self._side_limits(award)])
            program.break_ties(award, 0, 1e9)
            program.break_ties(shortfall, 0, lower[needy])
            return program, award

        agreed = agree(model, self.windows)
        for cuts, tested in zip(self.windows, agreed.windows, strict=True):
            cuts.anchor = Point(np.maximum(agreed.award, lower), tested.point.setting)
        return (lower - agreed.award).clip(0)

    def _side_limits(self, award: cp.Variable) -> list[cp.Constraint]:
        limits = self.limits
        return [sp.csr_array(limits.matrix) @ award <= limits.cap] if limits and len(limits.cap) else []


def _priced(window: AcWindow, tested: Tested, unit_hours: float) -> CutPrices:
    priced = np.flatnonzero(tested.duals > ZERO_PRICE)
    priced = priced[np.argsort(tested.rows.tangents.constraints[priced], kind="stable")]
    rows = tested.rows.take(priced)
    tangents = rows.tangents
    return CutPrices(
        window=window,
        point=tested.point,
        constraints=tangents.constraints,
        shadow_price=tested.duals[priced] * unit_hours / window.hours,
        per_mw=tangents.per_mw,
        per_control=tangents.per_control,
        headroom_mw=window.limit(tangents.constraints)
        - rows.constant
        - tangents.per_control @ tested.point.setting,
    )
