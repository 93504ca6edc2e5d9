"""Existing contracts under each treatment, from the book and the dispatch to the ledger."""

import random

import polars as pl
import pytest

import ftr_assets
from tests.allocation.markets import JANUARY_HOURS, YEAR_HOURS, account, assert_books_close, market, values
from tests.support import brute, random_cases
from tests.support.build import by, exactly, query, run_steps, table, write

CONTRACT = {
    "contracts": "contract,participant,source,sink,mw\nK,Mill,A,B,40",
    "contract_schedules": "contract,mw\nK,30",
}
BIDS = "id,participant,source,sink,mw,price\nb,Trader,A,B,200,10"


@pytest.mark.parametrize(
    ("treatment", "market_mw", "holder_mw"),
    [
        ("reserve", 60, {}),
        ("convert", 100, {"contract_charge": -30, "target": 40}),
        ("placeholder", 100, {"contract_charge": -30, "contract_refund": 30}),
    ],
)
@pytest.mark.slow
def test_a_year_under_each_treatment(treatment, market_mw, holder_mw, tmp_path):
    run_steps(market(tmp_path, CONTRACT | {"bids/2021": BIDS}, 12, f'contracts = "{treatment}"'))
    per_mw = 30 * YEAR_HOURS
    assert account(tmp_path, "Mill") == {kind: mw * per_mw for kind, mw in holder_mw.items()}
    # The contract comes first, so the auction sells 75 - 40 MW.
    assert account(tmp_path, "Trader") == {"auction": -35 * 10 * YEAR_HOURS, "target": 35 * per_mw}
    assert account(tmp_path, "operator:congestion")["rent"] == market_mw * per_mw
    handed_out = holder_mw.get("target", 0) + holder_mw.get("contract_refund", 0)
    assert account(tmp_path, "City") == {"year_end_surplus": (market_mw - 35 - handed_out) * per_mw}
    assert_books_close(tmp_path)
    held = set(query(tmp_path, "SELECT right_id FROM holdings")["right_id"])
    assert held == {"2021/b", *["contract/K"] * (treatment == "convert")}
    assert query(tmp_path, "SELECT treatment FROM contracts")["treatment"].to_list() == [treatment] * 12


def test_a_contract_with_alternatives_converts_to_one_contingent_right_for_the_owner(tmp_path):
    files = {
        "branches": "branch,from_bus,to_bus,x,limit_mw,owner\nL,A,B,0.1,100,Wires\nM,C,B,0.1,100,Wires",
        "contracts": "contract,participant,source,sink,mw,owner\nK,Mill,A,B,40,Wires\nK,,C,B,,",
        "contract_schedules": "contract,source,mw\nK,A,10\nK,C,25",
    }
    run_steps(market(tmp_path, files))
    assert query(tmp_path, "SELECT right_id, participant, kind, mw FROM holdings").rows() == [
        ("contract/K", "Wires", "contingent_obligation", 40)
    ]
    assert account(tmp_path, "Wires") == {"target": 40 * 30 * JANUARY_HOURS}
    assert account(tmp_path, "Mill") == {"contract_charge": -10 * 30 * JANUARY_HOURS}


def test_the_refund_stops_at_the_contracts_limit_and_class(tmp_path):
    files = {
        "contracts": "contract,participant,source,sink,mw,tou,treatment\nK,Mill,A,B,40,peak,placeholder",
        "contract_schedules": "contract,mw\nK,50",
    }
    run_steps(market(tmp_path, files, calendar="pjm"))
    peak_hours = 20 * 16  # January 2021 has 21 weekdays, and New Year's Day is one
    assert account(tmp_path, "Mill") == {
        "contract_charge": -50 * 30 * peak_hours,
        "contract_refund": 40 * 30 * peak_hours,
    }


@pytest.mark.parametrize(("kind", "sold_mw"), [("obligation", 140), ("option", 100)])
def test_only_an_option_placeholder_is_safe_from_counterflow_that_is_not_scheduled(kind, sold_mw, tmp_path):
    files = {
        "contracts": f"contract,participant,source,sink,mw,kind\nK,Mill,B,A,40,{kind}",
        "bids/2021-01": BIDS,
    }
    run_steps(market(tmp_path, files, allocation='contracts = "placeholder"'))
    assert values(tmp_path, "SELECT id, mw FROM awards") == exactly({"b": sold_mw})
    assert account(tmp_path, "Trader")["target"] == 100 * 30 * JANUARY_HOURS


def test_a_cash_out_leaves_reserved_capacity_alone(tmp_path):
    files = CONTRACT | {"bids/2021-01": BIDS}
    run_steps(market(tmp_path, files, allocation='contracts = "reserve"', more="[auction]\ncash_out = true"))
    assert values(tmp_path, "SELECT id, mw FROM awards") == exactly({"b": 60})
    assert query(tmp_path, "FROM cash_outs").is_empty()


@pytest.mark.parametrize(("limit_mw", "served_mw"), [(100, 60), (45, 5), (20, 0)])
def test_schedules_are_curtailed_after_load_and_pro_rata(limit_mw, served_mw, tmp_path):
    # With no supply at B and hard limits, something has to give.
    files = {
        "branches": f"branch,from_bus,to_bus,x,limit_mw\nL,A,B,0.1,{limit_mw}",
        "offers": "resource,bus,mw,price\ncheap,A,1000,20",
        "loads": "load,bus,mw\ncity,B,300",
        "contracts": "contract,participant,source,sink,mw\nK,Mill,A,B,40\nS,Small,A,B,10",
        "contract_schedules": "contract,mw\nK,30\nS,10",
        "market.toml": "[dispatch]\noverload_price = 1000000",
    }
    tables = ftr_assets.dispatch(write(tmp_path, files))
    share = min(1, limit_mw / 40)
    assert tables["contract_flows"]["mw"].to_list() == exactly([30 * share, 10 * share])
    assert tables["served_load"]["mw"].to_list() == exactly([served_mw])
    assert tables["hours"]["overload_mw"].item() == 0


def test_a_schedule_follows_its_profile_and_stops_when_its_ends_are_cut_apart(tmp_path):
    files = {
        "profiles": "time,Shift\n2021-01-01T00:00,1\n2021-01-01T01:00,0.5\n2021-01-01T02:00,1",
        "outages": "branch,start,end\nL,2021-01-01T02:00,2021-01-01T03:00",
        "contract_schedules": "contract,mw,profile\nK,30,shift",
    }
    tables = ftr_assets.dispatch(market(tmp_path, CONTRACT | files))
    assert tables["contract_flows"].select("scheduled_mw", "mw").rows() == [(30, 30), (15, 15), (30, 0)]
    assert tables["dispatch"].filter(resource="cheap")["mw"].to_list() == exactly([70, 85, 0])
    assert tables["hours"]["rent"].to_list() == exactly([3000, 3000, 0])
    assert not tables["hours"]["price_tie"][:2].any()


@pytest.mark.parametrize("seed", range(8), indirect=True)
def test_the_dispatch_around_reserved_capacity_and_schedules_costs_what_brute_force_says(seed, tmp_path):
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    case |= random_cases.supply_and_demand(rng, case)
    grid = brute.Grid(case)
    reserved = [
        [{"contract": name, "kind": "option", "mw": 25} | leg for leg in random_cases.legs(rng, case, kind)]
        for name, kind in (("one", "option"), ("several", "contingent_option"))
    ]
    for limit in grid.limits:
        limit.limit_mw = max(0, limit.limit_mw - sum(25 * grid.use(legs, limit) for legs in reserved))
    source, sink = rng.sample(grid.buses, 2)
    offers = [
        *case["offers"],
        *({"bus": bus, "mw": mw, "min_mw": mw, "price": 0} for bus, mw in ((source, 5), (sink, -5))),
    ]
    paths = {
        (row["contract"], row["source"], row["sink"]): row | {"treatment": "reserve"}
        for legs in reserved
        for row in legs
    }
    contracts = [*paths.values(), {"contract": "flows", "source": source, "sink": sink, "mw": 5}]
    files = case | {
        "contracts": [row | {"participant": "P"} for row in contracts],
        "contract_schedules": [{"contract": "flows", "mw": 5}],
    }
    tables = ftr_assets.dispatch(write(tmp_path, random_cases.frames(files)))
    served = by(tables["served_load"], "load", "mw")
    worth = sum((row.get("price") or 10_000) * served[row["load"]] for row in case["loads"])
    hour = tables["hours"].row(0, named=True)
    assert hour["cost"] + 2000 * hour["overload_mw"] - worth == pytest.approx(
        brute.dispatch(grid, offers, case["loads"], overload_price=2000), abs=1e-3
    )
    limits = {limit.key: limit.limit_mw for limit in grid.limits}
    for *key, limit_mw in tables["binding_constraints"].filter(pl.col("element") != "dc")[:, 1:5].rows():
        assert limit_mw == exactly(limits[tuple(key)])


def test_single_calculations_put_the_contracts_of_a_folder_first(tmp_path):
    folder = market(tmp_path, CONTRACT)
    assert ftr_assets.allocate(folder, table(BIDS).drop("price"))["allocations"]["mw"].to_list() == exactly(
        [60]
    )
    assert ftr_assets.auction(folder, table(BIDS))["awards"]["mw"].to_list() == exactly([60])


def test_a_corrected_schedule_settles_its_month_again_and_no_event(tmp_path):
    files = CONTRACT | {"bids/2021": BIDS}
    run_steps(market(tmp_path, files, 2, 'contracts = "placeholder"'))
    write(
        tmp_path, {"contract_schedules": "contract,mw,first_month,last_month\nK,30,,2021-01\nK,20,2021-02,"}
    )
    assert run_steps(tmp_path) == [
        "day_ahead_dispatch 2021-02",
        "congestion_rent 2021-02",
        "settlement 2021-02",
        "year_end_close 2021",
    ]
    assert account(tmp_path, "Mill")["contract_refund"] == 30 * (30 * 744 + 20 * 672)
