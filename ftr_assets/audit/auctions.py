"""Replays an auction from its stored awards and shadow prices, which together prove it optimal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.audit.ac_rights import against_factors, verified
from ftr_assets.audit.compare import TOLERANCE, Findings, differences, faults
from ftr_assets.audit.fit import Fit
from ftr_assets.clearing.auction import CASHED_OUT, LOSSES, Auction, clear_auction, signs
from ftr_assets.clearing.auction_prices import AuctionPrices, WindowPrices
from ftr_assets.clearing.capacity import Window, raised_limits, windows_of
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.side_limits import side_limits
from ftr_assets.grid.screening import NO_CONSTRAINTS
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.timeline import Event
from ftr_assets.rights.periods import hours_covered
from ftr_assets.rights.uses import Uses
from ftr_assets.settlement.awards import awards_of, book_changes, inconsistent
from ftr_assets.settlement.money import as_money, to_cents
from ftr_assets.steps.auction import cashes_out
from ftr_assets.store.store import Store
from ftr_assets.tolerances import FEASIBLE_MW

_BID = ["event", "id"]


@dataclass
class AuctionReplay:
    """Stands in for the clearing of each round, and collects what is wrong with the stored outcome."""

    store: Store
    step: str
    partition: str
    found: list[str] = field(default_factory=list)

    def __call__(
        self,
        market: Market,
        event: Event,
        release: Release,
        bids: pl.DataFrame,
        book: pl.DataFrame,
        arrs: pl.DataFrame,
    ) -> tuple[pl.DataFrame, Auction]:
        awards, constraints, nodes, cashed = (
            self.store.read(table, self.step, self.partition).filter(event=event.name)
            for table in ("awards", "auction_constraints", "auction_prices", "cash_outs")
        )
        stored = bids.select("id").join(awards.unique("id"), on="id", how="left", maintain_order="left")
        # A self-schedule that did not fit entered with a lower minimum.
        gave_way = pl.col("right_id").is_in(arrs["right_id"].implode()) & (pl.col("side") == "buy")
        bids = bids.with_columns(
            min_mw=pl.when(gave_way).then(pl.min_horizontal("min_mw", stored["min_mw"])).otherwise("min_mw")
        )
        mw, hours = stored["mw"].fill_null(0).to_numpy(), hours_covered(bids, release.periods)

        if release.network_model == "ac":
            ac_prices, raised = self._on_ac(event, release, bids, mw, book, cashes_out(market, event))
            price = _snapped(AuctionPrices.of(ac_prices, bids), stored["price"])
            auction = Auction(mw, price, hours, stored["limited_by"], ac_prices, raised, 0.0)
            self.found += _against_bids(market, event, release, bids, book, auction)
            return bids, auction

        is_closing, uses = cashes_out(market, event), Uses.of(bids, release.network)
        attempts = []
        for windows in _offered(release, bids, book, is_closing):
            attempts.append([_priced(window, uses, signs(bids) * mw, constraints) for window in windows])
            if all(fit.holds for fit, _ in attempts[-1]):
                break
        else:
            attempts.reverse()
        fits, by_window = zip(*attempts[-1], strict=True) if attempts[-1] else ((), ())
        windows = [each.window for each in by_window]
        prices = _Quoted(release, [*by_window, *_energy_prices(windows, nodes)], cashed)
        price = _snapped(AuctionPrices.of(prices, bids), stored["price"])
        auction = Auction(mw, price, hours, stored["limited_by"], prices, raised_limits(windows), 0.0)

        for fit in fits:
            self.found += fit.findings("awards", event.name)
        negative = constraints.filter(pl.col("shadow_price") < 0)
        self.found += faults("auction_constraints", negative, ["event", "element"], "the price is negative")
        self.found += _against_bids(market, event, release, bids, book, auction)
        return bids, auction

    def _on_ac(
        self,
        event: Event,
        release: Release,
        bids: pl.DataFrame,
        mw: Floats,
        book: pl.DataFrame,
        is_closing: bool,
    ) -> tuple[AuctionPrices, pl.DataFrame]:
        stored = {
            table: self.store.read(table, self.step, self.partition).filter(event=event.name)
            for table in ("auction_factors", "feasibility_controls", "auction_constraints", "cash_outs")
        }
        constraints, cashed = stored.pop("auction_constraints"), stored.pop("cash_outs")
        is_open = ~(CASHED_OUT & is_closing) & (pl.col("mw") > 0)
        sign, kept = (
            signs(bids) * bids.select(is_open).to_series().to_numpy(),
            ~book.select(CASHED_OUT).to_series().to_numpy(),
        )
        found = verified(release, bids, sign, mw, book, kept if is_closing else None, stored, event.name)
        if found.findings and is_closing:  # it may have fallen back on raised limits
            other = verified(release, bids, sign, mw, book.filter(kept), None, stored, event.name)
            found = found if other.findings else other
        self.found += [
            *found.findings,
            *against_factors(constraints, stored["auction_factors"], release.network.links),
        ]
        return _AcQuoted(release, found.prices, cashed, constraints), found.raised_limits  # type: ignore[arg-type]


def closed_auction(store: Store, step: str, partition: str) -> Findings:
    """What can be verified without the inputs: amounts, bids against prices, and the changes to the book."""
    awards = store.read("awards", step, partition)
    cost = signs(awards) * awards["price"].to_numpy() * awards["mw"].to_numpy() * awards["hours"].to_numpy()
    yield from differences("awards", awards, awards.select(*_BID, amount=as_money(to_cents(cost))))
    yield from _contradictions(awards)
    changes = store.read("position_changes", step, partition).filter(cause="auction")
    for (event,), rows in awards.partition_by("event", as_dict=True).items():
        due = book_changes(rows).with_columns(event=pl.lit(event), cause=pl.lit("auction"))
        yield from differences("position_changes", changes.filter(event=event), due)


def _offered(
    release: Release, bids: pl.DataFrame, book: pl.DataFrame, is_closing: bool
) -> list[list[Window]]:
    """The tests that the auction may have run. A cash-out falls back on raised limits if it must."""
    if not is_closing:
        return [windows_of(release, bids, book)]
    kept = ~book.select(CASHED_OUT).to_series().to_numpy()
    return [windows_of(release, bids, book, kept), windows_of(release, bids, book.filter(kept))]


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


def _against_bids(
    market: Market, event: Event, release: Release, bids: pl.DataFrame, book: pl.DataFrame, auction: Auction
) -> Findings:
    limits = side_limits(bids, auction.hours, book, release.periods, market.case.credit_limits)
    shut = CASHED_OUT & cashes_out(market, event)
    awards = awards_of(bids, auction).with_columns(event=pl.lit(event.name))
    # The stored reason for a cut is no excuse: the limit has to be reached.
    awards = awards.with_columns(
        limited_by=pl.when(shut).then(pl.lit("cash-out")).otherwise(limits.binding(auction.mw))
    )
    if LOSSES in auction.limited_by:  # no price shows this, so only another solve can
        again = clear_auction(release, bids, book, market.case.credit_limits, cashes_out(market, event))
        barred = again.limited_by.eq_missing(LOSSES) & pl.Series(auction.mw == 0)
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
