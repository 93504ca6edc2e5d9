import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

from ftr_assets.settlement import ledger
from ftr_assets.settlement.money import as_money, cents_of, shares_of, split, to_cents, total_cents


def test_halves_round_away_from_zero_even_where_the_float_is_below_the_half():
    amounts = np.array([0.005, -0.005, 1.005, -1.005, 2.675, 0.0049999, 1234567.125, 0.0])
    assert to_cents(amounts).tolist() == [1, -1, 101, -101, 268, 0, 123456713, 0]


@pytest.mark.parametrize("amount", [np.nan, np.inf, 1e16])
def test_what_is_no_amount_of_money_is_refused(amount):
    with pytest.raises(OverflowError):
        to_cents(np.array([amount]))


def test_a_total_is_rounded_once():
    assert total_cents([0.004] * 5) == 2
    assert total_cents([1e15, 0.01, -1e15]) == 1


def test_cents_survive_the_decimal_type():
    cents = [0, 1, -1, 10**17 + 1]
    assert as_money(cents).to_list() == [Decimal(each) / 100 for each in cents]
    assert cents_of(as_money(cents)).tolist() == cents


def test_the_largest_remainders_get_the_odd_cents_and_ties_go_to_the_first():
    assert split(100, np.array([1, 1, 1])).tolist() == [34, 33, 33]
    assert split(-100, np.array([1, 1, 1])).tolist() == [-34, -33, -33]
    assert split(10, np.array([1, 0, 2, 4])).tolist() == [1, 0, 3, 6]
    assert split(0, np.array([0, 0])).tolist() == [0, 0]
    with pytest.raises(ValueError, match="all zero"):
        split(1, np.array([0, 0]))


def test_shares_add_up_and_stay_within_a_cent_of_exact_however_large():
    rng = random.Random(1)
    for _ in range(200):
        weights = [rng.randint(1, 10 ** rng.randint(0, 15)) for _ in range(rng.randint(1, 9))]
        cents = rng.randint(-(10**15), 10**15)
        shares = split(cents, np.array(weights)).tolist()
        assert sum(shares) == cents
        for share, weight in zip(shares, weights, strict=True):
            assert abs(share - Fraction(cents * weight, sum(weights))) < 1


def test_amounts_by_name_add_up_to_their_rounded_total():
    rows = pl.DataFrame({"owner": ["c", "b", "a", "a", None], "amount": [1 / 3, 1 / 3, 1 / 6, 1 / 6, 0.0]})
    names, cents = shares_of(rows, "owner", "amount")
    assert (names.to_list(), cents.tolist()) == (["a", "b", "c"], [34, 33, 33])


def entry(**cents):
    return ledger.payments(
        "2021-02", "target", "bank", pl.Series(list(cents)), np.array(list(cents.values()))
    )


def amounts(postings):
    return dict(zip(postings["account"], cents_of(postings["amount"]).tolist(), strict=True))


def test_an_entry_balances_and_leaves_out_what_comes_to_nothing():
    postings = entry(a=150, b=-50, c=0)
    assert amounts(postings) == {"a": 150, "b": -50, "bank": -100}
    assert ledger.unbalanced(postings).is_empty()
    assert ledger.unbalanced(postings.head(2))["amount"].to_list() == [Decimal("1.00")]


def test_a_correction_posts_only_the_difference():
    first, due = entry(a=150, b=-50, c=7), entry(a=150, b=20, d=1)
    correction = ledger.adjustments(first, due)
    assert amounts(correction) == {"b": 70, "bank": -64, "c": -7, "d": 1}
    assert ledger.adjustments(pl.concat([first, correction]), due).is_empty()
