"""Bilateral trades: a right, or part of it, changes hands. The grid sees no difference."""

import polars as pl

from ftr_assets.rights.book import BOOK, book_of
from ftr_assets.rights.months import month_range
from ftr_assets.rights.periods import in_month
from ftr_assets.tolerances import DECIMALS, TIGHT_MW

OVERDRAWN = "the trades of '{sells}' pass on {short_mw:g} MW more than is held in {month}"


def trade_changes(trades: pl.DataFrame) -> pl.DataFrame:
    """For each trade, the buyer's new right and the same MW off the seller's."""
    given_up = trades.with_columns(right_id="sells", participant="seller", mw=-pl.col("mw"))
    return pl.concat([trades, given_up]).select("id", *BOOK.names())


def overdrawn(trades: pl.DataFrame, book: pl.DataFrame) -> pl.DataFrame:
    """The trades that, with the others of the same right, pass on more than is held: `month`, `short_mw`."""
    after = book_of([book, trade_changes(trades)]).filter(pl.col("right_id").is_in(trades["sells"].implode()))
    found = [
        trades.clear().with_columns(
            month=pl.lit(None, BOOK["first_month"]), short_mw=pl.lit(None, pl.Float64)
        )
    ]
    months = (
        month_range(str(trades["first_month"].min()), str(trades["last_month"].max()))
        if trades.height
        else []
    )
    for month in months:
        left = (
            after.filter(in_month(month))
            .group_by(sells="right_id")
            .agg(month=pl.lit(month), short_mw=-pl.col("mw").sum())
        )
        found.append(
            trades.filter(in_month(month)).join(left.filter(pl.col("short_mw") > TIGHT_MW), on="sells")
        )
    return (
        pl.concat(found)
        .unique("id", keep="first", maintain_order=True)
        .with_columns(pl.col("short_mw").round(DECIMALS))
    )
