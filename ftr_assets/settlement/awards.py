"""What an auction means for the book and for money."""

import numpy as np
import polars as pl

from ftr_assets.clearing.auction import CASHED_OUT, Auction, signs
from ftr_assets.rights.book import BOOK, holdings, path_ends
from ftr_assets.rights.periods import hours_covered
from ftr_assets.settlement.money import as_money, to_cents
from ftr_assets.tolerances import FEASIBLE_MW

_PRICE_TOLERANCE = 1e-5


def awards_of(bids: pl.DataFrame, auction: Auction) -> pl.DataFrame:
    """The bids with their outcome. `amount` is what the bidder pays."""
    return bids.with_columns(
        *path_ends(),
        requested_mw="mw",
        bid_price="price",
        mw=pl.Series(auction.mw),
        price=pl.Series(auction.price),
        hours=pl.Series(auction.hours).cast(pl.Int64),
        amount=as_money(to_cents(signs(bids) * auction.price * auction.mw * auction.hours)),
        limited_by=auction.limited_by,
    )


def book_changes(awards: pl.DataFrame) -> pl.DataFrame:
    changes = awards.with_columns(pl.col("mw") * pl.Series(signs(awards)))
    return changes.filter(pl.col("mw") != 0).select("id", *BOOK.names())


def cash_outs(book: pl.DataFrame, month: str | None, auction: Auction) -> pl.DataFrame:
    """All that is held in `month` but obligations, at the auction's prices. The holder gets `amount`."""
    held = holdings(book, month).filter(CASHED_OUT)
    price, hours = auction.prices.of(held), hours_covered(held, auction.prices.release.periods)
    return held.with_columns(
        price=pl.Series(price), amount=as_money(to_cents(price * hours * held["mw"].to_numpy()))
    )


def inconsistent(awards: pl.DataFrame) -> pl.DataFrame:
    """Bids that were cut although they beat the clearing price, or filled although they did not."""
    gain = (pl.col("bid_price") - pl.col("price")) * pl.Series(signs(awards))
    tolerance = _PRICE_TOLERANCE * (1 + pl.col("price").abs() / 100)
    cut = (gain > tolerance) & (pl.col("mw") < pl.col("requested_mw") - FEASIBLE_MW)
    forced = (gain < -tolerance) & (pl.col("mw") > pl.col("min_mw") + FEASIBLE_MW)
    excused = (pl.col("limited_by") != "min_mw").fill_null(False)  # a minimum never holds a bid down
    return awards.filter(pl.col("hours") > 0, (cut & ~excused) | forced)


def revenue_gap(awards: pl.DataFrame, auction: Auction) -> float:
    """How far payments are from shadow prices x capacity sold and the loss surplus; 0 if that is noise."""
    volume_mwh = awards["mw"].to_numpy() * awards["hours"].to_numpy()
    payments = signs(awards) * awards["price"].to_numpy() * volume_mwh
    worth = sum(
        each.window.hours * (each.shadow_price @ each.headroom_mw + each.loss_surplus)
        for each in auction.prices.windows
    )
    gap = float(payments.sum() - worth)
    return gap if abs(gap) > 0.005 + 1e-8 * (np.abs(payments).sum() + volume_mwh.sum()) else 0.0
