"""Replays an auction from its stored awards and shadow prices, which together prove it optimal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats
from ftr_assets.audit.ac_rights import against_factors, verified
from ftr_assets.audit.compare import TOLERANCE, Findings, differences, faults
from ftr_assets.audit.fit import Fit
from ftr_assets.audit.part import Part
from ftr_assets.clearing.auction import CASHED_OUT, LOSSES, Auction, signs
from ftr_assets.clearing.auction_prices import AuctionPrices, WindowPrices
from ftr_assets.clearing.capacity import Window, raised_limits, windows_of
from ftr_assets.clearing.side_limits import side_limits
from ftr_assets.grid.screening import NO_CONSTRAINTS
from ftr_assets.rights.periods import hours_covered
from ftr_assets.rights.uses import Uses
from ftr_assets.settlement.awards import awards_of, book_changes, inconsistent
from ftr_assets.settlement.money import as_money, to_cents
from ftr_assets.steps.auction_round import Round
from ftr_assets.tolerances import FEASIBLE_MW

_BID = ["event", "id"]


@dataclass
class AuctionReplay:
    """Stands in for the clearing of each round, and collects what is wrong with the stored outcome."""

    part: Part
    found: list[str] = field(default_factory=list)

    def __call__(self, round_: Round) -> tuple[pl.DataFrame, Auction]:
        awards = self._read("awards", round_).unique("id")
        stored = round_.bids.select("id").join(awards, on="id", how="left", maintain_order="left")
        # A self-schedule that did not fit entered with a lower minimum.
        gave_way = pl.col("right_id").is_in(round_.arrs["right_id"].implode()) & (pl.col("side") == "buy")
        bids = round_.bids.with_columns(
            min_mw=pl.when(gave_way).then(pl.min_horizontal("min_mw", stored["min_mw"])).otherwise("min_mw")
        )
        round_ = replace(round_, bids=bids)
        mw, hours = stored["mw"].fill_null(0).to_numpy(), hours_covered(bids, round_.release.periods)
        prices, raised = (self._on_ac if round_.release.network_model == "ac" else self._on_dc)(round_, mw)
        price = _snapped(AuctionPrices.of(prices, bids), stored["price"])
        auction = Auction(mw, price, hours, stored["limited_by"], prices, raised, 0.0)
        self.found += _against_bids(round_, auction)
        return bids, auction

    def _read(self, table: str, round_: Round) -> pl.DataFrame:
        return self.part.read(table).filter(event=round_.event.name)

    def _on_dc(self, round_: Round, mw: Floats) -> tuple[AuctionPrices, pl.DataFrame]:
        """Tests the awards, and returns their prices and the limits that rose."""
        constraints, nodes, cashed = (
            self._read(table, round_) for table in ("auction_constraints", "auction_prices", "cash_outs")
        )
        uses, attempts = Uses.of(round_.bids, round_.release.network), []
        for windows in _offered(round_):
            attempts.append(
                [_priced(window, uses, signs(round_.bids) * mw, constraints) for window in windows]
            )
            if all(fit.holds for fit, _ in attempts[-1]):
                break
        else:
            attempts.reverse()
        for fit, _ in attempts[-1]:
            self.found += fit.findings("awards", round_.event.name)
        negative = constraints.filter(pl.col("shadow_price") < 0)
        self.found += faults("auction_constraints", negative, ["event", "element"], "the price is negative")
        by_window = [prices for _, prices in attempts[-1]]
        windows = [each.window for each in by_window]
        quoted = _Quoted(round_.release, [*by_window, *_energy_prices(windows, nodes)], cashed)
        return quoted, raised_limits(windows)

    def _on_ac(self, round_: Round, mw: Floats) -> tuple[AuctionPrices, pl.DataFrame]:
        release, bids, book, event = round_.release, round_.bids, round_.book, round_.event.name
        stored = {table: self._read(table, round_) for table in ("auction_factors", "feasibility_controls")}
        constraints, cashed = self._read("auction_constraints", round_), self._read("cash_outs", round_)
        is_open = ~(CASHED_OUT & round_.is_closing) & (pl.col("mw") > 0)
        sign = signs(bids) * bids.select(is_open).to_series().to_numpy()
        kept = _kept(book) if round_.is_closing else None
        found = verified(release, bids, sign, mw, book, kept, stored, event)
        if found.findings and kept is not None:  # it may have fallen back on raised limits
            other = verified(release, bids, sign, mw, book.filter(kept), None, stored, event)
            found = found if other.findings else other
        self.found += [
            *found.findings,
            *against_factors(constraints, stored["auction_factors"], release.network.links),
        ]
        return _AcQuoted(release, found.prices, cashed, constraints), found.raised_limits  # type: ignore[arg-type]


def closed_auction(part: Part) -> Findings:
    """What can be verified without the inputs: amounts, bids against prices, and the changes to the book."""
    awards = part.read("awards")
    cost = signs(awards) * awards["price"].to_numpy() * awards["mw"].to_numpy() * awards["hours"].to_numpy()
    yield from differences("awards", awards, awards.select(*_BID, amount=as_money(to_cents(cost))))
    yield from _contradictions(awards)
    changes = part.read("position_changes").filter(cause="auction")
    for (event,), rows in awards.partition_by("event", as_dict=True).items():
        due = book_changes(rows).with_columns(event=pl.lit(event), cause=pl.lit("auction"))
        yield from differences("position_changes", changes.filter(event=event), due)


def _offered(round_: Round) -> list[list[Window]]:
    """The tests that the auction may have run. A cash-out falls back on raised limits if it must."""
    release, bids, book = round_.release, round_.bids, round_.book
    if not round_.is_closing:
        return [windows_of(release, bids, book)]
    kept = _kept(book)
    return [windows_of(release, bids, book, kept), windows_of(release, bids, book.filter(kept))]


def _kept(book: pl.DataFrame) -> Bools:
    return ~book.select(CASHED_OUT).to_series().to_numpy()


def _priced(window: Window, uses: Uses, mw: Floats, stored: pl.DataFrame) -> tuple[Fit, WindowPrices]:
    state, period = window.state, window.periods[0]
    rows = stored.filter(pl.col("outages").eq_missing(state.name), month=period.month, tou=period.tou)
    constraints = state.network.find(rows, state.topology.element_names)
    fit = Fit.of(window, uses, mw, constraints)
    return fit, WindowPrices(
        window=window,
        constraints=constraints,
        shadow_price=rows["shadow_price"].to_numpy(),
        energy_price=0.0,
        held_mw=window.held.on(constraints),
        sold_mw=fit.trial.awarded.on(constraints),
        headroom_mw=window.headroom_mw(constraints),
        losses=fit.trial.losses if len(mw) else None,  # an auction without bids has no prices
    )


def _energy_prices(windows: Sequence[Window], nodes: pl.DataFrame) -> list[WindowPrices]:
    """The price that balances energy rights is stored by period, so each gets a window of its own."""
    stored = nodes.group_by("month", "tou").agg(pl.col("energy").median()).filter(pl.col("energy") != 0)
    energy, none = {(month, tou): price for month, tou, price in stored.iter_rows()}, np.zeros(0)
    return [
        WindowPrices(replace(window, periods=(period,)), NO_CONSTRAINTS, none, price, none, none, none)
        for period, window in {period: window for window in windows for period in window.periods}.items()
        if (price := energy.get((period.month, period.tou)))
    ]


@dataclass(frozen=True, eq=False)
class _Quoted(AuctionPrices):
    """Prices that leave the stored cash-outs their last decimals."""

    cash_outs: pl.DataFrame

    def of(self, rights: pl.DataFrame) -> Floats:
        stored = rights.select("right_id").join(
            self.cash_outs.unique("right_id"), on="right_id", how="left", maintain_order="left"
        )
        return _snapped(super().of(rights), stored["price"])


@dataclass(frozen=True, eq=False)
class _AcQuoted(_Quoted):
    published: pl.DataFrame  # which `against_factors` and the power flows verify

    def constraints(self) -> pl.DataFrame:
        return self.published


def _snapped(price: Floats, stored: pl.Series) -> Floats:
    """The stored price where it agrees but for the last decimals, which could still move a cent."""
    return np.where(np.abs(stored.to_numpy() - price) < TOLERANCE / 100, stored.to_numpy(), price)


def _against_bids(round_: Round, auction: Auction) -> Findings:
    credit_limits, shut = round_.market.case.credit_limits, CASHED_OUT & round_.is_closing
    limits = side_limits(round_.bids, auction.hours, round_.book, round_.release.periods, credit_limits)
    awards = awards_of(round_.bids, auction).with_columns(event=pl.lit(round_.event.name))
    # The stored reason for a cut is no excuse: the limit has to be reached.
    awards = awards.with_columns(
        limited_by=pl.when(shut).then(pl.lit("cash-out")).otherwise(limits.binding(auction.mw))
    )
    if LOSSES in auction.limited_by:  # no price shows this, so only another solve can
        barred = round_.cleared().limited_by.eq_missing(LOSSES) & pl.Series(auction.mw == 0)
        awards = awards.with_columns(awards["limited_by"].set(barred, LOSSES))
    yield from _contradictions(awards)
    yield from faults(
        "awards", awards.filter(shut, pl.col("mw") != 0), _BID, "a cash-out awards only obligations"
    )
    passed = np.flatnonzero(limits.matrix @ auction.mw > limits.cap + FEASIBLE_MW)
    entries = limits.matrix[passed].tocoo()
    beyond = awards[entries.col].with_columns(limit=limits.names.gather(passed[entries.row]))
    yield from faults(
        "awards", beyond.filter(pl.col("mw") > 0), _BID, "the {limit} of {participant} is exceeded"
    )


def _contradictions(awards: pl.DataFrame) -> Findings:
    exempt = (pl.col("limited_by") == "cash-out").fill_null(False) | (pl.col("hours") == 0)
    least = pl.when(exempt).then(0).otherwise("min_mw")
    outside = awards.filter(
        ~pl.col("mw").is_between(least - FEASIBLE_MW, pl.col("requested_mw") + FEASIBLE_MW)
    )
    yield from faults("awards", outside, _BID, "mw is {mw}, outside the bid's {min_mw} to {requested_mw}")
    message = "{mw} of {requested_mw} MW contradicts a bid of {bid_price} at a clearing price of {price}"
    yield from faults("awards", inconsistent(awards), _BID, message)
