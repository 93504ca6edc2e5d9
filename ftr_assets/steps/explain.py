"""Prices rights at the published prices of one of a market's auctions."""

import polars as pl

from ftr_assets.clearing.explain import price_parts
from ftr_assets.errors import CheckError, InputError
from ftr_assets.inputs.market import Market
from ftr_assets.steps.auction import ANNUAL_AUCTION, EARLY_AUCTION, RECONFIGURATION_AUCTION
from ftr_assets.steps.freshness import Freshness
from ftr_assets.store.store import Store

_STEPS = {"early": EARLY_AUCTION, "annual": ANNUAL_AUCTION, "monthly": RECONFIGURATION_AUCTION}


def published_price_parts(market: Market, store: Store, event: str, rights: pl.DataFrame) -> pl.DataFrame:
    step = _STEPS[market.event(event).stage]
    partition = market.event(event).partition
    prices, constraints, losses, factors = (
        store.read(table, step.name, partition).filter(pl.col("event") == event)
        for table in ("auction_prices", "auction_constraints", "auction_loss_prices", "auction_factors")
    )
    if prices.is_empty():
        raise InputError.at(market.folder, f"has not cleared the auction {event}")
    # Uses are recomputed from the grid, so it must still be the one that the auction saw.
    freshness = Freshness(market, store)
    if not freshness.follows_inputs(step, partition):
        advice = (
            "put them back as they were, or clear it again with `ftr run --reclear`"
            if freshness.is_current(step, partition)
            else f"first: ftr run {market.folder}"
        )
        raise CheckError(f"the inputs of auction {event} have changed since it cleared; {advice}")
    case = market.case
    ac_factors = factors if case.settings.dispatch.network == "ac" else None
    return price_parts(
        case.network, case.calendar, case.planned_outages, prices, constraints, rights, losses, ac_factors
    )
