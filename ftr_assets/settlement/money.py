"""The only place where money is rounded or split."""

import math
from collections.abc import Iterable

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints

MONEY = pl.Decimal(18, 2)


def to_cents(amounts: Floats) -> Ints:
    """Halves round away from zero."""
    # A true half such as 1.005 is stored a hair below it, so first drop what is only float noise.
    cents = np.round(np.abs(amounts) * 100, 5)
    if not (cents < 1e17).all():
        raise OverflowError("an amount of money is too large or not a number")
    return (np.sign(amounts) * np.floor(cents + 0.5)).astype(np.int64)


def split(cents: int, weights: Ints) -> Ints:
    """Shares of `cents` by largest remainder. Ties go to the first, so sort by id beforehand."""
    if cents < 0:
        return -split(-cents, weights)
    whole = int(weights.astype(object).sum())
    if cents in (0, whole):
        return weights.astype(np.int64) * bool(cents)
    exact = weights.astype(object) * int(cents)  # Python integers: the products outgrow 64 bits
    if not whole:
        raise ValueError("money cannot be split by weights that are all zero")
    shares, remainders = (exact // whole).astype(np.int64), (exact % whole).astype(np.int64)
    shares[np.argsort(-remainders, kind="stable")[: cents - shares.sum()]] += 1
    return shares


def total_cents(amounts: Iterable[float]) -> int:
    """The sum, rounded once. It does not depend on the order of the amounts."""
    return int(to_cents(np.array([math.fsum(amounts)]))[0])


def shares_of(rows: pl.DataFrame, who: str, amount: str) -> tuple[pl.Series, Ints]:
    """The names in `who`, sorted, and the cents of each, which add up to the rounded total."""
    groups = rows.filter(pl.col(amount) > 0).group_by(who).agg(amount).sort(who)
    sums = np.array([math.fsum(each) for each in groups[amount]])
    # In hundredths of a cent, so that float noise cannot break a tie.
    return groups[who], split(total_cents(sums), np.round(sums * 1e4).astype(np.int64))


def as_money(cents: Ints | list[int]) -> pl.Series:
    return (pl.Series(cents, dtype=pl.Int64).cast(pl.Decimal(38, 2)) / 100).cast(MONEY)


def cents_of(money: pl.Series) -> Ints:
    return money.cast(MONEY).to_physical().cast(pl.Int64).to_numpy()
