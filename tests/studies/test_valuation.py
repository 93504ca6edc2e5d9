"""The valuation, against Deng, Oren and Meliopoulos, figures worked by hand, and a market's own run."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from ftr_assets import InputError
from tests.ac.markets import meshed_case
from tests.settlement.markets import random_market, values, write_rows
from tests.studies.examples import DENG_STATES, example, example_tables
from tests.support.build import by, exactly, run_steps, table, write
from tests.support.random_cases import frames


@pytest.mark.parametrize(
    ("name", "lmps", "mw", "rent"),
    [
        (
            "deng-6bus",
            (25.4024, 25.6892, 27.2584, 48.5964, 49.7466, 49.1678),
            (308.048, 213.784, 204.832, 243.856, 252.534, 308.322),
            7841.54,
        ),
        (
            "deng-auction-2",
            (24.3194, 25.5322, 28.4984, 46.7778, 53.9228, 50.8360),
            (286.389, 210.644, 180.032, 185.412, 210.772, 291.640),
            10646.56,
        ),
    ],
)
def test_deng_6bus(tmp_path, name, lmps, mw, rent):
    study = ftr_assets.valuation(example(tmp_path, name))
    nodes, totals = study["node_values"], study["scenario_totals"]
    assert tuple(nodes["lmp"]) == pytest.approx(lmps, abs=1e-4)
    assert tuple(nodes["generation_mw"] + nodes["load_mw"]) == pytest.approx(mw, abs=1e-3)
    assert totals["probability"].dot(totals["rent"]) == pytest.approx(rent, abs=0.01)
    paths = study["path_values"].filter(kind="obligation")
    gaps = [lmps[int(sink) - 1] - lmps[int(source) - 1] for source, sink in paths["source", "sink"].rows()]
    assert len(gaps) == 30
    assert paths["mean"].to_list() == pytest.approx(gaps, abs=2e-4)

    for level, out, *figures in map(str.split, DENG_STATES.splitlines()[: totals.height]):
        scenario = "no outage" if out == "-" else f"{out} out"
        if name != "deng-6bus":
            scenario = {"1": "base", "1.25": "high", "0.75": "low"}[level] + f" load with {scenario}"
        figures, found = list(map(float, figures)), study["scenario_prices"].filter(scenario=scenario)
        assert found["lmp"].to_list() == pytest.approx(figures[:6], abs=1e-4)
        assert by(totals, "scenario", "rent")[scenario] == pytest.approx(figures[6], abs=0.01)
        assert (found["generation_mw"] + found["load_mw"]).to_list() == pytest.approx(figures[7:], abs=1e-3)


def test_spread_and_worst_cases_of_paths_rights_and_portfolios():
    """In Oren's case A to B pays 50 throughout, and C to B pays 25, 25 and 0. Light load is uncongested."""
    scenarios = table("""
        scenario,probability,branch,load_scale
        all in,0.7,,
        one out,0.26,AB2,
        both out,0.04,AB1,
        both out,,AB2,
        light,0,,0.1""")
    holdings = table("""
        id,participant,kind,source,sink,mw
        a,P,obligation,A,B,60
        b,P,obligation,B,C,10
        c,Q,option,B,C,10""")
    study = ftr_assets.valuation(
        example_tables("oren-hedman"), scenarios=scenarios, holdings=holdings, contingencies="none"
    )
    statistics = ("mean", "std", "tail_mean", "worst", "best")
    path = study["path_values"].filter(source="C", sink="B", kind="obligation")
    assert path[statistics].row(0) == exactly((24, 24**0.5, 5, 0, 25))
    assert path["worst_scenario"].item() == "both out"
    assert by(study["right_values"], "right_id", "mean_per_mwh") == exactly({"a": 50, "b": -24, "c": 0})
    portfolio = study["portfolio_values"].filter(participant="P")
    assert portfolio[statistics].row(0) == exactly((2760, 10 * 24**0.5, 2750, 0, 3000))
    assert portfolio["worst_scenario"].item() == "light"  # a stress test with no probability
    surplus = {"all in": 1000, "one out": -250, "both out": 2000, "light": 0}
    assert by(study["scenario_totals"], "scenario", "surplus") == exactly(surplus)
    assert "probability 0.26" in study.finding


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_every_kind_of_right_is_worth_what_a_run_would_owe_it(tmp_path, seed):
    """With hubs, links, classes, deratings and awarded rights. Planned outages keep their dates."""
    case = random_market(seed)
    case["outages"] = [row | {"planned": True} for row in case["outages"]]
    classes = {row["id"]: ("all", "peak", "offpeak")[int(row["id"][1:]) % 3] for row in case["holdings"]}
    case["holdings"] = [row | {"tou": classes[row["id"]]} for row in case["holdings"]]
    write_rows(tmp_path, case)
    write(tmp_path, {"market.toml": 'calendar = "isone"\n' + (tmp_path / "market.toml").read_text()})
    as_it_is = table("scenario\nas it is")
    before = ftr_assets.valuation(tmp_path, scenarios=as_it_is)
    run_steps(tmp_path)
    owed = values(tmp_path, "SELECT right_id, target FROM settlements")
    assert any(owed.values())
    after = ftr_assets.valuation(tmp_path, scenarios=as_it_is)
    assert "The rights are those that the market's run has awarded." in after.notes
    for study in (before, after):
        assert by(study["right_values"], "right_id", "mean") == pytest.approx(owed, abs=0.011)


def hourly_market(folder):
    """Bus B's price is 100 when the load passes 75 MW, and else 50."""
    hours = [(month, day, hour) for month in (4, 6) for day in range(1, 31) for hour in range(24)]
    rows = [
        f"2021-{m:02}-{d:02}T{h:02}:00,{(1 if h >= 16 and m == 6 else 0.5) + d / 1000}" for m, d, h in hours
    ]
    return write(
        folder,
        {
            "branches": "branch,from_bus,to_bus,x,limit_mw\nAB,A,B,1,75",
            "offers": "resource,bus,mw,price\nA,A,500,50\nB,B,500,100",
            "loads": "load,bus,mw,profile\nL,B,100,p",
            "profiles": "\n".join(["time,p", *rows]),
            "holdings": "id,participant,source,sink,mw,first_month\njune,P,A,B,2,2021-06",
        },
    )


def test_periods_and_samples_of_a_dated_case(tmp_path):
    case, one = hourly_market(tmp_path), table("scenario\nbase")

    def value(**options):
        study = ftr_assets.valuation(case, scenarios=one, paths=[("A", "B")], **options)
        is_sample = any("sample" in note for note in study.notes)
        return (
            round(study["path_values"]["mean"][0], 6),
            round(study["right_values"]["mean"].sum()),
            is_sample,
        )

    assert value() == (exactly(50 / 6), 2 * 50 * 240, False)  # 90 distinct hours stand for all
    assert value(sample=48) == (exactly(50 / 6), 2 * 50 * 240, True)
    assert value(period="2021-04") == (0, 0, False)
    assert value(period="2021-06-03T17:00") == (50, 100, False)
    assert value(period="2021-06-03 15..2021-06-03") == (exactly(50 * 8 / 9), 800, False)
    for period, cause in (("2021-05", "has none of the case's hours"), ("June", "is not written like")):
        with pytest.raises(InputError, match=cause):
            value(period=period)


def test_default_scenarios_come_from_the_case_and_can_be_read_back(tmp_path):
    outages = "branch,start,end,factor\nAB,2021-04-01T00:00,2021-04-16T00:00,0.3"
    study = ftr_assets.valuation(write(hourly_market(tmp_path), {"outages": outages}))
    assert study["scenarios"]["scenario", "probability", "factor"].rows() == [
        ("no outage", 0.75, None),
        ("AB at 30%", 0.25, 0.3),
    ]
    assert study["path_values"]["mean"][0] == exactly(0.75 * 50 / 6 + 0.25 * 50)

    case = example_tables("oneill-settlement")
    made_up = ftr_assets.valuation(case, contingencies="none")
    assert made_up["scenarios"].height == 4 * 3
    assert "made-up" in made_up.notes[0]
    again = ftr_assets.valuation(case, scenarios=made_up["scenarios"], contingencies="none")
    assert_frame_equal(*(each["path_values"].drop("worst_scenario") for each in (made_up, again)))


def test_a_scenario_may_split_the_grid_and_options_are_exercised_by_the_hour():
    case = {
        "branches": table("branch,from_bus,to_bus,x,limit_mw\nAB,A,B,1,10"),
        "hubs": table("hub,bus,weight\nH,A,1\nH,B,3"),
        "offers": table(
            "resource,bus,mw,price,profile\nA,A,99,20,a\nB,B,99,20,b\ndearA,A,99,60,\ndearB,B,99,40,"
        ),
        "loads": table("load,bus,mw\nLA,A,30\nLB,B,30"),
        "profiles": table("time,a,b\n2021-01-01T00:00,1,0\n2021-01-01T01:00,0,1"),
    }
    study = ftr_assets.valuation(case, scenarios=table("scenario,branch\nsplit,AB"), paths=[("A", "H")])
    gaps = 0.75 * np.array([20, -40])
    assert by(study["path_values"], "kind", "mean") == exactly(
        {"obligation": gaps.mean(), "option": gaps.clip(0).mean()}
    )


def test_all_faults_are_listed_at_once():
    scenarios = table("""
        scenario,probability,branch,factor,load_scale
        a,0.5,AB3,,
        b,0.3,,0.5,1.1
        b,,AC,,1.2""")
    with pytest.raises(InputError) as raised:
        ftr_assets.valuation(example_tables("oren-hedman"), scenarios=scenarios, paths=[("A", "D")], sample=0)
    for cause in (
        "branch 'AB3' is not a branch",
        "a factor needs a branch",
        "load_scale is '1.2', but '1.1'",
        "the probabilities sum to 0.8, not to 1",
        "'D' is not a bus or a hub",
        "0 is not a positive number of hours",
    ):
        assert cause in str(raised.value)


def test_on_the_ac_model_a_contingent_right_with_one_path_is_worth_that_paths_obligation():
    held = table(
        "id,participant,kind,source,sink,mw\na,P,obligation,A,D,10\nb,P,contingent_obligation,A,D,10"
    )
    given = {"holdings": held, "contingencies": "none", "network": "ac"}
    study = ftr_assets.valuation(frames(meshed_case(0)), scenarios=table("scenario\nas it is"), **given)
    obligation, contingent = study["right_values"]["mean"]
    assert obligation > 1
    assert contingent == exactly(obligation)


def test_a_failed_dispatch_names_its_scenario():
    case = example_tables("oren-hedman")
    case["offers"] = case["offers"].with_columns(min_mw=pl.lit(20))
    with pytest.raises(ftr_assets.SolveError, match=r"scenario 'night': .* minimum outputs exceed the load"):
        ftr_assets.valuation(case, scenarios=table("scenario,load_scale\nday,1\nnight,0.1"))


@pytest.mark.parametrize(("sold_mw", "surplus"), [(100, 28.6), (90, -170)])
def test_with_losses_the_loss_account_helps_to_pay_energy_rights(sold_mw, surplus):
    """The line delivers 99 MW at a shadow price of 0.98 x 50 - 1.02 x 20, and the market collects 2,930."""
    case = {
        "branches": table("branch,from_bus,to_bus,x,r,limit_mw\nL,A,B,1,0.02,100"),
        "offers": table("resource,bus,mw,price\nA,A,200,20\nB,B,200,50"),
        "loads": table("load,bus,mw\nL,B,150"),
    }
    held = table(f"id,participant,kind,source,sink,mw\na,P,energy,A,,{sold_mw}\nb,Q,energy,,B,98")
    given = {"holdings": held, "contingencies": "none", "network": "dc-losses"}
    valued = ftr_assets.valuation(case, scenarios=table("scenario\nas it is"), **given)["scenario_totals"]
    for totals in (valued, ftr_assets.switching(case, **given)["switching"]):
        assert totals["rent", "target", "surplus"].row(0) == pytest.approx(
            (99 * 28.6, 98 * 50 - sold_mw * 20, surplus), abs=1e-4
        )
