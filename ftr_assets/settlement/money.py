"""The only place where money is rounded or split."""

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


def split(total_cents: int, weights: Ints) -> Ints:
    """Shares of `total_cents` by largest remainder. Ties go to the first, so sort by id beforehand."""
    if total_cents < 0:
        return -split(-total_cents, weights)
    exact = weights.astype(object) * int(total_cents)  # Python integers: the products outgrow 64 bits
    whole = int(weights.astype(object).sum())
    if not whole:
        if total_cents:
            raise ValueError("money cannot be split by weights that are all zero")
        return np.zeros(len(weights), dtype=np.int64)
    shares, remainders = (exact // whole).astype(np.int64), (exact % whole).astype(np.int64)
    shares[np.argsort(-remainders, kind="stable")[: total_cents - shares.sum()]] += 1
    return shares


def as_money(cents: Ints | list[int]) -> pl.Series:
    return (pl.Series(cents, dtype=pl.Int64).cast(pl.Decimal(38, 2)) / 100).cast(MONEY)


def cents_of(money: pl.Series) -> Ints:
    return money.cast(MONEY).to_physical().cast(pl.Int64).to_numpy()
