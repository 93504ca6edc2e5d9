"""Switching, against Oren's tables after Hedman, Oren and O'Neill, and against brute force."""

import pytest

import ftr_assets
from tests.studies.examples import example, example_tables
from tests.support import brute, random_cases
from tests.support.build import by, exactly, table, write
from tests.test_dispatch_properties import random_case

FIGURES = ("cost", "saving", "rent", "target", "surplus", "feasible", "restores_adequacy")


def rows(study):
    return {row[0]: row[1:] for row in study["switching"]["opened", *FIGURES].rows()}


def test_oren_hedman(tmp_path):
    case = example(tmp_path, "oren-hedman")
    found = rows(ftr_assets.switching(case))
    assert list(found)[:2] == [None, "AB1 + AB2"]
    assert found[None] == exactly((8500, 0, 3750, 3750, 0, True, False))
    assert found["AB2"] == exactly((9750, -1250, 2500, 3750, -1250, False, False))
    assert found["AB1 + AB2"] == exactly((8000, 500, 5000, 4500, 500, True, False))

    write(case, {"outages": "branch,start,end\nAB2,2021-02-02T00:00,2021-02-09T00:00"})
    for options in ({"period": "2021-02-02"}, {"period": "2021-02-20", "without": ["AB2"]}):
        found = rows(ftr_assets.switching(case, **options))
        assert list(found) == [None, "AB1", "CB", "AC"]
        assert found[None] == exactly((9750, 0, 2500, 3750, -1250, False, False))
        assert found["AB1"] == exactly((8000, 1750, 5000, 4500, 500, True, True))

    # The outage lasts a quarter of the month, and only then is AB1 worth opening.
    month = ftr_assets.switching(case, candidates=table("branch\nAB1"))["switching"]
    assert month["saving", "saving_if_timed"].row(1) == exactly((1750 / 4 - 1250 * 3 / 4, 1750 / 4))


@pytest.mark.parametrize("seed", [1, 2, 6])
def test_savings_equal_brute_force_with_priced_load_links_and_contingencies(seed, tmp_path):
    _, case = random_case(seed)
    write(tmp_path, random_cases.frames(case) | {"market.toml": "[dispatch]\noverload_price = 5e6"})
    savings = by(ftr_assets.switching(tmp_path, most=5)["switching"][1:], "opened", "saving")

    def least_cost(*opened):
        return brute.dispatch(brute.Grid(case, dict.fromkeys(opened, 0)), case["offers"], case["loads"])

    before = least_cost()
    assert any(abs(each) > 1 for each in savings.values())
    assert savings == pytest.approx(
        {name: before - least_cost(*name.split(" + ")) for name in savings}, abs=0.1
    )


def test_the_shortlist_holds_the_opening_that_relieves_the_binding_limit():
    """Opening `detour`, or the weak line itself, takes all flow off `weak`."""
    case = {
        "branches": table("""
            branch,from_bus,to_bus,x,limit_mw
            direct,A,B,1,
            also,A,D,1,
            as well,D,B,1,
            detour,A,C,1,
            weak,C,B,1,10
            spur,B,E,1,"""),
        "offers": table("resource,bus,mw,price\nA,A,500,10\nB,B,500,30"),
        "loads": table("load,bus,mw\nL,B,100"),
    }
    study = ftr_assets.switching(case, most=2, contingencies="none")
    assert by(study["switching"], "opened", "saving") == exactly({None: 0, "detour": 1200, "weak": 1200})
    assert study.notes == [
        "Not tried, as opening them would split the grid: spur.",
        "Tried the 2 of 5 candidates that most relieve the binding constraints.",
    ]
    secured = ftr_assets.switching(case, candidates=table("branch\nweak"))
    assert secured["switching"]["unsecured"].to_list() == [0, 1]  # `detour` has become a spur
    assert "less security" in secured.notes[-1]


@pytest.mark.parametrize(("price", "lost"), [(500, 15 * 500), (1500, 10 * 1000 + 5 * 1500)])
def test_a_curtailed_schedule_costs_what_the_dispatch_values_it_at(price, lost, tmp_path):
    """One circuit carries 20 of the 35 MW. The 10 MW above the contract's limit are worth unserved_price."""
    files = {
        "branches": "branch,from_bus,to_bus,x,limit_mw\none,A,B,1,20\ntwo,A,B,1,20",
        "offers": "resource,bus,mw,price\nA,A,500,20\nB,B,500,50",
        "loads": "load,bus,mw\nL,B,100",
        "contracts": "contract,participant,source,sink,mw\nK,Mill,A,B,25",
        "contract_schedules": "contract,mw\nK,35",
        "market.toml": f"[dispatch]\nunserved_price = 1000\n[allocation]\ncurtailment_price = {price}",
    }
    study = ftr_assets.switching(write(tmp_path, files), contingencies="none")
    assert by(study["switching"], "opened", "saving")["one"] == exactly(-5 * (50 - 20) - lost)


def test_dropping_load_is_no_saving_and_groups_open_together():
    case = example_tables("oren-hedman")
    case["offers"] = case["offers"][:1]  # only A supplies
    candidates = table("group,branch\nboth,AB1\nboth,AB2\n,AB1\ncut,AC\ncut,CB")
    study = ftr_assets.switching(case, candidates=candidates, contingencies="none")
    found = {name: rest for name, *rest in study["switching"]["opened", "saving", "overload_mw"].rows()}
    assert set(found) == {None, "both", "AB1"}
    assert "include those penalties" in study.finding
    # Overloads at 2,000: 13 1/3 MW on each circuit as it is, 30 MW on AC, or 32.5 MW on AB2.
    assert found["both"] == exactly([2000 * (80 / 3 - 30), 30])
    assert found["AB1"] == exactly([2000 * (80 / 3 - 32.5), 32.5])

    short = ftr_assets.switching(
        {
            "branches": table("branch,from_bus,to_bus,x,limit_mw\none,A,B,1,60\ntwo,A,B,1,60"),
            "offers": table("resource,bus,mw,price\nA,A,500,10"),
            "loads": table("load,bus,mw,price\nL,B,70,90\nL,B,30,40"),
        },
        contingencies="none",
    )["switching"]
    assert short["cost"].to_list() == exactly([1000, 600, 600])
    assert short["saving"][1] == exactly(400 - 10 * 90 - 30 * 40)
