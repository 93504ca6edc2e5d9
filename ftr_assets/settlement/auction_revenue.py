"""Where auction revenue goes: to auction revenue rights (ARRs), then to transmission owners."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.rights.periods import Period, hours_covered
from ftr_assets.settlement.money import as_money, cents_of, split, to_cents
from ftr_assets.tolerances import DECIMALS, FEASIBLE_MW, tidy

_SHARE_UNITS = 10**12  # shares become whole numbers, so that money is split exactly
_ROUNDING_CENTS = 100


def arr_values(
    arrs: pl.DataFrame, hours: Floats, round_prices: Sequence[Floats], awards: pl.DataFrame
) -> pl.DataFrame:
    """Each ARR's `target`: MW x hours x the mean of its price over the rounds.

    What a self-scheduled ARR paid in `awards` is taken over as it was rounded, so that it nets to zero.
    """
    price = np.mean(round_prices, axis=0)
    bought = (
        awards.filter(side="buy")
        .group_by("right_id")
        .agg(
            bought_mw=pl.col("mw").sum(),
            cost=(pl.col("mw") * pl.col("price")).sum(),
            paid=pl.col("amount").sum(),
        )
    )
    arrs = arrs.join(bought, on="right_id", how="left", maintain_order="left")
    mw, bought_mw, cost = (arrs[name].fill_null(0).to_numpy() for name in ("mw", "bought_mw", "cost"))
    rest = np.where(bought_mw > (mw - FEASIBLE_MW).clip(0), 0, mw * price - cost)
    return arrs.with_columns(
        hours=pl.Series(hours).cast(pl.Int64),
        price=tidy(price),
        self_scheduled_mw=tidy(bought_mw),
        target=as_money(cents_of(arrs["paid"].fill_null(0)) + to_cents(rest * hours)),
    )


@dataclass(frozen=True)
class Instalment:
    """One month's part of an auction's revenue."""

    arrs: pl.DataFrame  # `right_id, participant, mw, target, paid`
    left_cents: int


def instalment(
    month: str, periods: Sequence[Period], revenue_cents: int, arrs: pl.DataFrame, holders: pl.DataFrame
) -> Instalment:
    """Funds an auction's `arrs` from its revenue, and spreads both over the `periods` of its term by hours.

    ARRs of negative value pay in full. The others are prorated if that and the revenue fall short.
    `holders` has the `holder` and `share` of each `right_id` in `month`.
    """
    arrs = arrs.sort("right_id")
    target = cents_of(arrs["target"])
    owed = target.clip(0)
    available = revenue_cents - int(target.clip(max=0).sum())
    short = int(np.clip(owed.sum() - available, 0, owed.sum()))
    # ARRs that fill the grid can miss the revenue by rounding alone. That must not cost a self-schedule.
    others = owed * (arrs["self_scheduled_mw"] == 0).to_numpy()
    bearing = others if short <= min(_ROUNDING_CENTS, others.sum()) else owed
    unpaid = bearing - split(int(bearing.sum()) - short, bearing)

    months = list(dict.fromkeys(period.month for period in periods))
    by_month, now = [[each for each in periods if each.month == name] for name in months], months.index(month)
    hours = np.column_stack([hours_covered(arrs, some) for some in by_month]).astype(np.int64)
    term_hours = np.array([sum(len(each.hours) for each in some) for some in by_month])
    left_cents = int(split(revenue_cents - int((target - unpaid).sum()), term_hours)[now])

    due = np.flatnonzero(hours[:, now])
    monthly = np.array([_shares(target[each], unpaid[each], hours[each])[:, now] for each in due])
    rows = (
        arrs[due]
        .select("right_id", "mw")
        .with_row_index("arr")
        .join(holders, on="right_id")
        .sort("right_id", "holder")
    )
    weights = rows.group_by("arr", maintain_order=True).agg(
        (pl.col("share") * _SHARE_UNITS).round().cast(pl.Int64)
    )
    parts = [
        _shares(monthly[arr, 0], monthly[arr, 1], np.array(shares)) for arr, shares in weights.iter_rows()
    ]
    target, unpaid = np.hstack([np.zeros((2, 0), dtype=np.int64), *parts])
    paid = rows.select("right_id", participant="holder", mw=(pl.col("mw") * pl.col("share")).round(DECIMALS))
    return Instalment(paid.with_columns(target=as_money(target), paid=as_money(target - unpaid)), left_cents)


def _shares(target_cents: int, unpaid_cents: int, weights: Ints) -> Ints:
    """Two rows: a target split by `weights`, and its unpaid part split so that no share is overdrawn."""
    targets = split(int(target_cents), weights)
    return np.array([targets, split(int(unpaid_cents), targets) if unpaid_cents else 0 * targets])


def owner_shares(cents: int, owners: pl.DataFrame) -> Ints:
    """By `revenue_requirement`. Owners make up no deficit, and with no requirement nothing is paid out."""
    weights = to_cents(owners["revenue_requirement"].to_numpy())
    return split(max(cents, 0) if weights.any() else 0, weights)


def access_charges(owners: pl.DataFrame, credit_cents: Ints, load: pl.DataFrame) -> pl.DataFrame:
    """A twelfth of each owner's requirement, less its credit, per MWh of the `load` (`zone, mwh`) served."""
    in_zone = load.group_by("zone").agg(load_mwh=pl.col("mwh").sum())
    load_mwh = pl.when(pl.col("zone").is_null()).then(load["mwh"].sum()).otherwise("load_mwh")
    rows = owners.join(in_zone, on="zone", how="left", maintain_order="left").with_columns(
        load_mwh=load_mwh.fill_null(0).round(6),
        requirement=as_money(to_cents(owners["revenue_requirement"].to_numpy() / 12)),
        auction_credit=as_money(credit_cents),
    )
    served = pl.when(pl.col("load_mwh") > 0).then("load_mwh")
    return rows.with_columns(
        gross_charge=pl.col("requirement").cast(pl.Float64) / served,
        access_charge=(pl.col("requirement") - pl.col("auction_credit")).cast(pl.Float64) / served,
    )
