"""The auction: every kind of right and every side, over all its periods at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.auction_prices import AuctionPrices, WindowPrices
from ftr_assets.clearing.capacity import Capacity, Window, raised_limits, windows_of
from ftr_assets.clearing.contracts import WITHHELD
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.losses.awards import NoRoomForLossesError, causes_losses, cover_losses
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.relaxation import Outcome, relax
from ftr_assets.clearing.scout import scout
from ftr_assets.clearing.side_limits import SideLimits, side_limits
from ftr_assets.clearing.solver import Solver
from ftr_assets.errors import InfeasibleError
from ftr_assets.rights.energy_losses import is_energy
from ftr_assets.rights.kinds import kind_is
from ftr_assets.rights.periods import hours_covered
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW, ZERO_PRICE, tidy

_SCOUTED_BIDS = 4000  # below this, a cold start is as quick
LOSSES = "losses"  # what limits energy bids for whose losses there is no room
CASHED_OUT = kind_is(lambda kind: kind.name != "obligation") & ~WITHHELD


@dataclass(frozen=True)
class Auction:
    """A cleared auction. The arrays have an entry for each bid."""

    mw: Floats
    price: Floats  # of the bid's right, per MWh
    hours: Floats
    limited_by: pl.Series  # what besides the price decided the award, if anything
    prices: AuctionPrices
    raised_limits: pl.DataFrame
    oversold_mw: float  # from a fresh screen of every constraint


def signs(bids: pl.DataFrame) -> Floats:
    """1 for a bid that takes capacity and pays, -1 for one that gives it and is paid."""
    return np.where((bids["side"] == "buy").to_numpy(), 1.0, -1.0)


def clear_auction(
    release: Release,
    bids: pl.DataFrame,
    book: pl.DataFrame,
    credit_limits: dict[str, float],
    cash_out: bool = False,
) -> Auction:
    """Clears `bids` on top of the rights in `book`.

    With `cash_out` only obligations trade, and the other rights held give their capacity back.
    """

    def clear(tested: pl.DataFrame, kept: Bools | None = None, shut: Bools | bool = False) -> Auction:
        if release.network_model == "ac":
            from ftr_assets.clearing.ac_rights.auction import clear_ac

            return clear_ac(release, bids, book, credit_limits, tested, kept, shut)
        return _clear(release, bids, book, credit_limits, windows_of(release, bids, tested, kept), shut)

    if not cash_out:
        return clear(book)
    shut = bids.select(CASHED_OUT).to_series().to_numpy()
    kept = ~book.select(CASHED_OUT).to_series().to_numpy()
    try:
        return clear(book, kept, shut)
    except InfeasibleError:
        # The obligations leaned on what is cashed out and no bid can stand in: raise and report the limits.
        return clear(book.filter(kept), None, shut)


def _clear(
    release: Release,
    bids: pl.DataFrame,
    book: pl.DataFrame,
    credit_limits: dict[str, float],
    windows: Sequence[Window],
    shut: Bools | bool = False,
) -> Auction:
    hours, uses = hours_covered(bids, release.periods), Uses.of(bids, release.network)
    limits = side_limits(bids, hours, book, release.periods, credit_limits)
    lower, upper = (np.where(shut | (hours == 0), 0, bids[name].to_numpy()) for name in ("min_mw", "mw"))
    model = _Model(windows, uses, signs(bids), limits)
    unit_hours = max(1, hours.max(initial=0))  # keeps the costs in the range of prices
    if bids.is_empty():
        if not all(window.trial(uses, upper, np.zeros(0)).oversold_mw() <= FEASIBLE_MW for window in windows):
            raise InfeasibleError("the rights held do not fit")
        prices = AuctionPrices(release, [])
        return Auction(upper, upper, hours, limits.names.clear(), prices, raised_limits(windows), 0.0)
    try:
        mw, outcome, watches = model.best_value(bids["price"].to_numpy(), hours / unit_hours, lower, upper)
    except InfeasibleError as error:
        raise unmet_minimums(bids, model.least_shortfall(lower, upper)) from error
    except NoRoomForLossesError:
        barred = is_energy(uses) & (upper > 0)
        if not barred.any() or lower[barred].any():
            raise
        rest = _clear(release, bids, book, credit_limits, windows, shut | barred)
        return replace(rest, limited_by=rest.limited_by.set(pl.Series(barred), LOSSES))

    prices = AuctionPrices(release, [_window_prices(watch, outcome, unit_hours) for watch in watches])
    limited_by = limits_reached(limits, mw, lower, shut)
    oversold_mw = max(watch.awarded(outcome.values).oversold_mw() for watch in watches)
    return Auction(tidy(mw), prices.of(bids), hours, limited_by, prices, raised_limits(windows), oversold_mw)


def unmet_minimums(bids: pl.DataFrame, short_mw: Floats) -> InfeasibleError:
    short = bids["id"].filter(short_mw > FEASIBLE_MW / 10)
    return InfeasibleError(f"the auction cannot meet the min_mw of these bids: {', '.join(short)}")


def limits_reached(limits: SideLimits, mw: Floats, lower: Floats, shut: Bools | bool) -> pl.Series:
    limited_by = (
        limits.binding(mw)
        .to_frame("limit")
        .select(
            pl.when(pl.Series(np.broadcast_to(shut, len(mw))))
            .then(pl.lit("cash-out"))
            .when(pl.col("limit").is_null() & pl.Series((lower > 0) & (mw <= lower + FEASIBLE_MW)))
            .then(pl.lit("min_mw"))
            .otherwise("limit")
        )
    )
    return limited_by.to_series()


@dataclass(frozen=True)
class _Model:
    windows: Sequence[Window]
    uses: Uses
    sign: Floats
    limits: SideLimits

    def best_value(
        self, price: Floats, duration: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, Outcome, list[Capacity]]:
        """Maximise the sum of sign x price x hours x award, with each award from `min_mw` to `mw`."""
        award = cp.Variable(len(price), bounds=[lower, upper])

        def new_program() -> Program:
            program = Program(-(self.sign * price * duration) @ award)
            program.break_ties(award, upper, upper)
            return self._limited(program, award)

        if causes_losses(self.windows, self.uses):
            found = cover_losses(new_program, self.windows, self.uses, award, self.sign)
            return found.mw, found.outcome, found.watches
        program, start = new_program(), None
        watches = [Capacity(program, window, self.uses, award, self.sign) for window in self.windows]
        if len(price) >= _SCOUTED_BIDS:
            hours = np.ones(program.shape[1])
            hours[program.columns(award)] = np.where(duration > 0, duration, 1)
            start = scout(program, watches, hours)
        outcome = relax(Solver(program, start), watches)
        return outcome.values[0, program.columns(award)], outcome, watches

    def least_shortfall(self, lower: Floats, upper: Floats) -> Floats:
        """How far each bid stays below its `min_mw` at best, shared among the bids in conflict."""
        award = cp.Variable(len(lower), bounds=[np.zeros(len(lower)), upper])
        needy = np.flatnonzero(lower > 0)
        if not len(needy):
            raise InfeasibleError("the rights held do not fit")
        shortfall = cp.Variable(len(needy), nonneg=True)

        def new_program() -> Program:
            program = Program(cp.sum(shortfall), [award[needy] + shortfall >= lower[needy]])
            program.break_ties(award, 0, 1e9)
            program.break_ties(shortfall, 0, lower[needy])
            return self._limited(program, award)

        return lower - cover_losses(new_program, self.windows, self.uses, award, self.sign, prices=False).mw

    def _limited(self, program: Program, award: cp.Variable) -> Program:
        if len(self.limits.cap):
            program.add([sp.csr_array(self.limits.matrix) @ award <= self.limits.cap])
        return program


def _window_prices(watch: Capacity, outcome: Outcome, unit_hours: float) -> WindowPrices:
    window, duals = watch.window, outcome.duals[0]
    per_mwh = unit_hours / window.hours
    priced = duals[watch.rows] > ZERO_PRICE
    constraints = watch.constraints[priced]
    energy_price = 0.0 if watch.balance is None else -per_mwh * duals[watch.program.rows(watch.balance)][0]
    trial = watch.awarded(outcome.values)
    return WindowPrices(
        window=window,
        constraints=constraints,
        shadow_price=per_mwh * duals[watch.rows[priced]],
        energy_price=energy_price,
        held_mw=window.held.on(constraints),
        sold_mw=trial.awarded.on(constraints),
        headroom_mw=window.headroom_mw(constraints),
        losses=trial.losses,
    )
