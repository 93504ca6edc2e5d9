"""AC data from MATPOWER cases, RAW files and the optional columns of a folder."""

import math

import numpy as np
import polars as pl
import pytest

import ftr_assets
from benchmarks.cases import matpower_file
from ftr_assets import InputError
from ftr_assets.inputs.case import read_case
from ftr_assets.inputs.problems import Problems
from tests import test_matpower as matpower
from tests.ac.markets import lmps, solved, two_buses
from tests.support.build import ftr, write
from tests.support.random_cases import frames
from tests.test_psse import raw, raw_text, transformer


def network_of(path):
    problems = Problems()
    case = read_case(path, problems, "none", "ac")
    problems.stop_if_any()
    return case.network


def assert_has(ac, at, **expected):
    for name, value in expected.items():
        assert getattr(ac, name)[at] == pytest.approx(np.array(value)), name


def test_a_matpower_case_on_another_base(tmp_path):
    case = matpower.case(
        tmp_path,
        base=200,
        bus=[
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.06, 0.94],
            [2, 1, 150, 30, 4, 19, 1, 1, 0, 230, 1, 1.05, 0.95],
            [3, 2, 0, -7, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        ],
        gen=[
            [1, 90, 0, 50, -20, 1.03, 100, 1, 500, 0],
            [1, 10, 0, 15, -5, 1.03, 100, 1, 500, 0],
            [2, 40, 6, 9, -9, 1.02, 100, 1, 500, 0],
            [3, 70, 0, 99, -99, 1.04, 100, 0, 500, 0],
        ],
        gencost=[matpower.polynomial(10, 0)] * 4,
        branch=[[1, 2, 0.02, 0.2, 0.05, 0, 0, 0, 0.97, 0, 1, -20, 30], matpower.line(2, 3)],
    )
    network = network_of(case)
    ac = network.ac
    assert network.resistance_pu[0] == pytest.approx(0.01)
    assert_has(ac, 0, reactance_pu=0.1, charging_pu=0.1, tap=0.97, angle_range_rad=np.radians([-20, 30]))
    assert_has(ac, 1, tap_range=[1, 1], angle_range_rad=[-math.inf, math.inf])
    assert_has(ac, 0, setpoint_pu=1.03, reactive_range_mvar=[-25, 65], scheduled_mw=100)
    assert_has(ac, 1, scheduled_mvar=6, shunt_mw=4, shunt_mvar=19, load_mw=150, load_mvar=30)
    assert_has(ac, 2, reactive_range_mvar=[0, 0], scheduled_mw=0, load_mvar=-7)
    assert ac.regulates.tolist() == [True, False, False]
    assert ac.voltage_range_pu[:, 1].tolist() == [[0.95, 1.05]] * 2


@pytest.mark.parametrize("version", range(30, 36))
def test_every_raw_version_gives_the_same_ac_data(tmp_path, version):
    ac = network_of(raw(tmp_path, version, base=50)).ac
    assert_has(ac, 0, reactance_pu=0.2, charging_pu=0.01, setpoint_pu=1, reactive_range_mvar=[-99, 99])
    assert_has(ac, 1, shunt_mw=5, shunt_mvar=30 * (version > 30), reactive_range_mvar=[0, 0])
    assert_has(ac, 2, load_mw=75, load_mvar=5)
    assert ac.regulates.tolist() == [True, False, False, False]


@pytest.mark.parametrize(("controls", "moves"), [("", True), ('controls = "none"', False)])
def test_a_raw_file_gives_taps_and_shunts_their_ranges(tmp_path, controls, moves):
    text = raw_text(
        bus=[
            f"{bus}, 'B', 138, {3 if bus == 1 else 1}, 1, 1, 1, 1, 0, 1.05, 0.95, 1.08, 0.92"
            for bus in range(1, 5)
        ],
        load=["3, '1', 1, 1, 1, 60, 5, 0, 3, 0, -2, 1"],
        branch=["1, 2, '1', 0.01, 0.1, 0.02, 0, 0, 0, 0.001, -0.3, 0.002, 0.1, 1", "2, 3, '1', 0, 0.1"],
        transformer=[
            "3, 4, 0, 'T', 2, 1, 1, 0.004, -0.02, 2, 'NAME', 1, 1, 1.0",
            "0, 0.05, 100",
            "144.9, 0, 0, 50, 60, 0, 1, 4, 151.8, 131.1, 1.1, 0.9, 33, 0",
            "138, 0",
        ],
        switched_shunts=["4, 1, 0, 1, 1.05, 0.95, 0, 100, '', 10, 2, -15, 3, 10"],
    )
    ac = network_of(
        write(tmp_path, {"grid.raw": text, "market.toml": f'[grid]\nfile = "grid.raw"\n{controls}'})
    ).ac
    assert_has(ac, 0, end_conductance_pu=[0.001, 0.002], end_susceptance_pu=[-0.3, 0.1])
    assert_has(ac, 2, tap=1.05, tap_range=[0.95, 1.1] if moves else [1.05] * 2, end_susceptance_pu=[-0.02, 0])
    assert_has(ac, 2, load_mvar=10)  # an inductive admittance is negative in the file
    assert_has(ac, 3, shunt_mvar=10, shunt_range_mvar=[-30, 30] if moves else [10, 10])
    assert ac.voltage_range_pu[:, 3].tolist() == [[0.95, 1.05], [0.92, 1.08]]


def test_the_star_bus_of_three_windings_has_no_real_voltage_limits(tmp_path):
    windings = transformer(33, (2, 3, 4), [(0, 0.1, 100)] * 3, [(1, 0, 0)] * 3)
    network = network_of(raw(tmp_path, transformer=windings))
    assert network.ac.voltage_range_pu[:, network.buses.index("2-3-4-T")].tolist() == [[0.5, 1.5]] * 2


def test_what_the_ac_model_leaves_out_of_a_matpower_case_is_said(tmp_path):
    units = [[*matpower.unit(1), 0, 200, -9, 9, -5, 5], [2, 0, 0, 0, -5, 1, 100, 1, 0, -20, *[0] * 6]]
    case = matpower.case(tmp_path, gen=units, gencost=[matpower.polynomial(10, 0)] * 4)
    said = ftr("dispatch", case, "--network", "ac").err
    assert all(each in said for each in ("costs of reactive power", "capability curves", "power factor"))
    assert "Not modelled" not in ftr("dispatch", case).err
    assert "Not modelled" not in ftr("dispatch", matpower_file("case9"), "--network", "ac").err


def test_a_grid_file_restated_as_a_folder_dispatches_alike(tmp_path):
    case = matpower_file("case14")
    assert ftr("init", tmp_path / "market", "--grid", case).status == 0
    (tmp_path / "market/market.toml").unlink()
    of_file, of_folder = (
        ftr_assets.dispatch(each, network="ac", contingencies="none") for each in (case, tmp_path / "market")
    )
    assert of_folder["hours"]["cost"][0] == pytest.approx(8081.53, abs=0.01)  # MATPOWER's own result
    assert lmps(of_folder) == pytest.approx(lmps(of_file), abs=1e-6)


def test_blanks_have_their_defaults(tmp_path):
    case = two_buses(far={"max_mvar": 40})
    case["branches"].append({"branch": "BC", "from_bus": "B", "to_bus": "C", "x": 0.1, "max_tap": 1.1})
    case["buses"].append({"bus": "C"})
    ac = network_of(write(tmp_path, frames(case))).ac
    assert ac.reactive_range_mvar.tolist() == [[-math.inf, math.inf], [-math.inf, 40], [0, 0]]
    assert ac.voltage_range_pu[:, 2].tolist() == [[0.9, 1.1]] * 2
    assert ac.tap_range.tolist() == [[1, 1], [1, 1.1]]


def test_columns_are_read_as_people_save_them(tmp_path):
    case = two_buses(line={"r": 0.02, "b": 0.05}, far={"shunt_mvar": -2.5}, load={"mvar": 12.5})
    files = {
        "branches": "Branch;From Bus;To Bus;X;R;B;Limit MW\nAB;A;B;0,1;0,02;0,05;\n",
        "buses": "Buses\n\nBus;Min Voltage PU;Max Voltage PU;Setpoint PU;Shunt MVAr\nA;1;1;1;\nB;;;;-2,5\n",
        "loads": "Load;Bus;MW;MVAr\nL;B;100; 12,5 \n",
    }
    saved = ftr_assets.dispatch(write(tmp_path, frames(case) | files), network="ac", contingencies="none")
    assert lmps(saved) == pytest.approx(lmps(solved(case)), abs=1e-9)
    assert saved["voltages"].select("load_mvar", "shunt_mvar").row(1) == (12.5, -2.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"line": {"min_tap": 1.02}}, "branches.csv, row 2: min_tap 1.02 is above tap 1"),
        ({"line": {"min_tap": 0}}, "branches.csv, row 2: min_tap must be above 0"),
        ({"line": {"min_angle_deg": 9, "max_angle_deg": 5}}, "row 2: min_angle_deg 9"),
        ({"line": {"b": "much"}}, "branches.csv, row 2: b"),
        (
            {"far": {"min_voltage_pu": 1.2}},
            "buses.csv, row 3: min_voltage_pu 1.2 is above max_voltage_pu 1.1",
        ),
        ({"far": {"setpoint_pu": 230}}, "row 3: setpoint_pu is 230"),
        ({"far": {"min_mvar": 5, "max_mvar": -5}}, "row 3: min_mvar 5"),
        ({"far": {"min_emergency_pu": 0.95}}, "row 3: the emergency voltage limits are tighter"),
        ({"far": {"shunt_mvar": 5, "max_shunt_mvar": 2}}, "row 3: max_shunt_mvar 2"),
        ({"far": {"setpoint_pu": 1, "scheduled_mvar": 3}}, "row 3: has both setpoint_pu and scheduled_mvar"),
    ],
)
def test_a_fault_is_named_and_stops_only_the_ac_model(tmp_path, change, message):
    folder = write(tmp_path, frames(two_buses(**change)))
    with pytest.raises(InputError) as error:
        ftr_assets.dispatch(folder, network="ac")
    assert message in str(error.value)
    assert ftr_assets.dispatch(folder)["prices"].select(pl.col("lmp").unique()).item() == 10
