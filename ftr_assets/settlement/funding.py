"""Pays a month's targets from its rent under the `carryover` rule, and closes the year."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Ints
from ftr_assets.settlement import ledger
from ftr_assets.settlement.money import as_money, cents_of, split

UNPAID = pl.Schema(
    {"for_month": pl.String(), "right_id": pl.String(), "participant": pl.String(), "cents": pl.Int64()}
)


@dataclass(frozen=True)
class Balances:
    """What one month hands to the next."""

    surplus_cents: int
    unpaid: pl.DataFrame

    @classmethod
    def opening(cls) -> "Balances":
        return cls(0, UNPAID.to_frame())


@dataclass(frozen=True)
class Settled:
    settlements: pl.DataFrame
    make_ups: pl.DataFrame
    funding: pl.DataFrame
    balances: Balances
    postings: pl.DataFrame


def settle_month(
    month: str, rent_cents: int, claims: pl.DataFrame, before: Balances, load: pl.DataFrame
) -> Settled:
    """`claims` has `right_id, participant, target`, and `load` has `participant, mwh`.

    Negative targets are collected in full. With the rent and any earlier surplus they pay the positive
    ones, pro rata if they fall short. What is left makes up earlier months, then is carried forward.
    """
    claims = claims.sort("right_id")
    target = cents_of(claims["target"])
    owed = target.clip(0)
    available = before.surplus_cents + rent_cents - int(target.clip(max=0).sum())
    uplift = max(0, -available)
    available += uplift
    funded = split(min(available, int(owed.sum())), owed)
    available -= int(funded.sum())

    arrears = before.unpaid.sort("right_id", "for_month")
    made_up = split(min(available, int(arrears["cents"].sum())), arrears["cents"].to_numpy())
    available -= int(made_up.sum())
    unpaid = pl.concat(
        [
            arrears.with_columns(pl.col("cents") - pl.Series(made_up)),
            claims.with_columns(for_month=pl.lit(month), cents=pl.Series(owed - funded)).select(
                UNPAID.names()
            ),
        ]
    ).filter(pl.col("cents") > 0)

    paid = funded + target.clip(max=0)
    totals = {
        "rent": rent_cents,
        "target": target.sum(),
        "paid": paid.sum(),
        "made_up": made_up.sum(),
        "uplift": uplift,
        "owner_charges": 0,
        "surplus_balance": available,
        "unpaid_balance": unpaid["cents"].sum(),
    }
    rent = ledger.payments(
        month, "rent", ledger.ENERGY_MARKET, pl.Series([ledger.CONGESTION]), np.array([rent_cents])
    )
    postings = [
        rent,
        ledger.payments(month, "target", ledger.CONGESTION, claims["participant"], paid),
        ledger.payments(month, "make_up", ledger.CONGESTION, arrears["participant"], made_up),
        ledger.payments(month, "uplift", ledger.CONGESTION, *_by_load(-uplift, load)),
    ]
    in_month = pl.lit(month).alias("month")
    return Settled(
        settlements=claims.select("right_id", "participant", "target").with_columns(
            in_month, paid=as_money(paid)
        ),
        make_ups=arrears.with_columns(in_month, amount=as_money(made_up))
        .filter(pl.col("amount") > 0)
        .drop("cents"),
        funding=pl.DataFrame(
            {"month": [month]} | {name: as_money([int(cents)]) for name, cents in totals.items()}
        ),
        balances=Balances(available, unpaid),
        postings=ledger.net(postings),
    )


def close_year(month: str, balances: Balances, load: pl.DataFrame) -> pl.DataFrame:
    """The postings that hand the surplus to load by MWh. What is still unpaid is written off."""
    return ledger.payments(
        month, "year_end_surplus", ledger.CONGESTION, *_by_load(balances.surplus_cents, load)
    )


def _by_load(cents: int, load: pl.DataFrame) -> tuple[pl.Series, Ints]:
    # Whole kWh, so that the shares do not depend on the order in which floats were added.
    kwh = (pl.col("mwh").sum() * 1000).round().cast(pl.Int64)
    served = load.group_by("participant").agg(kwh=kwh).filter(pl.col("kwh") > 0).sort("participant")
    if served.is_empty():
        return pl.Series([ledger.UNASSIGNED]), np.array([cents])
    return served["participant"], split(cents, served["kwh"].to_numpy())
