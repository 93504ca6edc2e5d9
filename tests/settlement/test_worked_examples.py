"""Oren (2013) through the pipeline. Expected values are those of the paper's cases, recomputed by hand."""

import pytest

from tests.settlement.markets import FEBRUARY, HOUR, HOURS, oren, posted, resettle, settings, values
from tests.support.build import exactly, query, run_steps, write

DERATE = {
    "one": oren(g1_mw=200, factors=[("2-3", 0.5)]),
    "two": oren(limit_12=150, loads=[(2, 100), (3, 500)], factors=[("1-3", 0.8), ("2-3", 0.5)]),
    "two-deep": oren(factors=[("1-3", 0.6), ("2-3", 0.5)]),
    "unsold": oren(factors=[("1-3", 0.8), ("2-3", 0.5)]),
}
RENT = {"one": 9075, "two": 24800, "two-deep": 19700, "unsold": 22250}
CLAIMS = {"one": (10450, 7700), "two": (26600, 7700), "two-deep": (26600, 7700), "unsold": (26600, 7700)}
UPLIFT = {
    "one": {"L3": -9075},
    "two": {"L2": -1583.33, "L3": -7916.67},
    "two-deep": {"L3": -14600},
    "unsold": {"L3": -12050},
}
PRORATED = {
    "one": (5225, 3850),
    "two": (19232.65, 5567.35),
    "two-deep": (15277.55, 4422.45),
    "unsold": (17255.10, 4994.90),
}
CARRIED = {
    "one": (7528.03, 5546.97),
    "two": (22334.69, 6465.31),
    "two-deep": (18379.59, 5320.41),
    "unsold": (20357.14, 5892.86),
}
CUT = {
    "one": (5225, 3850),
    "two": (19760, 5040),
    "two-deep": (15453.33, 4246.67),
    "unsold": (18683.33, 1866.67),
}
OWNERS = {
    "one": {"T23": -9075},
    "two": {"T13": -5100, "T23": -4400},
    "two-deep": {"T13": -10200, "T23": -4400},
    "unsold": {"T23": -13750},
}


def paid(folder):
    return tuple(
        values(folder, "SELECT right_id, paid FROM settlements WHERE month = '2021-02' ORDER BY 1").values()
    )


def funding(folder):
    row = query(folder, "SELECT * EXCLUDE (month, rule) FROM funding").row(0, named=True)
    return {name: float(value) for name, value in row.items()}


def losses(folder, by):
    return values(folder, f"SELECT {by}, sum(amount) FROM shortfall_losses GROUP BY ALL")


@pytest.mark.parametrize("case", DERATE)
def test_oren_derate_under_all_five_rules(tmp_path, case):
    run_steps(write(tmp_path, DERATE[case]))
    shortfall, left = sum(CLAIMS[case]) - RENT[case], 1700 * (case == "unsold")
    assert paid(tmp_path) == PRORATED[case]  # carryover, with nothing to draw on
    assert (funding(tmp_path)["rent"], funding(tmp_path)["unpaid_balance"]) == (RENT[case], shortfall)

    assert resettle(tmp_path, shortfall="uplift") == ["settlement 2021-02", "year_end_close 2021"]
    assert paid(tmp_path) == CLAIMS[case]
    assert posted(tmp_path, "uplift") == UPLIFT[case]
    assert losses(tmp_path, "participant") == exactly({name: -each for name, each in UPLIFT[case].items()})

    resettle(tmp_path, shortfall="prorate")
    assert paid(tmp_path) == PRORATED[case]
    assert funding(tmp_path)["unpaid_balance"] == funding(tmp_path)["uplift"] == 0
    assert losses(tmp_path, "borne_as") == exactly({"prorated": shortfall})

    resettle(tmp_path, shortfall="flowgate")
    assert paid(tmp_path) == CUT[case]
    assert funding(tmp_path)["surplus_balance"] == left
    by_branch = {f"{owner[1]}-{owner[2]}": -charge for owner, charge in OWNERS[case].items()}
    assert losses(tmp_path, "branch") == exactly(by_branch)

    resettle(tmp_path, shortfall="owner")
    assert paid(tmp_path) == CLAIMS[case]
    assert posted(tmp_path, "owner_charge") == OWNERS[case]
    assert (funding(tmp_path)["surplus_balance"], funding(tmp_path)["owner_charges"]) == (
        left,
        shortfall + left,
    )
    assert posted(tmp_path, "uplift") == {}
    assert losses(tmp_path, "branch") == exactly(by_branch)


def test_oren_derate_carries_over_an_account_that_opens_at_4000(tmp_path):
    """January has ten hours of the dispatch of `oren-3bus`, each of which leaves 400."""
    files = DERATE["unsold"]
    january = [
        f"2021-01-{day:02}T{hour:02}:00,0,{int(day == 5 and hour < 10)}"
        for day in range(1, 32)
        for hour in range(24)
    ]
    february = [f"{line},0" for line in files["profiles"].splitlines()[1:]]
    files = files | {
        "market.toml": settings(months=2, first_month="2021-01"),
        "profiles": "\n".join(["time,on,before", *january, *february]),
        "loads": "load,bus,mw,profile,price\nL3,3,500,on,\nfixed,3,450,before,\nbid,3,100,before,40\n",
    }
    run_steps(write(tmp_path, files))
    assert values(tmp_path, "SELECT month, surplus_balance FROM funding") == {"2021-01": 4000, "2021-02": 0}
    assert paid(tmp_path) == CARRIED["unsold"]

    resettle(tmp_path, months=2, first_month="2021-01", shortfall="prorate")
    assert paid(tmp_path) == PRORATED["unsold"]
    assert values(tmp_path, "SELECT year, surplus_to_load FROM year_ends") == {"2021": 4000}


def test_oren_hedman_is_short_with_one_circuit_out_and_adequate_with_both(tmp_path):
    files = {
        "market.toml": settings(shortfall="owner"),
        "branches": "branch,from_bus,to_bus,x,limit_mw,owner\nAB1,A,B,2,25,T1\nAB2,A,B,2,25,T2\n"
        "AC,A,C,1,100,T3\nCB,C,B,1,100,T3\n",
        "offers": "resource,bus,mw,price\nA,A,200,50\nB,B,200,100\nC,C,200,200\n",
        "loads": "load,bus,mw\nLB,B,100\nLC,C,30\n",
        "holdings": "id,participant,source,sink,mw\nAB,P,A,B,60\nAC,Q,A,C,30\n",
        "outages": "branch,start,end\nAB2,2021-02-01T01:00,2021-02-01T03:00\n"
        "AB1,2021-02-01T02:00,2021-02-01T03:00\n",
    }
    run_steps(write(tmp_path, files))
    hours = query(tmp_path, "FROM adequacy ORDER BY hour_start LIMIT 3")
    assert hours["rent"].to_list() == exactly([3750, 2500, 5000])
    assert hours["target"].to_list() == exactly([3750, 3750, 4500])
    assert hours["feasible"].to_list() == [True, False, True]
    terms = "SELECT element, surplus FROM constraint_surplus WHERE abs(surplus) > 1e-6"
    assert values(tmp_path, terms) == exactly({"AB1": -1250, "AC": 500})
    causes = "SELECT element, cause, branch, owner, round(mw, 6), amount FROM shortfall_causes"
    assert values(tmp_path, causes) == exactly({("AB1", "outage", "AB2", "T2", 12.5): 1250})
    assert posted(tmp_path, "owner_charge") == {"T2": -1250}
    assert posted(tmp_path, "target") == {"P": 3000 * HOURS, "Q": 750 * HOURS + 750}
    assert funding(tmp_path)["surplus_balance"] == 500


@pytest.mark.parametrize(
    ("changes", "rent", "payout", "owes", "credit", "left"),
    [
        ({}, 34300, 36500, 2200, 0, 0),
        ({"outages": f"branch,start,end,factor\n2-3,{FEBRUARY},1.25\n"}, 36500, 36500, 2200, 2200, 0),
        ({"loads": "load,bus,mw,price\nL3,3,450,\nbid,3,100,40\n"}, 3500, 2000, 0, 0, 1500),
    ],
    ids=["not upgraded", "upgraded", "not congested"],
)
def test_oren_short_flowgate(tmp_path, changes, rent, payout, owes, credit, left):
    bids = """
        id,participant,kind,source,sink,element,direction,mw,price,side
        a,A,obligation,1,3,,,1000,10,buy
        b,B,obligation,2,3,,,1000,10,buy
        s,T23,flowgate,,,2-3,forward,55,5,short
    """
    files = oren(loads=[(3, 600)], held=None, when=FEBRUARY) | {"bids/2021-02": bids.rstrip()} | changes
    run_steps(write(tmp_path, files))
    received = posted(tmp_path, "target")
    assert posted(tmp_path, "auction")["T23"] == 550 * HOURS
    assert received.pop("T23", 0) == -owes * HOURS
    assert sum(received.values()) == payout * HOURS
    assert posted(tmp_path, "rating_credit").get("T23", 0) == credit * HOURS
    month = funding(tmp_path)
    assert (month["rent"], month["surplus_balance"]) == (rent * HOURS, left * HOURS)
    assert (month["owner_credits"], month["owner_charges"]) == (credit * HOURS, -credit * HOURS)


def test_the_outage_that_cuts_off_an_island_answers_for_the_price_gap(tmp_path):
    files = oren() | {
        "market.toml": settings(shortfall="owner"),
        "branches": "branch,from_bus,to_bus,x,limit_mw,owner\n1-2,1,2,1,,T12\n1-3,1,3,1,,T13\n"
        "1-4,1,4,1,,T14\n",
        "outages": f"branch,start,end\n1-3,{HOUR}\n1-4,{HOUR}\n",
        "holdings": "id,participant,source,sink,mw\nr13,A,1,3,10\n",
    }
    run_steps(write(tmp_path, files))
    causes = "SELECT element, branch, amount FROM shortfall_causes"
    assert values(tmp_path, causes) == exactly({("island gap", "1-3"): 10 * (100 - 30)})
    assert posted(tmp_path, "owner_charge") == {"T13": -700}
    assert posted(tmp_path, "target") == {"A": 700}
