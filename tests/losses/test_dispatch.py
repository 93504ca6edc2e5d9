"""The dispatch with losses, against sums by hand and a nonlinear program that shares no code with it."""

from collections import Counter

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from tests.losses import oracle
from tests.losses.markets import LOSSES, line, one_hour
from tests.support import brute, random_cases
from tests.support.build import by, exactly, frame, ftr, write
from tests.support.random_cases import seeds

HARD_LIMITS = "overload_price = 5e6\n"


def dispatched(folder, case, settings=""):
    return ftr_assets.dispatch(write(folder, random_cases.frames(case) | {"market.toml": LOSSES + settings}))


def parts(tables, node):
    return tables["prices"].filter(node=node).select("lmp", "energy", "loss", "congestion").row(0)


def injections(tables, case):
    """By bus, with what the links bring."""
    net = Counter()
    for name, sign in (("dispatch", 1), ("served_load", -1)):
        for bus, mw in tables[name].select("bus", "mw").rows():
            net[bus] += sign * mw
    flow_mw = by(tables["link_flows"], "link", "mw")
    for link in case.get("links", []):
        net[link["from_bus"]] -= flow_mw[link["link"]]
        net[link["to_bus"]] += flow_mw[link["link"]]
    return net


def assert_same(one, other, names=("prices", "dispatch", "served_load", "binding_constraints", "link_flows")):
    for name in names:
        assert_frame_equal(one[name], other[name], abs_tol=1e-6, rel_tol=0)


def test_a_free_line_has_a_loss_price_and_no_congestion(tmp_path):
    """A flow of 100 takes 102.5 and brings 97.5, and one more MW takes 1.05 and brings 0.95."""
    tables = ftr_assets.dispatch(write(tmp_path, one_hour(line(load_mw=97.5))))
    lmp = 20 * 1.05 / 0.95
    assert by(tables["dispatch"], "resource", "mw") == exactly({"GA": 102.5, "GB": 0})
    assert parts(tables, "B") == exactly((lmp, 20, lmp - 20, 0))
    assert tables["hours"]["rent"].item() == 0
    assert tables["hourly_losses"].select("loss_mw", "surplus").row(0) == exactly((5, lmp * 97.5 - 2050))


@pytest.mark.parametrize(
    ("reference", "at_a", "at_b", "rent"),
    [("A", (20, 20, 0, 0), (50, 20, 7, 23), 23 * 190), ("B", (20, 50, -7, -23), (50, 50, 0, 0), 23 * 210)],
)
def test_a_full_line_splits_the_price_in_three(tmp_path, reference, at_a, at_b, rent):
    """One more MW of limit is worth 0.9 x 50 - 1.1 x 20 = 23."""
    tables = ftr_assets.dispatch(write(tmp_path, one_hour(line(reference=reference))))
    assert by(tables["dispatch"], "resource", "mw") == exactly({"GA": 210, "GB": 110})
    assert tables["binding_constraints"].select("flow_mw", "shadow_price").rows() == [exactly((200, 23))]
    assert (parts(tables, "A"), parts(tables, "B")) == (exactly(at_a), exactly(at_b))
    assert tables["hours"]["rent"].item() == exactly(rent)
    assert tables["hourly_losses"]["surplus"].item() == exactly(50 * 190 - 20 * 210 - rent)


def test_two_offers_share_the_margin_through_losses(tmp_path):
    """19 at A is worth 21 at B where a MW takes 1.05 and brings 0.95."""
    tables = ftr_assets.dispatch(write(tmp_path, one_hour(line(prices=(19, 21)))))
    assert by(tables["dispatch"], "resource", "mw") == exactly({"GA": 102.5, "GB": 202.5})
    assert by(tables["prices"], "node", "lmp") == exactly({"A": 19, "B": 21})


def test_a_line_that_is_just_full_gets_the_least_shadow_price(tmp_path):
    """Any price at B from that of the last MW, over the line, up to 50 would be valid."""
    tables = ftr_assets.dispatch(write(tmp_path, one_hour(line(load_mw=190))))
    assert by(tables["prices"], "node", "lmp") == exactly({"A": 20, "B": 20 * 1.1 / 0.9})
    assert tables["hours"]["price_tie"].item()


def test_a_negative_price_burns_no_power(tmp_path):
    """A relaxation would run all 1,000 MW at A and call the rest losses."""
    folder = write(tmp_path, one_hour(line(load_mw=97.5, prices=(-30, 50))))
    tables = ftr_assets.dispatch(folder)
    assert by(tables["dispatch"], "resource", "mw") == exactly({"GA": 102.5, "GB": 0})
    assert by(tables["prices"], "node", "lmp") == exactly({"A": -30, "B": -30 * 1.05 / 0.95})
    assert tables["hourly_losses"]["local_optimum"].item()
    ran = ftr("dispatch", folder)
    assert "local optimum" in ran.out + ran.err


def test_a_minimum_output_above_the_load_may_fit_with_the_losses(tmp_path):
    files = one_hour(line(load_mw=97.5))
    fits, too_much = (f"resource,bus,mw,price,min_mw\nGA,A,1000,20,{mw}\n" for mw in (100, 104))
    assert ftr_assets.dispatch(write(tmp_path, files | {"offers": fits}))["dispatch"]["mw"].item() == 102.5
    ran = ftr("dispatch", write(tmp_path, files | {"offers": too_much}))
    assert ran.status == 1
    assert "minimum outputs exceed the load" in ran.err


@pytest.mark.parametrize(("load_mw", "reference"), [(1500, "A"), (5000, "B")])
def test_load_beyond_what_a_line_can_bring_is_dropped(tmp_path, load_mw, reference):
    """It sends until the last MW, which takes 1 + f / 2,000 and brings 1 - f / 2,000, is worth its cost."""
    files = one_hour(line(load_mw, reference=reference)) | {
        "branches": "branch,from_bus,to_bus,x,r,limit_mw\nAB,A,B,0.1,0.05,\n",
        "offers": "resource,bus,mw,price\nGA,A,9000,20\n",
    }
    flow_mw = 2000 * (10_000 - 20) / (10_000 + 20)
    hour = ftr_assets.dispatch(write(tmp_path, files))["hours"]
    assert hour["unserved_mw"].item() == exactly(load_mw - flow_mw + flow_mw**2 / 4000)


def test_an_hour_that_does_not_converge_is_an_error_that_names_it(tmp_path, monkeypatch):
    """Only the second hour has load, and so needs any step."""
    monkeypatch.setattr("ftr_assets.clearing.losses.newton._MOST_STEPS", 1)
    files = one_hour(line()) | {
        "loads": "load,bus,mw,profile\nL,B,150,p\n",
        "profiles": "time,p\n2021-02-01T00:00,0\n2021-02-01T01:00,1\n",
    }
    ran = ftr("dispatch", write(tmp_path, files), "--out", tmp_path / "out")
    assert ran.status == 1
    assert "2021-02-01T01:00Z: the dispatch with losses does not converge" in ran.err
    assert not (tmp_path / "out" / "prices.csv").exists()


@pytest.mark.parametrize("seed", seeds(0, 4, 8), indirect=True)
def test_cost_is_least_and_prices_are_marginal_costs_in_three_parts(seed, tmp_path):
    rng, case = oracle.lossy_case(seed, lowest_price=5)
    tables = dispatched(tmp_path, case, HARD_LIMITS)
    best = oracle.least_cost(case)
    found = oracle.cost_less_value(tables, case)
    if tables["hourly_losses"]["local_optimum"].item():
        assert found <= best + 1e-3
    else:
        assert found == pytest.approx(best, abs=1e-3)
    assert tables["hourly_losses"]["loss_mw"].item() == exactly(
        oracle.physical_losses(case, injections(tables, case))
    )

    bus, step_mw = rng.choice(random_cases.buses_of(case)), 0.01
    less, more = (oracle.least_cost(case, extra_mw={bus: mw}) for mw in (-step_mw, step_mw))
    last, next_ = sorted([(best - less) / step_mw, (more - best) / step_mw])
    assert last - 0.01 <= by(tables["prices"], "node", "lmp")[bus] <= next_ + 0.01

    limits = {limit.key: limit.by_bus for limit in brute.Grid(case).limits}
    priced = tables["binding_constraints"].select("element", "direction", "contingency", "shadow_price")
    congestion = by(tables["prices"], "node", "congestion")
    due = sum(
        price * (limits[tuple(key)]["b0"] - limits[tuple(key)][bus])
        for *key, price in priced.filter(pl.col("element") != "dc").rows()
    )
    assert congestion[bus] - congestion["b0"] == exactly(due)


@pytest.mark.parametrize("seed", seeds(40, 2, 4), indirect=True)
def test_negative_prices_lose_only_what_the_flows_do(seed, tmp_path):
    _, case = oracle.lossy_case(seed, lowest_price=-70)
    tables = dispatched(tmp_path, case)
    assert tables["prices"]["lmp"].min() < 0
    assert tables["hourly_losses"]["loss_mw"].item() == exactly(
        oracle.physical_losses(case, injections(tables, case))
    )


@pytest.mark.parametrize("seed", seeds(100, 1, 1), indirect=True)
def test_without_resistance_the_results_are_the_lossless_ones(seed):
    case = random_cases.frames(oracle.lossy_case(seed, resistances=[0])[1])
    lossless, lossy = (ftr_assets.dispatch(case, network=name) for name in ("dc", "dc-losses"))
    assert lossy.keys() == lossless.keys()
    for name, rows in lossless.items():
        assert_frame_equal(lossy[name], rows, check_exact=True)


@pytest.mark.parametrize("seed", seeds(120, 1, 3), indirect=True)
def test_resistance_on_an_idle_spur_changes_nothing(seed):
    """This takes the whole way of the model with losses, and so tests its rules for ties."""
    _, case = oracle.lossy_case(seed, resistances=[0])
    case["branches"].append({"branch": "idle", "from_bus": "b1", "to_bus": "end", "x": 0.1, "r": 0.05})
    frames = random_cases.frames(case)
    assert_same(*(ftr_assets.dispatch(frames, network=name) for name in ("dc", "dc-losses")))


@pytest.mark.parametrize("seed", seeds(200, 2, 4), indirect=True)
def test_the_reference_bus_changes_no_lmp_and_no_difference_in_congestion(seed, tmp_path):
    _, case = oracle.lossy_case(seed, lowest_price=-15 * (seed % 3 == 0))
    one, other = (
        dispatched(tmp_path / bus, case, f'[grid]\nreference_bus = "{bus}"\n') for bus in ("b0", "b3")
    )
    assert_same(one, other, ("dispatch", "served_load", "link_flows"))
    for tables, bus in ((one, "b0"), (other, "b3")):
        assert parts(tables, bus)[2:] == (0, 0)
        tables["prices"] = tables["prices"].select("lmp", pl.col("congestion") - pl.col("congestion").first())
        tables["binding_constraints"] = tables["binding_constraints"].drop("market_flow_mw")
    assert_same(one, other, ("prices", "binding_constraints"))


@pytest.mark.parametrize("seed", seeds(300, 3, 5), indirect=True)
def test_outages_islands_and_shifters_reach_the_least_cost(seed, tmp_path):
    rng, case = oracle.lossy_case(seed, lowest_price=5)
    case["offers"] = [row | {"min_mw": None} for row in case["offers"]]
    case["branches"][1]["shift_deg"] = None
    if seed % 3:
        case["branches"][2] |= {"min_shift_deg": -2, "max_shift_deg": 2}
    ratings = {row["branch"]: rng.choice([0, 0, 0, 0.7]) for row in rng.sample(case["branches"], 3)}
    case["outages"] = [
        {"branch": name, "start": "2020-01-01T00:00", "end": "2020-01-01T01:00", "factor": share}
        for name, share in ratings.items()
    ]
    tables = dispatched(tmp_path, case, HARD_LIMITS)
    assert oracle.cost_less_value(tables, case) == pytest.approx(oracle.least_cost(case, ratings), abs=1e-3)
    binding, hour = tables["binding_constraints"], tables["hours"].row(0, named=True)
    assert (binding["shadow_price"] * binding["market_flow_mw"]).sum() + hour["island_rent"] == pytest.approx(
        hour["rent"], abs=1e-3
    )


@pytest.mark.parametrize("seed", seeds(400, 1, 3), indirect=True)
def test_an_hour_is_the_same_alone_and_under_other_names(seed):
    rng, case = oracle.lossy_case(seed, lowest_price=-15 * (seed % 3 == 0))
    case["loads"] = [row | {"profile": "p"} for row in case["loads"]]
    profiles = frame(
        [
            {"time": f"2020-01-01T{hour:02}:00", "p": rng.choice([0.5, 1, 1.5, rng.random() + 0.2])}
            for hour in range(24)
        ]
    )
    together = ftr_assets.dispatch(random_cases.frames(case) | {"profiles": profiles}, network="dc-losses")
    names = {row["resource"]: f"{99 - index}" for index, row in enumerate(case["offers"])}
    renamed = case | {"offers": [row | {"resource": names[row["resource"]]} for row in case["offers"]]}
    together["dispatch"] = (
        together["dispatch"].with_columns(pl.col("resource").replace(names)).sort("resource")
    )
    for hour in rng.sample(range(24), 2):
        alone = ftr_assets.dispatch(
            random_cases.frames(renamed, shuffle=seed) | {"profiles": profiles[hour]}, network="dc-losses"
        )
        start = alone["hours"]["hour_start"][0]
        alone["dispatch"] = alone["dispatch"].sort("resource")
        assert_same(alone, {name: rows.filter(hour_start=start) for name, rows in together.items()})
