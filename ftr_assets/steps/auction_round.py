"""One round of an auction: the trades before it, its clearing, and any cash-out after it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import polars as pl

from ftr_assets.clearing.auction import Auction, clear_auction
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.self_schedules import fitted
from ftr_assets.errors import InfeasibleError
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.timeline import Event
from ftr_assets.rights.book import book_of
from ftr_assets.rights.periods import hours_covered
from ftr_assets.rights.trades import OVERDRAWN, overdrawn, trade_changes
from ftr_assets.settlement import ledger
from ftr_assets.settlement.awards import awards_of, book_changes, cash_outs, inconsistent, revenue_gap
from ftr_assets.settlement.money import as_money, cents_of, to_cents
from ftr_assets.steps.awards import AWARDS_FEASIBLE, LIMITS_STAND, capacity_checks, position_changes
from ftr_assets.steps.step import LEDGER_BALANCES, Check, Result, finding
from ftr_assets.store.tables import TABLES

_PRICES_CONSISTENT = Check(
    "awards_match_prices", "No bid that beats its price is cut, and none that misses it is filled."
)
_REVENUE_ADDS_UP = Check("revenue_adds_up", "Revenue equals shadow prices times capacity sold.")
CHECKS = (AWARDS_FEASIBLE, _PRICES_CONSISTENT, _REVENUE_ADDS_UP, LEDGER_BALANCES, LIMITS_STAND)


@dataclass(frozen=True, eq=False)
class Round:
    market: Market
    event: Event
    release: Release
    bids: pl.DataFrame
    book: pl.DataFrame
    arrs: pl.DataFrame

    @property
    def is_closing(self) -> bool:
        return cashes_out(self.market, self.event)

    def cleared(self) -> Auction:
        return clear_auction(
            self.release, self.bids, self.book, self.market.case.credit_limits, self.is_closing
        )


# Gives the bids as they entered, and their auction.
Clear = Callable[[Round], tuple[pl.DataFrame, Auction]]


def cashes_out(market: Market, event: Event) -> bool:
    return event.stage == "monthly" and market.case.settings.auction.cash_out


def clear_round(round_: Round) -> tuple[pl.DataFrame, Auction]:
    """Self-schedules that do not fit give way."""
    if round_.arrs["self_schedule"].any():
        with suppress(InfeasibleError):
            return round_.bids, round_.cleared()
        with suppress(InfeasibleError):  # then other bids are at fault, and the auction names them
            round_ = replace(round_, bids=fitted(round_.release, round_.bids, round_.book, round_.arrs))
    try:
        return round_.bids, round_.cleared()
    except InfeasibleError as error:
        raise InfeasibleError(f"auction {round_.event.name}: {error}") from error


def run_round(round_: Round, clear: Clear) -> tuple[Result, Auction]:
    event = round_.event
    trades = _trades(round_.market.requests("trades", event), round_.release, round_.book)
    book = book_of([round_.book, trade_changes(trades)])
    bids, auction = clear(replace(round_, book=book))
    awards, month = awards_of(bids, auction), event.months[0]
    cashed = cash_outs(book if round_.is_closing else book.clear(), month, auction)
    changes = {
        "trade": trade_changes(trades),
        "auction": book_changes(awards),
        "cash-out": cashed.with_columns(-pl.col("mw"), id="right_id"),
    }
    tables = {
        "awards": awards,
        "auction_prices": auction.prices.nodes(),
        "auction_loss_prices": auction.prices.losses(),
        "auction_constraints": auction.prices.constraints(),
        "raised_limits": auction.raised_limits.with_columns(stage=pl.lit("auction")),
        "trades": trades,
        "cash_outs": cashed,
        "position_changes": position_changes(changes),
    } | auction.prices.model_tables()
    gap = revenue_gap(awards, auction)
    postings = [
        ledger.payments(
            month, "auction", ledger.AUCTION, awards["participant"], -cents_of(awards["amount"]), event.name
        ),
        ledger.payments(
            month, "trade", trades["buyer"], trades["seller"], cents_of(trades["amount"]), event.name
        ),
        ledger.payments(
            month, "cash_out", ledger.AUCTION, cashed["participant"], cents_of(cashed["amount"]), event.name
        ),
    ]
    return Result(
        {
            name: TABLES[name].conform(rows.with_columns(event=pl.lit(event.name)))
            for name, rows in tables.items()
        },
        summary={},
        checks=capacity_checks(auction.oversold_mw, auction.raised_limits)
        | {
            _PRICES_CONSISTENT.name: finding(
                inconsistent(awards).select("id", "bid_price", "price", "mw"), "awards contradict their price"
            ),
            _REVENUE_ADDS_UP.name: f"revenue is off by {gap:.2f}" if gap else None,
        },
        postings=ledger.net(postings),
    ), auction


def _trades(trades: pl.DataFrame, release: Release, book: pl.DataFrame) -> pl.DataFrame:
    problems = Problems()
    problems.flag(overdrawn(trades, book), True, OVERDRAWN)
    problems.stop_if_any()
    cost = (trades["price"] * trades["mw"]).to_numpy() * hours_covered(trades, release.periods)
    return trades.with_columns(amount=as_money(to_cents(cost)))
