"""The rules on months that are written out by hand, in cents, and on random ones."""

import random
from collections import Counter
from fractions import Fraction

import polars as pl
import pytest

from ftr_assets.settlement import ledger
from ftr_assets.settlement.funding import Balances, close_year, settle_month
from ftr_assets.settlement.money import as_money, cents_of
from ftr_assets.settlement.rules import RULES, Month, Policy
from ftr_assets.store.tables import TABLES

LOAD = pl.DataFrame({"participant": ["L1", "L2"], "mwh": [100.0, 200.0]})


def month(rent, targets, cuts=None, charges=(), credits=(), name="2021-01", load=LOAD):
    """A right's holder is the first letter of its id."""
    ids = sorted(targets)
    claims = pl.DataFrame(
        {
            "right_id": pl.Series(ids, dtype=pl.String),
            "participant": pl.Series([each[0] for each in ids], dtype=pl.String),
            "target": as_money([targets[each] for each in ids]),
            "flowgate_cut": as_money([(cuts or {}).get(each, 0) for each in ids]),
        }
    )
    causes, credited = (
        pl.DataFrame(list(rows), {"owner": pl.String, column: pl.Float64}, orient="row")
        for rows, column in ((charges, "owner_charge"), (credits, "amount"))
    )
    return Month(name, rent, claims, causes, credited, load, TABLES["contract_charges"].schema.to_frame())


def settle(one, rule, before=None, **policy):
    return settle_month(one, before or Balances.opening(), Policy(rule, **policy))


def cents(rows, key, column):
    totals = Counter()
    for name, amount in zip(rows[key], cents_of(rows[column]).tolist(), strict=True):
        totals[name] += amount
    return dict(totals)


def paid(settled):
    return cents(settled.settlements, "right_id", "paid")


def received(postings, kind):
    return cents(
        postings.filter(pl.col("kind") == kind, pl.col("account") != ledger.CONGESTION), "account", "amount"
    )


def test_negative_targets_are_collected_in_full_and_add_to_the_rent():
    assert paid(settle(month(50, {"a": 100, "b": 100, "c": -51}), "prorate")) == {"a": 51, "b": 50, "c": -51}


def test_netting_lets_a_participants_negative_targets_shield_its_positive_ones():
    one = month(100, {"a1": 300, "a2": 100, "a3": -300, "b1": 100, "c1": 40, "c2": -60, "d1": 40})
    # a nets 100, b 100 and d 40. With the 20 that c owes, there is 120 for them: one half.
    netted = {"a1": 263, "a2": 87, "a3": -300, "b1": 50, "c1": 40, "c2": -60, "d1": 20}
    assert paid(settle(one, "prorate", nets_by_participant=True)) == netted
    assert paid(settle(one, "prorate"))["b1"] == round(100 * 460 / 580)


@pytest.mark.parametrize("rule", RULES)
def test_money_that_is_itself_negative_is_uplifted_under_any_rule(rule):
    settled = settle(month(-400, {"a": 600, "b": -100}), rule)
    in_full = rule == "uplift"
    assert paid(settled) == {"a": 600 * in_full, "b": -100}
    assert received(settled.postings, "uplift") == {"L1": -100 - 200 * in_full, "L2": -200 - 400 * in_full}


def test_an_uplift_with_no_load_goes_to_an_account_of_its_own():
    settled = settle(month(0, {"a": 5}, load=LOAD.clear()), "uplift")
    assert received(settled.postings, "uplift") == {ledger.UNASSIGNED: -5}


def test_a_later_surplus_makes_up_all_unpaid_amounts_pro_rata_before_it_is_carried():
    first = settle(month(100, {"a": 300, "b": 100}), "carryover")
    second = settle(month(0, {"b": 100}, name="2021-02"), "carryover", first.balances)
    third = settle(month(250, {"c": 50}, name="2021-03"), "carryover", second.balances)
    assert paid(third) == {"c": 50}
    assert cents(third.make_ups, "for_month", "amount") == {"2021-01": 150, "2021-02": 50}
    assert cents(third.make_ups, "right_id", "amount") == {"a": 113, "b": 87}
    assert third.balances.surplus_cents == 0
    fourth = settle(month(230, {}, name="2021-04"), "carryover", third.balances)
    assert received(fourth.postings, "make_up") == {"a": 112, "b": 88}
    assert (fourth.balances.surplus_cents, fourth.balances.unpaid.height) == (30, 0)


@pytest.mark.parametrize("rule", ["uplift", "prorate", "flowgate", "owner"])
def test_only_carryover_draws_on_earlier_surplus(rule):
    before = settle(month(500, {}), rule).balances
    assert settle(month(10, {"a": 100}), rule, before).balances.surplus_cents == 500
    assert settle(month(10, {"a": 100}), "carryover", before).balances.surplus_cents == 410


def test_what_cuts_and_charges_leave_uncovered_is_prorated():
    one = month(100, {"a": 300, "b": 100, "c": -40}, cuts={"a": 100, "c": -10}, charges=[("T", 0.6)])
    assert paid(settle(one, "flowgate")) == {"a": 87, "b": 43, "c": -30}
    assert paid(settle(one, "owner")) == {"a": 150, "b": 50, "c": -40}


def test_the_year_end_hands_surplus_to_load_and_writes_off_or_uplifts_what_is_unpaid():
    rich = settle(month(100, {}), "carryover").balances
    totals, postings = close_year("2021-12", rich, LOAD, Policy())
    assert received(postings, "year_end_surplus") == {"L1": 33, "L2": 67}

    poor = settle(month(100, {"a": 300, "b": 100}), "carryover").balances
    totals, postings = close_year("2021-12", poor, LOAD, Policy())
    assert (totals, postings.height) == ({"surplus_to_load": 0, "written_off": 300, "uplifted": 0}, 0)
    totals, postings = close_year("2021-12", poor, LOAD, Policy(uplifts_unpaid=True))
    assert totals == {"surplus_to_load": 0, "written_off": 0, "uplifted": 300}
    assert received(postings, "year_end_make_up") == {"a": 225, "b": 75}
    assert received(postings, "year_end_uplift") == {"L1": -100, "L2": -200}


def random_month(rng, name):
    size = 10 ** rng.choice([1, 4, 11])
    targets = {f"{rng.choice('abcd')}{n}": rng.randint(-size // 2, size) for n in range(rng.randint(0, 12))}
    cuts = {right: rng.randint(-size // 10, size // 3) for right in targets if rng.random() < 0.5}
    charges, credits = (
        [(rng.choice("TU"), rng.random() * size / 500) for _ in range(rng.randint(0, 3))] for _ in "12"
    )
    return month(rng.randint(-size, 4 * size), targets, cuts, charges, credits, name)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(4))
def test_random_years_conserve_money_and_overpay_nobody(rule, seed):
    rng = random.Random(seed)
    policy = Policy(rule, nets_by_participant=seed % 2 == 1, uplifts_unpaid=seed % 4 < 2)
    balances, postings, still_owed = Balances.opening(), [], Counter()
    for number in range(1, 7):
        one = random_month(rng, f"2021-{number:02}")
        settled = settle_month(one, balances, policy)
        total = {
            name: int(cents_of(each)[0])
            for name, each in settled.funding.drop("month", "rule").to_dict().items()
        }
        came, went = (
            total["rent"] + total["uplift"] + total["owner_charges"],
            total["paid"] + total["made_up"],
        )
        assert came - went == total["surplus_balance"] - balances.surplus_cents
        assert min(total["surplus_balance"], total["uplift"], total["unpaid_balance"]) >= 0
        assert sum(paid(settled).values()) == total["paid"]
        assert sum(received(settled.postings, "uplift").values()) == -total["uplift"]

        target = cents(one.claims, "right_id", "target")
        cut = cents(one.claims, "right_id", "flowgate_cut") if rule == "flowgate" else Counter()
        due = {right: target[right] - cut[right] for right in target}
        for right, amount in paid(settled).items():
            assert min(0, due[right]) <= amount <= due[right]
            still_owed[one.name, right] = due[right] - amount
        for for_month, right, amount in settled.make_ups.select("for_month", "right_id", "amount").rows():
            still_owed[for_month, right] -= int(amount * 100)
        assert min(still_owed.values(), default=0) >= 0
        assert total["unpaid_balance"] == sum(still_owed.values()) * (rule == "carryover")

        claim, got = Counter(), Counter()
        for right, amount in paid(settled).items():
            claimant = right[0] if policy.nets_by_participant else right
            claim[claimant] += due[right]
            got[claimant] += amount
        owed = [name for name in claim if claim[name] > 0]
        for name in owed:
            ratio = Fraction(sum(got[each] for each in owed), sum(claim[each] for each in owed))
            assert abs(got[name] - ratio * claim[name]) < 1
            assert ratio == 1 or (rule != "uplift" and total["surplus_balance"] <= balances.surplus_cents)
        balances = settled.balances
        postings.append(settled.postings)

    year = pl.concat([*postings, close_year("2021-06", balances, LOAD, policy)[1]])
    assert ledger.unbalanced(year).is_empty()
    assert cents(year, "account", "amount")[ledger.CONGESTION] == 0
