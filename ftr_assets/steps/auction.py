"""The early, annual and monthly auctions, with the trades before each and the cash-out after the last."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import takewhile

import polars as pl

from ftr_assets.clearing.auction import Auction, clear_auction
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.self_schedules import fitted
from ftr_assets.errors import InfeasibleError
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.timeline import Event
from ftr_assets.rights.book import book_of, held_in
from ftr_assets.rights.periods import hours_covered, periods_of
from ftr_assets.rights.trades import OVERDRAWN, overdrawn, trade_changes
from ftr_assets.settlement import ledger
from ftr_assets.settlement.auction_revenue import arr_values
from ftr_assets.settlement.awards import awards_of, book_changes, cash_outs, inconsistent, revenue_gap
from ftr_assets.settlement.money import as_money, cents_of, to_cents
from ftr_assets.steps.context import (
    also_reading,
    arr_need,
    arrs_of,
    bids_of,
    book_before,
    book_needs,
    event_inputs,
    optimum_label,
    release_of,
)
from ftr_assets.steps.step import LEDGER_BALANCES, Check, Need, Result, Step, finding
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES
from ftr_assets.tolerances import FEASIBLE_MW

AWARDS_FEASIBLE = Check("awards_feasible", "Awards and holdings pass the simultaneous feasibility test.")
LIMITS_STAND = Check("limits_stand", "No limit had to rise because earlier rights exceed it.", blocking=False)
_PRICES_CONSISTENT = Check(
    "awards_match_prices", "No bid that beats its price is cut, and none that misses it is filled."
)
_REVENUE_ADDS_UP = Check("revenue_adds_up", "Revenue equals shadow prices times capacity sold.")
_CHECKS = (AWARDS_FEASIBLE, _PRICES_CONSISTENT, _REVENUE_ADDS_UP, LEDGER_BALANCES, LIMITS_STAND)
_TABLES = (
    "awards",
    "auction_prices",
    "auction_loss_prices",
    "auction_constraints",
    "raised_limits",
    "trades",
    "cash_outs",
    "position_changes",
)

Clear = Callable[
    [Market, Event, Release, pl.DataFrame, pl.DataFrame, pl.DataFrame], tuple[pl.DataFrame, Auction]
]


def capacity_checks(oversold_mw: float, raised_limits: pl.DataFrame) -> dict[str, str | None]:
    return {
        AWARDS_FEASIBLE.name: f"a constraint is oversold by {oversold_mw:g} MW"
        if oversold_mw > FEASIBLE_MW
        else None,
        LIMITS_STAND.name: finding(
            raised_limits, "limits rose to the flow of earlier rights (see raised_limits)"
        ),
    }


def _events(step: str, market: Market, partition: str) -> list[Event]:
    if step == "early_auction":
        name = f"{partition}-early"
        return [market.event(name)] * any(name in key for key in market.filed)
    return market.annual_rounds(partition) if step == "annual_auction" else [market.event(partition)]


def _inputs(step: str, market: Market, partition: str) -> list[object]:
    inputs: list[object] = []
    rounds = _events(step, market, partition)
    for event in _opened(market, rounds):
        bids = market.requests("bids", event)
        credit = {
            name: limit for name, limit in market.case.credit_limits.items() if name in bids["participant"]
        }
        inputs += [
            *event_inputs(market, event),
            bids,
            market.requests("trades", event),
            credit,
            cashes_out(market, event),
        ]
    return [*inputs, len(rounds)]


def _opened(market: Market, rounds: list[Event]) -> list[Event]:
    return list(takewhile(lambda event: event.name not in market.unopened, rounds))


def _needs(step: str, market: Market, partition: str) -> list[Need]:
    arrs = [need for event in _events(step, market, partition)[:1] for need in arr_need(event)]
    return also_reading(book_needs(market, step, partition), arrs)


def cashes_out(market: Market, event: Event) -> bool:
    return event.stage == "monthly" and market.case.settings.auction.cash_out


def _cleared(
    market: Market, event: Event, release: Release, bids: pl.DataFrame, book: pl.DataFrame, arrs: pl.DataFrame
) -> tuple[pl.DataFrame, Auction]:
    """The bids as they entered, and their auction. Self-schedules that do not fit give way."""
    limits, cash_out = market.case.credit_limits, cashes_out(market, event)
    if arrs["self_schedule"].any():
        with suppress(InfeasibleError):
            return bids, clear_auction(release, bids, book, limits, cash_out)
        with suppress(InfeasibleError):  # then other bids are at fault, and the auction names them
            bids = fitted(release, bids, book, arrs)
    try:
        return bids, clear_auction(release, bids, book, limits, cash_out)
    except InfeasibleError as error:
        raise InfeasibleError(f"auction {event.name}: {error}") from error


def run_auctions(step: str, market: Market, store: Store, partition: str, clear: Clear = _cleared) -> Result:
    """The audit passes a `clear` that reads the published outcome back."""
    rounds, results = _events(step, market, partition), []
    if not rounds:
        return Result({}, {"bids": 0}, dict.fromkeys((check.name for check in _CHECKS), None))
    book = held_in(book_before(market, store, step, partition), rounds[0].months)
    arrs, arr_prices = arrs_of(store, rounds[0]), []
    for number, event in enumerate(_opened(market, rounds)):
        bids = bids_of(market, store, event)
        # Each round releases an equal part of what is left.
        release = release_of(market, event, bids, book, 1 / (len(rounds) - number))
        result, auction = _auction(market, event, release, bids, book, arrs, clear)
        results.append(result)
        if arrs.height:
            arr_prices.append(auction.prices.of_any_class(arrs, market.case.calendar))
        book = book_of([book, result.tables["position_changes"]])
    tables = {name: pl.concat(each.tables[name] for each in results) for name in results[0].tables}
    awards = tables["awards"]
    if arrs.height:
        periods = periods_of(market.case.calendar, rounds[0].months, arrs["tou"].unique())
        tables["arr_values"] = arr_values(arrs, hours_covered(arrs, periods), arr_prices, awards)
    return Result(
        tables,
        summary={
            "bids": awards.height,
            "bids_awarded": int((awards["mw"] > 0).sum()),
            "awarded_mw": round(float(awards["mw"].sum()), 1),
            "revenue": float(awards["amount"].sum()),
            "binding_constraints": tables["auction_constraints"].height,
        }
        | optimum_label(market),
        checks={
            name: next(filter(None, (each.checks[name] for each in results)), None)
            for name in results[0].checks
        },
        postings=ledger.net(each.postings for each in results),
    )


def _auction(
    market: Market,
    event: Event,
    release: Release,
    bids: pl.DataFrame,
    book: pl.DataFrame,
    arrs: pl.DataFrame,
    clear: Clear,
) -> tuple[Result, Auction]:
    trades = _trades(market.requests("trades", event), release, book)
    book = book_of([book, trade_changes(trades)])
    bids, auction = clear(market, event, release, bids, book, arrs)
    awards, month = awards_of(bids, auction), event.months[0]
    cashed = cash_outs(book if cashes_out(market, event) else book.clear(), month, auction)
    changes = {
        "trade": trade_changes(trades),
        "auction": book_changes(awards),
        "cash-out": cashed.with_columns(-pl.col("mw"), id="right_id"),
    }
    columns = TABLES["position_changes"].schema.names()[1:]
    tables = {
        "awards": awards,
        "auction_prices": auction.prices.nodes(),
        "auction_loss_prices": auction.prices.losses(),
        "auction_constraints": auction.prices.constraints(),
        "raised_limits": auction.raised_limits.with_columns(stage=pl.lit("auction")),
        "trades": trades,
        "cash_outs": cashed,
        "position_changes": pl.concat(
            rows.with_columns(cause=pl.lit(cause)).select(columns) for cause, rows in changes.items()
        ),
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


def _step(name: str, yearly: bool, description: str) -> Step:
    return Step(
        name,
        yearly,
        description,
        (*_TABLES, "arr_values", "auction_factors", "feasibility_controls"),
        partial(_needs, name),
        partial(_inputs, name),
        partial(run_auctions, name),
        _CHECKS,
    )


EARLY_AUCTION = _step(
    "early_auction",
    True,
    "The optional sale of part of a planning year, one year ahead.",
)
ANNUAL_AUCTION = _step(
    "annual_auction",
    True,
    "The rounds that sell what the allocation left of the annual share.",
)
RECONFIGURATION_AUCTION = _step(
    "reconfiguration_auction",
    False,
    "The month's auction: the remaining capacity, and rights that holders sell back.",
)
