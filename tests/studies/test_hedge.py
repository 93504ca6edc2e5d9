"""The flowgate portfolio of a path, against Oren and against brute force."""

import pytest

import ftr_assets
from tests.studies.examples import example, example_tables
from tests.support import brute, random_cases
from tests.support.build import by, exactly, table
from tests.test_dispatch_properties import random_case

BASE = table("scenario\nas built")


@pytest.mark.parametrize(
    ("source", "mw", "legs", "value"),
    [
        ("1", 150, (50, 100, 50), 1500),
        ("1", 400, (400 / 3, 800 / 3, 400 / 3), 4000),
        ("2", 100, (-100 / 3, 100 / 3, 200 / 3), -500),
    ],
)
def test_oren_3bus(tmp_path, source, mw, legs, value):
    study = ftr_assets.hedge(example(tmp_path, "oren-3bus"), (source, "3"), mw=mw, scenarios=BASE)
    forward = study["hedge_portfolio"].filter(direction="forward")
    assert by(forward, "element", "leg_mw") == exactly(dict(zip(("1-2", "1-3", "2-3"), legs, strict=True)))
    assert study["hedge_results"]["charge", "path_payout", "flowgate_payout"].row(0) == exactly((value,) * 3)
    # Without its short leg on 1-2, priced at 20, the portfolio is a flowgate option.
    assert study["hedge_results"]["long_legs_payout"].item() == exactly(value - 20 * min(0, legs[0]))


def test_oren_hedman_when_the_circuits_go_out(tmp_path):
    """The legs stay at 20 MW, while the path's flow on the priced flowgate rises to 30 MW and to 60."""
    case, scenarios = example(tmp_path, "oren-hedman"), table("scenario,branch\n0,\n1,AB2\n2,AB1\n2,AB2")
    study = ftr_assets.hedge(case, mw=60, scenarios=scenarios)
    assert study.finding.startswith("60 MW from A to B")
    results = study["hedge_results"]
    assert results["charge"].to_list() == exactly([3000] * 3)
    assert results["flowgate_payout"].to_list() == exactly([3000, 20 * 100, 20 * 50])
    assert results["path_payout"].to_list() == exactly([3000, 3000 * 2500 / 3750, 3000])
    assert results["largest_gap_mw"].to_list() == exactly([0, 10, 40])


@pytest.mark.parametrize("seed", [2, 6, 8])
def test_on_the_grid_as_built_the_portfolio_pays_what_the_path_does(seed):
    _, case = random_case(seed)
    frames = random_cases.frames(case)
    study = ftr_assets.hedge(frames, ("b0", "hub"), mw=7, scenarios=BASE)
    grid, portfolio = brute.Grid(case), study["hedge_portfolio"]
    uses = {each.key: grid.use([{"source": "b0", "sink": "hub"}], each) for each in grid.limits}
    weights = {row[:3]: row[3] for row in portfolio["element", "direction", "contingency", "weight"].rows()}
    assert weights == exactly({key: uses[key] for key in weights})
    assert {key for key, use in uses.items() if key[2] is None and abs(use) > 1e-9} <= set(weights)

    charge = study["hedge_results"]["charge"].item()
    assert charge
    assert study["hedge_results"]["flowgate_payout"].item() == exactly(charge)
    as_held = ftr_assets.valuation(frames, scenarios=BASE, holdings=portfolio, paths=[("b0", "hub")])
    assert as_held["right_values"]["mean"].item() == exactly(charge)


def test_a_grid_without_offers_gives_flows_only_and_islands_are_refused():
    case = {"branches": example_tables("oren-hedman")["branches"]}
    results = ftr_assets.hedge(case, ("A", "B"), mw=60)["hedge_results"]
    gaps = {"no outage": 0, "AB1 out": 10, "AB2 out": 10, "AC out": 20, "CB out": 20}
    assert by(results, "scenario", "largest_gap_mw") == exactly(gaps)
    assert results["charge"].null_count() == 5
    with pytest.raises(ftr_assets.InputError, match="path: name a source and a sink"):
        ftr_assets.hedge(case)
    with pytest.raises(ftr_assets.InputError, match="different islands"):
        ftr_assets.hedge(case | {"links": table("link,from_bus,to_bus,limit_mw\ndc,A,D,5")}, ("A", "D"))
