"""The AC dispatch against published costs, other models and finite differences."""

import json

import numpy as np
import polars as pl
import pytest
from pypower.ppoption import ppoption
from pypower.runopf import runopf

import ftr_assets
from benchmarks.cases import matpower_file
from benchmarks.peers.with_pypower import read_matpower
from tests.ac.brute import secure_dispatch
from tests.ac.markets import lmps, meshed_case, solved
from tests.ac_rights.independent import Grid
from tests.support.build import SHARED, by, ftr, needs_samples, write
from tests.support.random_cases import frames


@needs_samples
@pytest.mark.parametrize(
    "name",
    [
        *["5_pjm", "14_ieee", "24_ieee_rts", "30_ieee"],
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("89_pegase", "118_ieee", "300_ieee")),
    ],
)
def test_costs_are_those_that_pglib_publishes(tmp_path, name):
    case = SHARED / "pglib" / f"pglib_opf_case{name}.m"
    ran = ftr("dispatch", case, "--network", "ac", "--contingencies", "none", "--out", tmp_path)
    published = json.loads((SHARED / "reference" / f"{case.stem}.json").read_text())["ac_cost"]
    cost, *broken = pl.read_csv(tmp_path / "hours.csv").select("cost", "unserved_mw", "overload_mw").row(0)
    assert cost == pytest.approx(published, rel=5e-5)  # it is published to five digits
    assert broken == [0, 0]
    assert "local optimum" in ran.out


@pytest.mark.parametrize(
    "name", ["case5", *(pytest.param(name, marks=pytest.mark.slow) for name in ("case30", "case39"))]
)
def test_cost_prices_and_voltages_match_pypower(name):
    tight = {f"PDIPM_{each}TOL": 1e-9 for each in ("FEAS", "GRAD", "COMP", "COST")}
    theirs = runopf(read_matpower(matpower_file(name)), ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    ours = ftr_assets.dispatch(matpower_file(name), network="ac", contingencies="none")
    assert theirs["success"]
    assert ours["hours"]["cost"][0] == pytest.approx(theirs["f"], rel=1e-7)
    buses = (
        ours["voltages"].join(ours["prices"], left_on="bus", right_on="node").sort(pl.col("bus").cast(int))
    )
    for column, theirs_at in (("voltage_pu", 7), ("lmp", 13), ("reactive_price", 14)):
        assert buses[column].to_numpy() == pytest.approx(theirs["bus"][:, theirs_at], abs=1e-4)
    shadow_prices = theirs["branch"][:, 17:19].sum(axis=1)
    expected = {str(row + 1): shadow_prices[row] for row in np.flatnonzero(shadow_prices > 1e-4)}
    assert by(ours["binding_constraints"], "element", "shadow_price") == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "number", [0, 1, *(pytest.param(each, marks=pytest.mark.slow) for each in range(2, 8))]
)
def test_screening_finds_the_optimum_with_every_contingency_written_out(number):
    case = meshed_case(number)
    tables, (cost, lmp) = solved(case, "n-1"), secure_dispatch(case)
    assert tables["binding_constraints"]["contingency"].count()
    assert tables["hours"]["cost"][0] == pytest.approx(cost, rel=1e-6)
    assert lmps(tables) == pytest.approx(lmp, abs=1e-3)


def _strained():
    case = meshed_case(2)
    case["offers"] = case["offers"][:2]
    case["loads"][1] |= {"mw": 160, "mvar": 70}
    case["interfaces"] = [
        {"interface": "cut", "branch": name, "weight": 1, "limit_mw": 120} for name in ("AB", "AC")
    ]
    case["branches"][2] |= {"min_tap": 0.99, "max_tap": 1.01, "min_shift_deg": -1, "max_shift_deg": 1}
    return case


@pytest.mark.parametrize(
    ("case", "contingencies"),
    [
        (meshed_case(0), "none"),
        pytest.param(_strained(), "none", marks=pytest.mark.slow),
        pytest.param(meshed_case(1), "n-1", marks=pytest.mark.slow),
    ],
    ids=["intact", "strained", "secure"],
)
def test_lmps_are_finite_differences_of_the_cost(case, contingencies):
    def cost(bus, mw):
        probe = {"load": "probe", "bus": bus, "mw": mw - 1}  # negative, so that it cannot be dropped
        hour = solved(case | {"loads": [*case["loads"], probe]}, contingencies)
        return hour, hour["hours"].select(
            pl.col("cost") + 10_000 * pl.col("unserved_mw") + 2000 * pl.col("overload_mw")
        ).item()

    for bus in "ABCDE":
        (below, less), (above, more) = cost(bus, -0.01), cost(bus, 0.01)
        assert (lmps(below)[bus] + lmps(above)[bus]) / 2 == pytest.approx((more - less) / 0.02, rel=1e-4)


def test_the_loss_part_is_the_energy_price_times_marginal_losses():
    case = meshed_case(3) | {"links": []}
    tables = solved(case)
    buses, output = tables["voltages"], by(tables["dispatch"], "bus", "mw")
    demand = {row["bus"]: row["mw"] for row in case["loads"]}
    free = {row["bus"]: (row.get("min_mvar", 0), row.get("max_mvar", 0)) for row in case["buses"]}
    rows, injection = [], []
    for row, found in zip(case["buses"], buses.iter_rows(named=True), strict=True):
        holds = free[row["bus"]][0] + 0.01 < found["supply_mvar"] < free[row["bus"]][1] - 0.01
        rows.append(row | {"setpoint_pu": found["voltage_pu"] if holds else None})
        mvar = found["supply_mvar"] * (not holds) - found["load_mvar"]
        injection.append(output[row["bus"]] - demand.get(row["bus"], 0) + 1j * mvar)
    grid, steps = Grid(case["branches"], rows), 0.01 * np.eye(5)

    def reference_mw(change):
        return grid.solve(np.array(injection) - change, reactive_limits=False)[2][0].real

    factors = np.array([1, *((reference_mw(step) - reference_mw(-step)) / 0.02 for step in steps[1:])])
    prices = tables["prices"]
    assert prices["energy"].to_list() == [lmps(tables)["A"]] * 5
    assert prices["loss"].to_numpy() == pytest.approx(prices["energy"][0] * (factors - 1), abs=1e-5)
    assert prices["congestion"].abs().max() > 1
    parts = prices.select(pl.sum_horizontal("energy", "loss", "congestion")).to_series()
    assert parts.to_numpy() == pytest.approx(prices["lmp"].to_numpy(), abs=1e-8)


@pytest.mark.parametrize("contingencies", ["none", "n-1"])
def test_neither_the_reference_bus_nor_the_order_of_rows_changes_an_lmp(tmp_path, contingencies):
    case = meshed_case(4)
    first = solved(case, contingencies)
    folder = write(tmp_path, frames(case, shuffle=1) | {"market.toml": '[grid]\nreference_bus = "D"\n'})
    moved = ftr_assets.dispatch(folder, network="ac", contingencies=contingencies)
    assert lmps(moved) == pytest.approx(lmps(first), abs=1e-6)
    assert moved["dispatch"]["mw"].to_list() == pytest.approx(first["dispatch"]["mw"].to_list(), abs=1e-6)
    assert moved["prices"].filter(node="D").select("energy", "loss", "congestion").row(0) == (
        lmps(moved)["D"],
        0,
        0,
    )


def test_an_hour_does_not_depend_on_the_others_that_are_run():
    case = meshed_case(5)
    case["loads"] = [row | {"profile": "day"} for row in case["loads"]]
    hours = [{"time": f"2021-02-01T0{hour}:00", "day": share} for hour, share in enumerate([0.5, 1.1, 0.9])]
    together, alone = (solved(case | {"profiles": each}, "n-1") for each in (hours, hours[2:]))
    assert together["prices"]["lmp"][-5:].to_list() == pytest.approx(
        alone["prices"]["lmp"].to_list(), abs=1e-6
    )
    assert together["voltages"]["load_mvar"][-5:].sum() == pytest.approx(
        0.9 * sum(row["mvar"] for row in case["loads"])
    )
