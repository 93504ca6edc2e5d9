"""The early, annual and monthly auctions, each a series of rounds."""

from functools import partial
from itertools import takewhile

import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.inputs.timeline import Event
from ftr_assets.rights.book import book_of, held_in
from ftr_assets.rights.periods import hours_covered, periods_of
from ftr_assets.settlement import ledger
from ftr_assets.settlement.auction_revenue import arr_values
from ftr_assets.steps.auction_round import CHECKS, Clear, Round, cashes_out, clear_round, run_round
from ftr_assets.steps.awards import optimum_label
from ftr_assets.steps.context import (
    also_reading,
    arr_need,
    arrs_of,
    bids_of,
    book_before,
    book_needs,
    event_inputs,
    release_of,
)
from ftr_assets.steps.step import Need, Result, Step
from ftr_assets.store.store import Store

_TABLES = (
    "awards",
    "auction_prices",
    "auction_loss_prices",
    "auction_constraints",
    "raised_limits",
    "trades",
    "cash_outs",
    "position_changes",
    "arr_values",
    "auction_factors",
    "feasibility_controls",
)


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


def run_auctions(
    step: str, market: Market, store: Store, partition: str, clear: Clear = clear_round
) -> Result:
    """The audit passes a `clear` that reads the published outcome back."""
    rounds, results = _events(step, market, partition), []
    if not rounds:
        return Result({}, {"bids": 0}, dict.fromkeys((check.name for check in CHECKS), None))
    book = held_in(book_before(market, store, step, partition), rounds[0].months)
    arrs, arr_prices = arrs_of(store, rounds[0]), []
    for number, event in enumerate(_opened(market, rounds)):
        bids = bids_of(market, store, event)
        # Each round releases an equal part of what is left.
        release = release_of(market, event, bids, book, 1 / (len(rounds) - number))
        result, auction = run_round(Round(market, event, release, bids, book, arrs), clear)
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


def _step(name: str, yearly: bool, description: str) -> Step:
    return Step(
        name,
        yearly,
        description,
        _TABLES,
        partial(_needs, name),
        partial(_inputs, name),
        partial(run_auctions, name),
        CHECKS,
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
