"""Grids and bids on which a plain search or a plain relaxation goes wrong."""

import logging

import numpy as np
import polars as pl
import pytest

import ftr_assets
from benchmarks.cases import matpower_file
from ftr_assets.clearing.ac_rights import survey
from tests.ac_rights.grids import (
    BUSES,
    KINDS,
    LINE,
    as_awarded,
    as_holdings,
    as_set,
    bid,
    case_of,
    drawn,
    drawn_with_controls,
)
from tests.ac_rights.independent import Grid
from tests.support.build import by, frame, ftr

MOSTLY_OPTIONS = ["obligation", *["option"] * 4, "contingent_option"]
WITH_ENERGY = [*KINDS, "sale", "sale", "purchase"]


@pytest.mark.parametrize(
    ("draw", "kinds", "lost"),
    [
        pytest.param(14, KINDS, "L1", id="harm only together", marks=pytest.mark.slow),
        pytest.param(22, KINDS, "L2", id="harm only together, again", marks=pytest.mark.slow),
        pytest.param(2, MOSTLY_OPTIONS, "L0", id="a set of weak options", marks=pytest.mark.slow),
        pytest.param(13, MOSTLY_OPTIONS, "L6", id="a sag in one contingency", marks=pytest.mark.slow),
        pytest.param(20, MOSTLY_OPTIONS, "L0", id="a rival to the screen's pattern"),
        pytest.param(335, WITH_ENERGY, "L3", id="a rival from afar", marks=pytest.mark.slow),
    ],
)
def test_the_search_finds_the_worst_pattern(draw, kinds, lost, monkeypatch):
    monkeypatch.setattr(survey, "ENUMERATED_CELLS", 0)
    branches, buses, bids = drawn(draw, kinds)
    awards = ftr_assets.auction(case_of(branches, buses), frame(bids), network="ac")["awards"]
    excess = Grid(branches, buses).worst(as_awarded(bids, awards), [lost])
    assert max(excess.values()) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_an_auction_comes_back_from_beyond_the_crest_of_a_voltage():
    branches, buses, bids = drawn(62, MOSTLY_OPTIONS)
    awards = ftr_assets.auction(case_of(branches, buses), frame(bids), network="ac")["awards"]
    excess = Grid(branches, buses).worst(as_awarded(bids, awards), ["L2", "L7"])
    assert max(excess.values()) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_an_allocation_starts_again_when_a_lower_priority_shows_a_worse_pattern(monkeypatch):
    monkeypatch.setattr(survey, "ENUMERATED_CELLS", 0)
    branches, buses, rows = drawn(10)
    rows = [row | {"priority": 1 + int(row["id"][1:]) % 3} for row in rows]
    tables = ftr_assets.allocate(case_of(branches, buses), frame(rows).drop("price"), network="ac")
    excess = Grid(branches, buses).worst(as_awarded(rows, tables["allocations"]), ["L6"])
    assert max(excess.values()) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "lost"), [(8, "L4"), (24, "L2"), (26, "L7"), (39, "L2"), (63, "L7"), (138, "L3")]
)
def test_a_setting_is_found_across_the_kink_of_a_reactive_limit(draw, lost):
    branches, buses, bids = drawn_with_controls(draw)
    case = case_of(branches, buses)
    awards = ftr_assets.auction(case, frame(bids), network="ac")["awards"]
    rights = [row for row in as_awarded(bids, awards) if row["mw"]]
    tables = ftr_assets.sft(case, as_holdings(rights), network="ac")
    assert tables["violations"].is_empty()
    grid = Grid(as_set(branches, tables["feasibility_controls"]), buses)
    assert max(grid.worst(rights, [lost]).values()) < 1e-4


def test_a_source_absorbs_charging_that_would_drive_voltages_away(caplog):
    line, source = LINE | {"x": 0.4, "b": 1.0}, BUSES[1] | {"min_mvar": 0.0, "max_mvar": 50.0}
    assert abs(Grid([line], [BUSES[0], source]).solve(np.zeros(2))[0][1]) > 1.2
    bids = [bid("one", 200, 1, source="A", sink="B")]
    with caplog.at_level(logging.INFO, "ftr.notes"):
        tables = ftr_assets.auction(case_of([line], [BUSES[0], source]), frame(bids), network="ac")
    assert "without their lower reactive limits" in caplog.text
    absorbing = Grid([line], [BUSES[0], source | {"min_mvar": None}])
    assert max(absorbing.worst(as_awarded(bids, tables["awards"])).values()) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_a_public_case_with_no_unloaded_power_flow_can_be_tested():
    rights = as_holdings([bid("one", 10, 0, source="7049", sink="49")])
    assert ftr_assets.sft(matpower_file("case300"), rights, network="ac")["violations"].is_empty()


@pytest.mark.slow
def test_a_years_revenue_adds_up_where_dear_voltage_limits_have_nearly_parallel_cuts(tmp_path):
    assert ftr("init", tmp_path, "--example", "rts-gmlc").status == 0
    (tmp_path / "outages.csv").unlink()
    bids = pl.read_csv(tmp_path / "bids/2020.csv", infer_schema=False)
    bids = bids.with_columns(first_month=pl.lit("2020-01"), last_month=pl.lit("2020-12"))
    tables = ftr_assets.auction(tmp_path, bids, network="ac", capacity=0.75)
    worth = tables["auction_constraints"].select(pl.col("shadow_price") * pl.col("sold_mw") * pl.col("hours"))
    to_the_cent = 0.005 * tables["awards"].height
    assert float(tables["awards"]["amount"].sum()) == pytest.approx(worth.sum().item(), abs=to_the_cent)


def test_no_factor_is_spent_on_a_cable_that_its_own_charging_overloads(caplog):
    case = case_of([LINE | {"b": 2.4, "x": 0.01}], BUSES)
    with caplog.at_level(logging.INFO, "ftr.notes"):
        tables = ftr_assets.sft(case, as_holdings([bid("one", 1, 0, source="A", sink="B")]), network="ac")
    assert set(tables["violations"]["element"]) == {"AB"}
    assert by(tables["reactive_factors"], "branch", "reactive_factor") == {"AB": 1}
    assert "overloaded with no rights: AB" in caplog.text


def test_a_cable_whose_charging_fills_the_share_on_offer_still_carries_rights_within_its_rating():
    cable, bids = LINE | {"b": 1.6, "x": 0.01, "r": 0.001}, [bid("one", 200, 1, source="A", sink="B")]
    tables = ftr_assets.auction(case_of([cable], BUSES), frame(bids), network="ac", capacity=0.75)
    assert tables["raised_limits"].is_empty()
    assert tables["awards"]["mw"][0] > 40
    excess = Grid([cable], BUSES).worst(as_awarded(bids, tables["awards"]))
    assert max(excess.values()) == pytest.approx(0, abs=1e-5)


def test_an_auction_with_no_bids_has_no_prices():
    held = as_holdings([bid("old", 120, 0, source="A", sink="B")])
    bids = frame([bid("none", 1, 1, source="A", sink="B")]).clear()
    tables = ftr_assets.auction(case_of([LINE], BUSES), bids, holdings=held, network="ac")
    assert tables["awards"].is_empty()
    assert tables["auction_prices"]["price"].to_list() == [0, 0]
