"""Whether rights awarded on the DC model fit the AC grid, and the factors that make them."""

import polars as pl
import pytest

import ftr_assets
from tests.ac_rights.grids import BUSES, LINE, as_awarded, as_holdings, bid, case_of, random_bids, random_grid
from tests.ac_rights.independent import Grid
from tests.support.build import by, frame, ftr, write


def dc_awards(branches, buses, bids):
    return as_awarded(bids, ftr_assets.auction(case_of(branches, buses), frame(bids))["awards"])


def with_factors(branches, tables):
    factor = by(tables["reactive_factors"], "branch", "reactive_factor")
    return [row | {"reactive_factor": factor[row["branch"]]} for row in branches]


@pytest.mark.parametrize("draw", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_violations_are_those_of_pypower_and_the_suggested_factors_cure_them(draw):
    branches, buses = random_grid(draw)
    bids, grid = random_bids(draw, buses, ["obligation"] * 7 + ["option", "flowgate"]), Grid(branches, buses)
    rights = dc_awards(branches, buses, bids)
    tables = ftr_assets.sft(case_of(branches, buses), as_holdings(rights), network="ac")
    found = tables["violations"].select(
        "element", "direction", "contingency", pl.col("flow_mw") - pl.col("limit_mw")
    )
    expected = {key: mw for key, mw in grid.worst(rights).items() if mw > 1e-4}
    assert expected
    assert {row[:3]: row[3] for row in found.rows()} == pytest.approx(expected, abs=1e-6)

    again = dc_awards(with_factors(branches, tables), buses, bids)
    assert max(grid.worst(again).values()) < 0
    assert sum(row["mw"] for row in again) > 0.8 * sum(row["mw"] for row in rights)


def test_the_factors_also_cure_a_low_voltage():
    branches, buses = [LINE | {"x": 0.25}], [BUSES[0], {"bus": "B", "min_voltage_pu": 0.98}]
    bids = [bid("one", 150, 1, source="A", sink="B")]
    tables = ftr_assets.sft(
        case_of(branches, buses), as_holdings(dc_awards(branches, buses, bids)), network="ac"
    )
    assert "voltage at B" in tables["violations"]["element"]
    again = dc_awards(with_factors(branches, tables), buses, bids)
    assert again[0]["mw"] > 10
    assert max(Grid(branches, buses).worst(again).values()) < 0


def test_the_ac_model_ignores_reactive_factors_and_suggests_no_higher_one():
    case = case_of([LINE | {"reactive_factor": 0.5}], BUSES)
    tables = ftr_assets.sft(case, as_holdings([bid("one", 80, 0, source="A", sink="B")]), network="ac")
    assert tables["violations"].is_empty()
    assert tables["reactive_factors"].rows() == [("AB", 0.5)]


def test_energy_rights_must_cover_their_losses_and_rights_stay_on_their_island():
    def broken(*rights):
        case = case_of([LINE], [*BUSES, {"bus": "C"}])
        return (
            ftr_assets.sft(case, as_holdings(rights), network="ac")["violations"]
            .select("element", "direction")
            .rows()
        )

    purchase = bid("purchase", 50, 0, kind="energy", sink="B")
    assert broken(purchase, bid("sale", 50, 0, kind="energy", source="A")) == [("island of A", "reverse")]
    assert broken(purchase, bid("sale", 51, 0, kind="energy", source="A")) == []
    assert broken(bid("across", 1, 0, source="A", sink="C")) == [
        ("island of A", "forward"),
        ("island of C", "reverse"),
    ]


def test_a_voltage_that_the_unloaded_grid_breaks_is_no_fault_of_the_rights():
    case = case_of([LINE | {"b": 0.8}], [BUSES[0], {"bus": "B", "max_voltage_pu": 1.01}])
    rights = as_holdings([bid("one", 5, 0, source="A", sink="B")])
    assert ftr_assets.flow(case)["limit_breaches"]["kind"].to_list() == ["max_voltage"]
    assert ftr_assets.sft(case, rights, network="ac")["violations"].is_empty()


def test_the_command_exits_1_with_factors_or_with_the_contingency_that_collapses(tmp_path):
    rights = as_holdings([bid("one", 100, 0, source="A", sink="B")])
    write(tmp_path, case_of([LINE], BUSES) | {"rights": rights})
    assert ftr("sft", tmp_path, tmp_path / "rights.csv").status == 0
    ran = ftr("sft", tmp_path, tmp_path / "rights.csv", "--network", "ac", "--out", tmp_path / "out")
    assert ran.status == 1
    assert "reactive_factor" in ran.out
    assert pl.read_csv(tmp_path / "out/reactive_factors.csv").columns == ["branch", "reactive_factor"]

    write(tmp_path, case_of([LINE, LINE | {"branch": "weak", "x": 2.0}], BUSES))
    ran = ftr("sft", tmp_path, tmp_path / "rights.csv", "--network", "ac")
    assert ran.status == 1
    assert "does not converge after the contingency 'AB'" in ran.err
