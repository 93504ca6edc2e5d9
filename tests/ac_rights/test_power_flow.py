"""The AC power flow against PYPOWER, and its sensitivities against finite differences."""

import numpy as np
import polars as pl
import pytest
from pypower.runpf import runpf

import ftr_assets
from benchmarks.cases import matpower_file
from ftr_assets.grid.ac.power_flow import PowerFlow
from ftr_assets.grid.ac.sensitivity import Quantity, sensitivities
from ftr_assets.inputs.case import read_case
from ftr_assets.inputs.problems import Problems
from tests.ac_rights.grids import case_of, random_grid
from tests.ac_rights.independent import OPTIONS, Grid, matpower_case
from tests.support.build import SHARED, by, ftr, needs_samples, write


def phasors(tables, buses):
    rows = pl.DataFrame({"bus": buses}).join(tables["bus_flows"], on="bus", maintain_order="left")
    return rows["voltage_pu"].to_numpy() * np.exp(1j * np.radians(rows["angle_deg"].to_numpy()))


def assert_as_runpf(path, same_as=None):
    solved, converged = runpf(matpower_case(same_as or path), OPTIONS)
    assert converged
    tables, bus = ftr_assets.flow(path, reactive_limits=False), solved["bus"]
    expected = bus[:, 7] * np.exp(1j * np.radians(bus[:, 8] - bus[bus[:, 1] == 3, 8]))
    assert phasors(tables, [f"{each:.0f}" for each in bus[:, 0]]) == pytest.approx(expected, abs=1e-8)
    if not same_as:
        flows = tables["branch_flows"].sort(pl.col("branch").cast(int))
        found = flows.select("from_mw", "from_mvar", "to_mw", "to_mvar").to_numpy()
        assert found == pytest.approx(solved["branch"][solved["branch"][:, 10] > 0, 13:17], abs=1e-5)


@pytest.mark.parametrize("name", ["case14", "case89pegase", "case300"])
def test_matpower_cases_match_pypower(name):
    assert_as_runpf(matpower_file(name))


@needs_samples
@pytest.mark.parametrize("name", ["24_ieee_rts", "118_ieee"])
def test_pglib_cases_match_pypower(name):
    assert_as_runpf(SHARED / "pglib" / f"pglib_opf_case{name}.m")


@needs_samples
def test_a_raw_file_matches_pypower_on_the_same_grid_in_matpowers_form():
    assert_as_runpf(SHARED / "psse/powsybl/IEEE_118_bus.raw", same_as=matpower_file("case118"))


@needs_samples
def test_a_phase_shift_in_a_raw_file_matches_pypower(tmp_path):
    raw, matpower = (
        (SHARED / "psse/powsybl/IEEE_118_bus.raw").read_text(),
        matpower_file("case118").read_text(),
    )
    shifted = {
        "grid.raw": raw.replace("0.98500,  0.000,   0.000,", "0.98500,  0.000,   7.500,", 1),
        "grid.m": matpower.replace("0.0267\t0\t0\t0\t0\t0.985\t0\t", "0.0267\t0\t0\t0\t0\t0.985\t7.5\t"),
    }
    assert shifted["grid.m"] != matpower
    write(tmp_path, shifted)
    assert_as_runpf(tmp_path / "grid.raw", same_as=tmp_path / "grid.m")


@pytest.mark.parametrize(
    "path",
    [
        matpower_file("case118"),
        pytest.param(SHARED / "pglib/pglib_opf_case30_ieee.m", marks=needs_samples),
        pytest.param(SHARED / "psse/rts_gmlc/RTS-GMLC.RAW", marks=needs_samples),
    ],
    ids=lambda path: path.stem,
)
def test_reactive_limits_match_switching_one_bus_at_a_time(path):
    case = read_case(path, Problems(), "none", "ac")
    loads = case.operations.loads.group_by("bus").agg(pl.col("mw", "mvar", "shunt_mw").sum())
    buses = case.grid.tables["buses"].join(loads, on="bus", how="left")
    buses = buses.sort(pl.col("bus") != case.reference_bus, "bus")
    mw, load_mw, load_mvar = buses.select("scheduled_mw", "mw", "mvar").fill_null(0).to_numpy().T
    grid = Grid(case.grid.tables["branches"].to_dicts(), buses.to_dicts())
    tables = ftr_assets.flow(path)
    assert tables["bus_flows"]["role"].str.starts_with("at ").any()
    assert phasors(tables, buses["bus"]) == pytest.approx(
        grid.solve(mw - load_mw - 1j * load_mvar)[0], abs=1e-8
    )


def test_sensitivities_match_finite_differences_of_pypower():
    branches, buses = random_grid(3)
    network = read_case(case_of(branches, buses), Problems(), "n-1", "ac").network
    injection, random = np.array([0.0, 60, -190, -30, 40]), np.random.default_rng(0)
    weights = random.normal(size=(7, 2)) + 1j * random.normal(size=(7, 2))
    by_voltage, by_angle = random.normal(size=(2, 5)) * 100

    def quantity(injection, **changes):
        changed = [row | {name: row[name] + step for name, step in changes.items()} for row in branches[1:2]]
        voltage, power, drawn = Grid([branches[0], *changed, *branches[2:]], buses).solve(injection, ["L5"])
        flows = (weights.conj() * power).real.sum()
        return flows + 7 * drawn.real.sum() + by_voltage @ abs(voltage) + by_angle @ np.angle(voltage)

    flow = PowerFlow(network, np.ones(7, dtype=bool))
    solved = flow.solve(injection[None], np.array([5]))
    assert solved.at_limit.any()
    found = sensitivities(
        flow, solved, Quantity(weights[None], np.full((1, 5), 7 + 0j), by_voltage[None], by_angle[None])
    )
    per_mw = [(quantity(injection + step) - quantity(injection - step)) / 0.02 for step in 0.01 * np.eye(5)]
    assert found.per_mw[0] == pytest.approx(per_mw, abs=1e-5)
    for name, slope in (("tap", found.per_tap[0, 1]), ("shift_deg", np.radians(found.per_shift_rad[0, 1]))):
        change = quantity(injection, **{name: 1e-4}) - quantity(injection, **{name: -1e-4})
        assert slope == pytest.approx(change / 2e-4, rel=1e-5)


TWO_LINES = {
    "branches": "branch,from_bus,to_bus,r,x,limit_mw\nstrong,A,B,0.01,0.05,100\nweak,A,B,0.1,0.5,100",
    "buses": "bus,setpoint_pu\nA,1.0\nB,",
}


def test_a_power_flow_that_does_not_converge_names_the_contingency(tmp_path):
    write(tmp_path, TWO_LINES | {"loads": "load,bus,mw\ntown,B,150"})
    ran = ftr("flow", tmp_path, "--out", tmp_path / "out")
    assert ran.status == 0
    assert pl.read_csv(tmp_path / "out/limit_breaches.csv").select("kind", "element").rows() == [
        ("rating", "strong")
    ]
    ran = ftr("flow", tmp_path, "--contingencies", "n-1")
    assert ran.status == 1
    assert "does not converge after the contingency 'strong'" in ran.err


def test_islands_balance_by_themselves_and_a_tie_joins_two_buses(tmp_path):
    branches = "branch,from_bus,to_bus,r,x,limit_mw\n1,A,B,0.02,0.1,\n2,C,D,0.02,0.1,\ntie,D,E,0,0,"
    buses = "bus,setpoint_pu\nA,1.03\nB,\nC,1.03\nD,\nE,\nalone,"
    write(tmp_path, {"branches": branches, "buses": buses, "loads": "load,bus,mw,mvar\n1,B,80,20\n2,E,80,20"})
    write(tmp_path, {"market.toml": '[grid]\nreference_bus = "A"'})
    tables = ftr_assets.flow(tmp_path)
    line = {"branch": "1", "from_bus": "A", "to_bus": "B", "r": 0.02, "x": 0.1}
    voltage, _, drawn = Grid([line], [{"bus": "A", "setpoint_pu": 1.03}, {"bus": "B"}]).solve(
        np.array([0, -80 - 20j])
    )
    assert phasors(tables, list("ABCDE")) == pytest.approx(voltage[[0, 1, 0, 1, 1]], abs=1e-6)
    supply = by(tables["bus_flows"], "bus", "supply_mw")
    assert [supply["A"], supply["C"], supply["alone"]] == pytest.approx([drawn[0].real] * 2 + [0], abs=1e-5)


def test_a_market_without_a_schedule_takes_its_first_hours_dispatch(tmp_path):
    """Half of B's load is there in that hour. The link brings 20 MW to C, and C's own unit the rest."""
    files = {
        "branches": "branch,from_bus,to_bus,r,x,limit_mw\n1,A,B,0.02,0.1,60",
        "buses": "bus,setpoint_pu\nA,1.03\nB,\nC,1",
        "links": "link,from_bus,to_bus,limit_mw\nDC,A,C,20",
        "offers": "resource,bus,mw,price\ncheap,A,500,10\ndear,B,500,50\nlocal,C,500,30",
        "loads": "load,bus,mw,mvar,profile\ntown,B,200,40,day\nisle,C,25,,",
        "profiles": "time,day\n2021-02-01T01:00,9\n2021-02-01T00:00,0.5",
        "outages": "branch,start,end\n1,2021-02-01,2021-02-02",
    }
    ran = ftr("flow", write(tmp_path, files))
    assert "the lossless dispatch of the case's first hour" in ran.err
    tables = ftr_assets.flow(tmp_path)
    line = {"branch": "1", "from_bus": "A", "to_bus": "B", "r": 0.02, "x": 0.1}
    voltage, _, drawn = Grid([line], [{"bus": "A", "setpoint_pu": 1.03}, {"bus": "B"}]).solve(
        np.array([0, -60 - 20j])
    )
    assert phasors(tables, ["A", "B"]) == pytest.approx(voltage, abs=1e-6)
    assert tables["bus_flows"]["supply_mw"].to_list() == pytest.approx([drawn[0].real, 40, 25], abs=1e-5)
