"""The rules of the AC dispatch, on grids small enough to solve by hand.

Over a lossless line of reactance x from a bus at 1 per unit, a load of unity power factor at the angle d
has the voltage cos d and takes sin d cos d / x. The sending end carries sin d / x of apparent power.
"""

import math

import polars as pl
import pytest

import ftr_assets
from ftr_assets import SolveError
from ftr_assets.clearing.ac import nlp
from tests.ac.markets import lmps, solved, two_buses, with_dear_unit
from tests.support.build import by, ftr, write
from tests.support.random_cases import frames

HELD = {"min_voltage_pu": 1.0, "max_voltage_pu": 1.0, "setpoint_pu": 1.0}


def close(expected):
    return pytest.approx(expected, abs=1e-4)


def output(tables):
    return by(tables["dispatch"], "resource", "mw")


def mw_at(voltage, x=0.1):
    return 100 * voltage * math.sqrt(1 - voltage**2) / x


def test_a_rating_limits_mva_at_the_fuller_end():
    tables = solved(with_dear_unit(two_buses(line={"limit_mw": 80})))
    assert output(tables)["cheap"] == close(80 * math.sqrt(1 - 0.08**2))
    assert lmps(tables) == close({"A": 10, "B": 50})
    [row] = tables["binding_constraints"].select("direction", "flow_mw", "shadow_price").rows()
    assert row == ("forward", close(80), close(40 * (1 - 2 * 0.08**2) / math.sqrt(1 - 0.08**2)))


def test_a_smaller_reverse_rating_limits_mw_in_its_direction():
    line = {"from_bus": "B", "to_bus": "A", "limit_mw": 200, "reverse_mw": 60}
    tables = solved(with_dear_unit(two_buses(line=line)))
    assert output(tables)["cheap"] == close(60)
    assert tables["binding_constraints"].select("direction", "shadow_price").rows() == [
        ("reverse", close(40))
    ]


def test_a_voltage_limit_is_congestion():
    tables = solved(with_dear_unit(two_buses(far={"min_voltage_pu": 0.98}, load={"mw": 300})))
    assert output(tables)["cheap"] == close(mw_at(0.98))
    assert by(tables["prices"], "node", "congestion") == close({"A": 0, "B": 40})
    [limit] = tables["binding_ac_limits"].filter(element="B").select("kind", "value", "shadow_price").rows()
    assert limit == (
        "min_voltage",
        0.98,
        pytest.approx(40 * (mw_at(0.98 - 1e-6) - mw_at(0.98 + 1e-6)) / 2e-6),
    )


def test_an_angle_limit_holds():
    tables = solved(with_dear_unit(two_buses(line={"max_angle_deg": 3}, far=HELD)))
    assert output(tables)["cheap"] == close(1000 * math.sin(math.radians(3)))
    [limit] = tables["binding_ac_limits"].filter(element="AB").select("kind", "shadow_price").rows()
    assert limit == ("max_angle", close(40 * math.radians(1000) * math.cos(math.radians(3))))


def test_load_that_the_voltage_cannot_bear_is_dropped():
    tables = solved(two_buses(load={"mw": 900}))
    assert tables["hours"].select("unserved_mw", "overload_mw").row(0) == close((900 - mw_at(0.9), 0))
    assert lmps(tables) == close({"A": 10, "B": 10_000})


def test_a_rating_gives_way_at_the_overload_price():
    tables = solved(two_buses(line={"limit_mw": 80}))
    assert tables["hours"]["overload_mw"][0] == close(1000 * math.sin(math.asin(0.2) / 2) - 80)
    assert tables["binding_constraints"]["shadow_price"].to_list() == close([2000])


def test_a_reactive_shortage_is_reported_as_an_overload(tmp_path):
    # The capacitor gives 50 MVAr at 1 per unit, and the line can take none of it between equal voltages.
    case = two_buses(far={"min_voltage_pu": 1.0, "max_voltage_pu": 1.0, "shunt_mvar": 50}, load={"mw": 0.001})
    ran = ftr("dispatch", write(tmp_path, frames(case)), "--network", "ac", "--out", tmp_path / "out")
    assert "reactive_shortage" in ran.out
    assert pl.read_csv(tmp_path / "out/hours.csv")["overload_mw"][0] == close(50)
    assert pl.read_csv(tmp_path / "out/voltages.csv")["shortage_mvar"].to_list() == close([0, -50])


def test_a_tap_moves_to_the_end_of_its_range_to_hold_the_voltage():
    line = {"min_tap": 0.96, "max_tap": 1.05}
    tables = solved(with_dear_unit(two_buses(line=line, far={"min_voltage_pu": 0.98}, load={"mw": 500})))
    assert tables["control_settings"].select("branch", "tap").rows() == [("AB", close(0.96))]
    assert output(tables)["cheap"] == close(mw_at(0.98 * 0.96) / 0.96**2)


def test_a_switched_shunt_moves_within_its_range():
    far = {"min_voltage_pu": 1.0, "min_shunt_mvar": 0, "max_shunt_mvar": 20}
    tables = solved(with_dear_unit(two_buses(far=far, load={"mw": 500})))
    assert by(tables["voltages"], "bus", "shunt_mvar") == close({"A": 0, "B": 20})
    assert output(tables)["cheap"] == close(1000 * math.sin(math.acos(1 - 0.02)))


@pytest.mark.parametrize(("controls", "shift_deg"), [("all", -2), ("none", 0)])
def test_a_shifter_draws_flow_off_a_full_line(tmp_path, controls, shift_deg):
    case = with_dear_unit(two_buses(line={"limit_mw": 50}, far=HELD, load={"mw": 300}))
    case["branches"].append(
        case["branches"][0] | {"branch": "S", "limit_mw": None, "min_shift_deg": -2, "max_shift_deg": 2}
    )
    folder = write(tmp_path, frames(case) | {"market.toml": f'[grid]\ncontrols = "{controls}"\n'})
    tables, angle = ftr_assets.dispatch(folder, network="ac", contingencies="none"), 2 * math.asin(0.025)
    assert output(tables)["cheap"] == close(
        1000 * (math.sin(angle) + math.sin(angle - math.radians(shift_deg)))
    )
    assert by(tables["control_settings"], "branch", "shift_deg") == close({"S": -2} if shift_deg else {})


def test_a_contingency_has_the_emergency_limits():
    case = with_dear_unit(two_buses(far={"min_voltage_pu": 0.98, "min_emergency_pu": 0.96}, load={"mw": 500}))
    case["branches"].append(case["branches"][0] | {"branch": "AB2", "x": 0.08})
    tables = solved(case, "n-1")
    assert output(tables)["cheap"] == close(mw_at(0.96))
    limits = tables["binding_ac_limits"].filter(element="B")
    assert limits.select("kind", "contingency", "value").rows() == [("min_voltage", "AB2", 0.96)]


def test_a_folder_without_ac_columns_has_reactive_power_at_every_bus():
    case = two_buses(line={"r": 0.02})
    del case["buses"]
    tables = solved(case)
    # Losses are least with the sending end at its highest voltage.
    assert tables["voltages"]["voltage_pu"].max() == close(1.1)
    assert tables["hourly_losses"]["loss_mw"][0] == pytest.approx(100 * 0.02 / 1.1**2, rel=0.05)
    assert tables["hourly_losses"]["local_optimum"].to_list() == [True]


def test_buses_that_no_impedance_separates_share_a_price():
    case = two_buses(line={"r": 0.02}, load={"bus": "C"})
    case["buses"].append({"bus": "C"})
    case["branches"].append({"branch": "BC", "from_bus": "B", "to_bus": "C", "x": 0})
    plain = solved(two_buses(line={"r": 0.02}))
    assert lmps(solved(case)) == close(lmps(plain) | {"C": lmps(plain)["B"]})


@pytest.mark.parametrize(
    ("more", "prices", "unserved_mw"),
    [
        ({}, {"A": 10, "B": 10}, 100),
        ({"dear": True}, {"A": 10, "B": 50}, 0),
        ({"dear": True, "links": 30}, {"A": 10, "B": 50}, 0),
        ({"links": 30}, {"A": 10, "B": 10_000}, 70),
        ({"links": 130}, {"A": 10, "B": 10}, 0),
    ],
)
def test_an_outage_leaves_islands_that_are_priced_by_themselves(more, prices, unserved_mw):
    case = two_buses(outages=[{"branch": "AB", "start": "2021-02-01T00:00", "end": "2021-02-01T01:00"}])
    case = with_dear_unit(case) if "dear" in more else case
    if "links" in more:
        case["links"] = [{"link": "dc", "from_bus": "A", "to_bus": "B", "limit_mw": more["links"]}]
    tables = solved(case, "n-1")
    assert lmps(tables) == close(prices)
    assert tables["hours"]["unserved_mw"][0] == close(unserved_mw)
    assert tables["hours"]["rent"][0] == close((prices["B"] - prices["A"]) * more.get("links", 0))


@pytest.mark.parametrize(("dear", "price"), [(True, 50), (False, 10_000)])
def test_load_that_ends_on_a_step_pays_for_the_next_mw(dear, price):
    case = two_buses(far=HELD)
    case["offers"][0]["mw"] = 100
    tables = solved(with_dear_unit(case) if dear else case)
    assert lmps(tables) == close({"A": price, "B": price})
    assert tables["hours"].select("price_tie", "unserved_mw").row(0) == (True, 0)
    assert not solved(two_buses())["hours"]["price_tie"][0]


def test_identical_lines_share_their_price_equally():
    case = with_dear_unit(two_buses(line={"limit_mw": 30}, far=HELD))
    case["branches"].append(case["branches"][0] | {"branch": "AB2"})
    assert solved(case)["binding_constraints"]["shadow_price"].to_list() == pytest.approx([40, 40], rel=1e-3)


def test_a_contract_flows_first_and_its_losses_are_made_up(tmp_path):
    case = with_dear_unit(two_buses(line={"r": 0.02, "limit_mw": 80}, far=HELD))
    plain = output(solved(case))
    case["contracts"] = [{"contract": "K", "participant": "Mill", "source": "A", "sink": "B", "mw": 30}]
    case["contract_schedules"] = [{"contract": "K", "mw": 30}]
    tables = ftr_assets.dispatch(write(tmp_path, frames(case)), network="ac")
    assert tables["contract_flows"]["mw"].to_list() == close([30])
    assert output(tables) == close({"cheap": plain["cheap"] - 30, "dear": plain["dear"] + 30})


def test_an_hour_without_load_has_the_price_of_the_first_mw():
    tables = solved(with_dear_unit(two_buses(line={"r": 0.02, "b": 0.1}, load={"mw": 0})), "n-1")
    assert lmps(tables) == {"A": 10, "B": 10}
    assert tables["hours"]["cost"][0] == 0


def test_a_negative_price_burns_no_power():
    case = two_buses(line={"r": 0.02})
    paid = solved(case | {"offers": [case["offers"][0] | {"price": -10}]})
    assert output(paid) == close(output(solved(case)))
    assert lmps(paid)["B"] < -10


def test_minimum_outputs_beyond_the_load_are_an_error():
    case = two_buses(line={"r": 0.02})
    case["offers"][0]["min_mw"] = 130
    with pytest.raises(SolveError, match=r"hour starting 1970-01-01T00:00.*minimum outputs exceed the load"):
        solved(case)


def test_an_hour_without_a_power_flow_is_named_and_has_no_price(tmp_path):
    # A unit that must run, behind a line that cannot carry its output at any voltage.
    case = two_buses(line={"x": 1.0}, load={"mw": 200})
    case["offers"][0] |= {"min_mw": 200, "profile": "on"}
    case["profiles"] = [{"time": f"2021-02-01T0{hour}:00", "on": on} for hour, on in enumerate([0.01, 1])]
    folder = write(tmp_path, frames(with_dear_unit(case)))
    ran = ftr("dispatch", folder, "--network", "ac", "--out", tmp_path / "out")
    assert ran.status == 1
    assert "hour starting 2021-02-01T01:00Z: no AC solution was found on the intact grid" in ran.err
    assert not (tmp_path / "out/prices.csv").exists()


def test_a_contingency_without_a_power_flow_is_named():
    case = two_buses(line={"x": 1.0}, load={"mw": 200})
    case["offers"][0]["min_mw"] = 200
    case["branches"].append(case["branches"][0] | {"branch": "strong", "x": 0.05})
    with pytest.raises(SolveError, match=r"hour starting .* under the contingenc.* 'strong'"):
        solved(case, "n-1")


def test_a_solve_that_stops_short_gives_no_price(monkeypatch):
    monkeypatch.setitem(nlp._IPOPT, "max_cpu_time", 1e-12)
    with pytest.raises(SolveError, match=r"hour starting .*Ipopt: maximum"):
        solved(two_buses())
