"""Double-entry postings. A positive amount is money that the account receives."""

from collections.abc import Iterable

import polars as pl

from ftr_assets.arrays import Ints
from ftr_assets.settlement.money import MONEY, as_money

OPERATOR = "operator:"  # no participant's name may start with this
AUCTION = OPERATOR + "auction"
CONGESTION = OPERATOR + "congestion"
ENERGY_MARKET = OPERATOR + "energy_market"
LOSSES = OPERATOR + "losses"
UNASSIGNED = OPERATOR + "unassigned"  # stands in for load in a market that served none

ENTRY = ["month", "kind", "event"]  # postings that agree in these are one entry
POSTINGS = pl.Schema(
    {"month": pl.String(), "kind": pl.String(), "event": pl.String(), "account": pl.String(), "amount": MONEY}
)


def payments(
    month: str, kind: str, payer: str | pl.Series, payees: pl.Series, cents: Ints, event: str | None = None
) -> pl.DataFrame:
    """One entry, in which each payee receives its `cents` from its payer."""
    moves = pl.DataFrame({"payee": payees.cast(pl.String), "amount": as_money(cents)})
    moves = moves.with_columns(payer=pl.lit(payer, pl.String))
    both = pl.concat(
        [
            moves.select(account="payee", amount="amount"),
            moves.select(account="payer", amount=-pl.col("amount")),
        ]
    )
    return net([both.with_columns(month=pl.lit(month), kind=pl.lit(kind), event=pl.lit(event, pl.String))])


def net(postings: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """A row for each entry and account, without those that come to nothing."""
    rows = pl.concat(
        [POSTINGS.to_frame(), *(frame.select(POSTINGS.names()).cast(POSTINGS) for frame in postings)]
    )
    totals = rows.group_by(*ENTRY, "account").agg(pl.col("amount").sum().cast(MONEY))
    return totals.filter(pl.col("amount") != 0).sort(*ENTRY, "account")


def adjustments(posted: pl.DataFrame, due: pl.DataFrame) -> pl.DataFrame:
    """What to add to the rows `posted` so that they sum to `due`. Old entries never change."""
    return net([due, posted.with_columns(-pl.col("amount"))])


def unbalanced(postings: pl.DataFrame) -> pl.DataFrame:
    """The entries that do not sum to zero."""
    return postings.group_by(ENTRY).agg(pl.col("amount").sum()).filter(pl.col("amount") != 0)
