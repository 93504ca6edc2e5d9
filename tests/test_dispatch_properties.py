"""The dispatch on random grids, against a model that writes out every constraint."""

import random
from datetime import datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from ftr_assets.errors import InfeasibleError
from tests.support import brute, random_cases
from tests.support.build import by, frame, write


def objective(tables, case):
    """Offer cost less load value, plus the price of overloads."""
    served = by(tables["served_load"], "load", "mw")
    value = sum(
        served[load["load"]] * (load.get("price", 10_000) - load.get("slope", 0) * served[load["load"]] / 2)
        for load in case["loads"]
    )
    return tables["hours"]["cost"].item() - value + 2000 * tables["hours"]["overload_mw"].item()


def random_case(seed):
    """Odd seeds have sloped offers. Spurs are left unrated, so that an overload has one meaning."""
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    case |= random_cases.supply_and_demand(rng, case, sloped=seed % 2)
    for row in case["branches"]:
        if "spur" in row["to_bus"]:
            row.update(limit_mw=None, emergency_mw=None, reverse_mw=None)
    return rng, case


def least_cost(case, loads=None, ratings=None):
    return brute.dispatch(brute.Grid(case, ratings), case["offers"], loads or case["loads"])


def hard_limits(tmp_path, case):
    """The case as a folder in which dropping load is always cheaper than an overload."""
    return write(tmp_path, random_cases.frames(case) | {"market.toml": "[dispatch]\noverload_price = 5e6"})


@pytest.mark.parametrize("seed", range(24), indirect=True)
def test_cost_equals_brute_force_and_prices_are_marginal_costs(seed, tmp_path):
    rng, case = random_case(seed)
    tables = ftr_assets.dispatch(hard_limits(tmp_path, case))
    best = least_cost(case)
    assert objective(tables, case) == pytest.approx(best, abs=0.05 if seed % 2 else 1e-4)

    # A valid price lies between the cost of the last MW and the cost of the next.
    bus = rng.choice(random_cases.buses_of(case))
    probe = {"resource": "probe", "bus": bus, "price": 0}
    less, more = (
        brute.dispatch(brute.Grid(case), [*case["offers"], probe | {"mw": mw, "min_mw": mw}], case["loads"])
        for mw in (1, -1)
    )
    assert best - less - 0.1 <= by(tables["prices"], "node", "lmp")[bus] <= more - best + 0.1


@pytest.mark.parametrize("seed", range(100, 116), indirect=True)
def test_results_follow_from_the_inputs_and_not_from_names_or_order(seed):
    _, case = random_case(seed)
    first = ftr_assets.dispatch(random_cases.frames(case))

    # Renaming reverses the order of the solver's columns, which shuffling alone would not.
    renamed = case | {
        "offers": [row | {"resource": f"{99 - index}"} for index, row in enumerate(case["offers"])]
    }
    second = ftr_assets.dispatch(random_cases.frames(renamed, shuffle=seed))
    for name in ("prices", "binding_constraints", "served_load", "link_flows"):
        assert_frame_equal(first[name], second[name], abs_tol=1e-6, rel_tol=0)
    output = by(second["dispatch"], "resource", "mw")
    expected = {row["resource"]: output[f"{99 - index}"] for index, row in enumerate(case["offers"])}
    assert by(first["dispatch"], "resource", "mw") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(204, 212), indirect=True)
def test_an_hour_is_the_same_alone_as_among_others(seed, monkeypatch):
    if seed >= 208:  # so many batches that two models share them
        monkeypatch.setattr("ftr_assets.clearing.batches._MOST_HOURS_AT_ONCE", 2)
    rng, case = random_case(seed)
    case["loads"] = [row | {"profile": "p"} for row in case["loads"]]
    profiles = frame(
        [
            {
                "time": f"2020-01-{1 + hour // 24:02d}T{hour % 24:02d}:00",
                "p": rng.choice([0.5, 1, 1.5, rng.random() + 0.2]),
            }
            for hour in range(40)
        ]
    )
    outage = {
        "branch": rng.choice(case["branches"])["branch"],
        "start": "2020-01-01T10:00",
        "end": "2020-01-02T04:00",
    }
    inputs = random_cases.frames(case | {"outages": [outage]})
    together = ftr_assets.dispatch(inputs | {"profiles": profiles})
    for hour in rng.sample(range(40), 4):
        alone = ftr_assets.dispatch(inputs | {"profiles": profiles[hour]})
        for name in ("prices", "dispatch", "binding_constraints"):
            same_hour = together[name].filter(pl.col("hour_start") == alone["hours"]["hour_start"][0])
            assert_frame_equal(alone[name], same_hour, abs_tol=1e-6, rel_tol=0)


@pytest.mark.parametrize("seed", range(300, 316), indirect=True)
def test_outages_deratings_and_islands_equal_brute_force(seed, tmp_path):
    rng, case = random_case(seed)
    case["offers"] = [row | {"min_mw": None} for row in case["offers"]]
    ratings = {row["branch"]: rng.choice([0, 0, 0, 0.7]) for row in rng.sample(case["branches"], 3)}
    case["outages"] = [
        {"branch": name, "start": "2020-01-01T00:00", "end": "2020-01-01T01:00", "factor": share}
        for name, share in ratings.items()
    ]
    tables = ftr_assets.dispatch(hard_limits(tmp_path, case))
    assert objective(tables, case) == pytest.approx(
        least_cost(case, ratings=ratings), abs=0.05 if seed % 2 else 1e-4
    )
    binding, hour = tables["binding_constraints"], tables["hours"].row(0, named=True)
    assert (binding["shadow_price"] * binding["market_flow_mw"]).sum() + hour["island_rent"] == pytest.approx(
        hour["rent"], abs=1e-3
    )


def test_a_failed_hour_among_a_thousand_is_named():
    start = datetime(2020, 1, 1)
    hours = [{"time": f"{start + timedelta(hours=n):%Y-%m-%dT%H:%M}", "p": 1.0} for n in range(1100)]
    hours[400]["p"] = 0.1  # 16 days and 16 hours in
    case = {
        "branches": frame([{"branch": "AB", "from_bus": "A", "to_bus": "B", "x": 0.1, "limit_mw": 200}]),
        "offers": frame([{"resource": "G", "bus": "A", "mw": 150, "min_mw": 50, "price": 20}]),
        "loads": frame([{"load": "L", "bus": "B", "mw": 100, "profile": "p"}]),
        "profiles": frame(hours),
    }
    with pytest.raises(InfeasibleError, match="2020-01-17T16:00Z: minimum outputs exceed the load"):
        ftr_assets.dispatch(case)
