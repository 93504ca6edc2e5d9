"""Phase shifters with a range, as controls of the DC models."""

import math
import random

import polars as pl
import pytest

import ftr_assets
from tests.support import brute, random_cases
from tests.support.build import by, exactly, frame, ftr, query, run_steps, table, write
from tests.test_dispatch_properties import hard_limits, least_cost, objective, random_case

# Two equal lines. A shift of s radians on the weak one moves 500 s MW from it to the strong one.
TWO_LINES = {
    "branches": """
        branch,from_bus,to_bus,x,limit_mw,shift_deg,min_shift_deg,max_shift_deg
        weak,A,B,0.1,50,1,-8,3
        strong,A,B,0.1,500,,,
    """,
    "offers": "resource,bus,mw,price\ncheap,A,400,10\ndear,B,400,30\n",
    "loads": "load,bus,mw\ntown,B,300\n",
    "market.toml": 'first_month = "2020-01"\nmonths = 1\n[grid]\ncontingencies = "none"\n',
}
MOST_MW = 2 * (50 + 500 * math.radians(3))


def with_shifters(rng, case):
    for row in rng.sample(case["branches"], 2):
        shift, room = row["shift_deg"] or 0, rng.choice([0.5, 2, 10])
        row.update(min_shift_deg=shift - room, max_shift_deg=shift + room)
    return case


def test_the_dispatch_turns_a_shifter_to_the_end_of_its_range(tmp_path):
    tables = ftr_assets.dispatch(
        write(tmp_path, TWO_LINES | {"market.toml": '[grid]\ncontingencies = "none"'})
    )
    assert by(tables["dispatch"], "resource", "mw")["cheap"] == exactly(MOST_MW)
    assert by(tables["control_settings"], "branch", "shift_deg") == exactly({"weak": 3})
    assert by(tables["binding_constraints"], "element", "shadow_price") == exactly(
        {"weak": 40, "weak shifter": 20}
    )


def test_the_feasibility_test_may_pick_any_setting_in_the_range(tmp_path):
    folder = write(tmp_path, TWO_LINES)

    def violations(source, sink, mw):
        rights = table(f"id,participant,source,sink,mw\nr,P,{source},{sink},{mw}")
        return ftr_assets.sft(folder, rights)["violations"].height

    assert [violations("A", "B", MOST_MW + extra) for extra in (-0.01, 0.01)] == [0, 1]
    back_mw = 2 * (50 + 500 * math.radians(8))
    assert [violations("B", "A", back_mw + extra) for extra in (-0.01, 0.01)] == [0, 1]


def test_rights_sold_on_a_shifter_s_range_are_funded(tmp_path):
    bids = "id,participant,source,sink,mw,price\nb,P,A,B,999,5\n"
    market = write(tmp_path, TWO_LINES | {"bids/2020-01": bids})
    run_steps(market)
    assert query(market, "FROM awards")["mw"].item() == exactly(MOST_MW)
    funding = query(market, "FROM funding").row(0, named=True)
    assert float(funding["rent"]) == float(funding["paid"]) == pytest.approx(MOST_MW * 20 * 744, abs=0.005)
    assert query(market, "SELECT DISTINCT round(shift_deg, 6) FROM control_settings").item() == 3
    assert ftr("audit", market).status == 0


@pytest.mark.parametrize("seed", range(200, 208), indirect=True)
def test_the_dispatch_equals_brute_force_and_its_shifts_reproduce_it(seed, tmp_path):
    rng, case = random_case(seed)
    tables = ftr_assets.dispatch(hard_limits(tmp_path, with_shifters(rng, case)))
    best = pytest.approx(least_cost(case), abs=0.05 if seed % 2 else 1e-4)
    assert objective(tables, case) == best

    chosen = by(tables["control_settings"], "branch", "shift_deg")
    for row in case["branches"]:
        row.update(shift_deg=chosen.get(row["branch"], row["shift_deg"]), max_shift_deg=None)
    assert least_cost(case) == best


@pytest.mark.parametrize("seed", range(8), indirect=True)
def test_the_auction_equals_brute_force(seed):
    rng = random.Random(seed)
    case = with_shifters(rng, random_cases.grid(rng))
    bids = random_cases.bids(rng, case, 25)
    awards = ftr_assets.auction(random_cases.frames(case), frame(bids))["awards"]
    sign = pl.when(pl.col("side") == "buy").then(1).otherwise(-1)
    tests = [(brute.Grid(case), brute.always)]
    value = awards.select((sign * pl.col("bid_price") * pl.col("mw")).sum()).item()
    assert value == pytest.approx(brute.auction(tests, bids), abs=1e-5)
    assert brute.worst_excess(tests, random_cases.awarded(bids, awards)) < 1e-5
