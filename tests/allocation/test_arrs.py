"""Auction revenue rights, the owners' share of revenue, and rights that follow their load."""

import random

import polars as pl
import pytest

from ftr_assets.rights.calendar import CALENDARS
from ftr_assets.rights.periods import periods_of
from ftr_assets.settlement.auction_revenue import instalment
from ftr_assets.settlement.money import as_money, cents_of
from tests.allocation.markets import (
    FEBRUARY_HOURS,
    JANUARY_HOURS,
    account,
    assert_books_close,
    market,
    values,
)
from tests.support.build import exactly, ftr, query, run_steps, write

ARR = 'awards = "arr"'
NOMINATED = "id,participant,source,sink,mw,self_schedule\n"
BID = "id,participant,source,sink,mw,price\nb,Trader,A,B,200,"


@pytest.mark.slow
def test_a_year_of_the_example_with_arrs_and_contracts(tmp_path):
    folder = tmp_path / "market"
    assert ftr("init", folder, "--example", "arr-contracts").status == 0
    run_steps(folder)
    assert_books_close(folder)
    assert round(sum(account(folder, "operator:auction").values()), 2) == 0
    paid = values(folder, "SELECT right_id, sum(paid) FROM arr_payments GROUP BY ALL")
    # Both rounds clear Dam to City at a bid's price, 45 and 49.
    allocated = values(folder, "SELECT right_id, mw FROM allocations")
    assert paid["2020/allocated/C1"] == pytest.approx(allocated["2020/allocated/C1"] * 8784 * 47, abs=0.005)
    assert paid["2020/allocated/M1"] < 0
    assert paid["2020/allocated/T1"] == -account(folder, "Town Utility")["auction"]
    assert sum(account(folder, "Bay Metals").values()) == 0
    assert values(
        folder, "SELECT 'first', min(month[6:]) FROM arr_payments WHERE participant = 'Bright Retail'"
    ) == {"first": 7}


def test_arrs_take_the_mean_price_and_owners_get_the_rest(tmp_path):
    files = {
        "nominations/2021": NOMINATED + "n,City,A,B,50,",
        "bids/2021": BID + "10",
        "bids/2021-r2": BID + "14",
        "buses": "bus,zone\nA,Hills\nB,Plain",
        "loads": "load,bus,mw\ncity,B,300\nfarm,A,100",
        "owners": "owner,revenue_requirement,zone\nBig,36000000,Plain\nSmall,12000000,",
    }
    run_steps(market(tmp_path, files, allocation=ARR))
    assert values(tmp_path, "SELECT participant, sum(mw) FROM holdings GROUP BY ALL") == exactly(
        {"Trader": 75}
    )
    assert account(tmp_path, "City") == {"arr": 50 * 12 * JANUARY_HOURS}
    left = 25 * 12 * JANUARY_HOURS
    assert account(tmp_path, "Big") == {"owner_revenue": 0.75 * left}
    assert values(tmp_path, "SELECT owner, access_charge FROM access_charges") == exactly(
        {
            "Big": (3e6 - 0.75 * left) / (300 * JANUARY_HOURS),
            "Small": (1e6 - 0.25 * left) / (400 * JANUARY_HOURS),
        }
    )


def test_a_self_scheduled_arr_costs_nothing_net_and_can_be_sold(tmp_path):
    files = {
        "nominations/2021": NOMINATED + "n,City,A,B,33.337,true",
        **{
            f"bids/2021{name}": BID + price
            for name, price in (("", "10.01"), ("-r2", "3.333"), ("-r3", "777.7"))
        },
        "bids/2021-02": """
            id,participant,source,sink,mw,price,side,sells
            s,City,,,3,0,sell,2021/allocated/n
            b,Trader,A,B,200,5,,
        """,
    }
    run_steps(market(tmp_path, files, 2, ARR))
    assert values(tmp_path, "SELECT event, mw FROM awards WHERE id = 'allocated/n'") == exactly(
        dict.fromkeys(["2021", "2021-r2", "2021-r3"], 33.337 / 3)
    )
    assert values(tmp_path, "SELECT month, mw FROM holdings WHERE participant = 'City'") == exactly(
        {"2021-01": 33.337, "2021-02": 30.337}
    )
    city = account(tmp_path, "City")
    assert round(city["arr"] + city["auction"], 2) == 3 * 5 * FEBRUARY_HOURS
    # With no owners on file, the rest stays with the operator.
    assert sum(account(tmp_path, "operator:auction").values()) == pytest.approx(
        -account(tmp_path, "Trader")["auction"] - 3 * 5 * FEBRUARY_HOURS, abs=0.001
    )


def test_a_self_schedule_that_leans_on_counterflow_gives_way(tmp_path):
    files = {
        "nominations/2021": NOMINATED + "n,City,A,B,95,true\nback,Other,B,A,20,",
        "bids/2021": BID + "10",
    }
    run_steps(market(tmp_path, files, allocation=ARR))
    assert values(tmp_path, "SELECT id, mw FROM awards") == exactly({"allocated/n": 75, "b": 0})
    assert account(tmp_path, "Other") == {"arr": -20 * 10 * JANUARY_HOURS}
    city = account(tmp_path, "City")
    assert city["arr"] + city["auction"] == 20 * 10 * JANUARY_HOURS


def test_options_and_classes_are_valued_at_their_own_prices(tmp_path):
    files = {
        "nominations/2021": """
            id,participant,kind,source,sink,mw,tou
            p,P,obligation,A,B,10,weekend_peak
            o,O,option,B,A,10,all
        """,
        "bids/2021": """
            id,participant,source,sink,mw,price,tou
            b,Trader,A,B,200,9,peak
            c,Trader,A,B,200,4,offpeak
        """,
    }
    run_steps(market(tmp_path, files, allocation=ARR, calendar="pjm"))
    # January 2021 has ten weekend days and one holiday.
    assert values(tmp_path, "SELECT participant, target FROM arr_values") == {"P": 10 * 4 * 11 * 16, "O": 0}


@pytest.mark.parametrize(("annual_mw", "sold_mw", "monthly_mw"), [(30, 75, 25), (60, 10, 40)])
def test_a_monthly_arr_fits_beside_both_arrs_and_rights_and_takes_its_months_price(
    annual_mw, sold_mw, monthly_mw, tmp_path
):
    files = {
        "nominations/2021": NOMINATED + f"n,Early,A,B,{annual_mw},",
        "bids/2021": f"id,participant,source,sink,mw,price\nb,Trader,A,B,{sold_mw},10",
        "nominations/2021-01": NOMINATED + "n,Late,A,B,100,",
        "bids/2021-01": BID + "7",
    }
    run_steps(market(tmp_path, files, allocation=ARR))
    assert account(tmp_path, "Late") == {"arr": monthly_mw * 7 * JANUARY_HOURS}


@pytest.mark.parametrize("seed", range(8))
def test_short_revenue_is_prorated_and_every_cent_is_accounted_for(seed):
    rng, months = random.Random(seed), ["2021-01", "2021-02", "2021-03"]
    targets = [rng.randint(-300, 1000) for _ in range(8)]
    arrs = pl.DataFrame(
        {
            "right_id": list("abcdefgh"),
            "mw": 1.0,
            "self_scheduled_mw": 0.0,
            "tou": "all",
            "first_month": rng.choices(months, k=8),
            "last_month": "2021-03",
            "target": as_money(targets),
        }
    )
    holders = pl.concat(
        arrs.select("right_id", holder=pl.lit(name), share=share) for name, share in (("X", 0.3), ("Y", 0.7))
    )
    owed, collected = sum(max(0, each) for each in targets), -sum(min(0, each) for each in targets)
    revenue, periods = rng.randint(0, 4000), periods_of(CALENDARS["utc"], months, ["all"])
    parts = [instalment(month, periods, revenue, arrs, holders) for month in months]
    rows = pl.concat(part.arrs for part in parts)
    assert (rows["paid"] <= rows["target"]).all()
    totals = rows.group_by("right_id").agg(pl.col("target", "paid").sum()).sort("right_id")
    assert cents_of(totals["target"]).tolist() == targets
    ratio = min(1, (revenue + collected) / owed)
    assert cents_of(totals["paid"]) == pytest.approx([min(each, each * ratio) for each in targets], abs=0.999)
    assert (
        sum(part.left_cents for part in parts)
        == revenue - cents_of(totals["paid"]).sum()
        == max(0, revenue + collected - owed)
    )


@pytest.mark.parametrize(("revenue", "paid"), [(99_998, [90_000, 9_998]), (50_000, [45_000, 5_000])])
def test_a_self_schedule_bears_a_real_shortfall_but_not_one_of_rounding(revenue, paid):
    arrs = pl.DataFrame(
        {"right_id": ["own", "plain"], "self_scheduled_mw": [1.0, 0.0], "target": as_money([90_000, 10_000])}
    )
    arrs = arrs.with_columns(
        mw=1.0, tou=pl.lit("all"), first_month=pl.lit("2021-01"), last_month=pl.lit("2021-01")
    )
    holders = arrs.select("right_id", holder=pl.lit("P"), share=1.0)
    part = instalment("2021-01", periods_of(CALENDARS["utc"], ["2021-01"], ["all"]), revenue, arrs, holders)
    assert cents_of(part.arrs["paid"]).tolist() == paid


MIGRATIONS = """
    month,from_participant,to_participant,share,load
    2021-02,City,Retail,,works
    2021-03,Retail,Third,0.5,
    2021-03,City,Third,0.2,
"""


def test_allocated_rights_follow_the_load_and_the_new_supplier_can_sell_them(tmp_path):
    files = {
        "nominations/2021": NOMINATED + "n,City,A,B,60,",
        "bids/2021": "id,participant,source,sink,mw,price\nown,City,A,B,5,10",
        "migrations": MIGRATIONS,
        "bids/2021-02": """
            id,participant,source,sink,mw,price,side,sells
            s,Retail,,,4,0,sell,2021/allocated/n/to/Retail
            b,Trader,A,B,200,5,,
        """,
    }
    run_steps(market(tmp_path, files, 3))
    # The works are a quarter of the city's load. What the city bought stays with it.
    assert values(
        tmp_path,
        "SELECT month, participant, sum(mw) FROM holdings WHERE participant <> 'Trader' GROUP BY ALL",
    ) == exactly(
        {
            ("2021-01", "City"): 65,
            ("2021-02", "City"): 50,
            ("2021-02", "Retail"): 15 - 4,
            ("2021-03", "City"): 36 + 5,
            ("2021-03", "Retail"): 7.5,
            ("2021-03", "Third"): 7.5 + 9,
        }
    )
    suppliers = query(
        tmp_path, "SELECT participant, count(*) FROM served_load WHERE load = 'works' GROUP BY ALL"
    )
    assert dict(suppliers.rows()) == {"City": 744, "Retail": 672 + 744}


def test_a_late_migration_moves_arrs_at_its_sink_and_clears_no_auction_again(tmp_path):
    files = {"nominations/2021": NOMINATED + "n,City,A,B,60,\nback,City,B,A,10,", "bids/2021": BID + "10"}
    run_steps(market(tmp_path, files, 2, ARR))
    write(
        tmp_path,
        {"migrations": "month,from_participant,to_participant,share,sink\n2021-02,City,Retail,0.25,B"},
    )
    assert run_steps(tmp_path) == ["monthly_allocation 2021-02", "auction_revenue 2021-02"]
    moved = 15 * 10 * FEBRUARY_HOURS
    assert account(tmp_path, "Retail") == {"arr": moved}
    assert account(tmp_path, "City")["arr"] == 50 * 10 * (JANUARY_HOURS + FEBRUARY_HOURS) - moved
