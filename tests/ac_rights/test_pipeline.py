"""A market's events on the AC model, and their audit."""

import polars as pl
import pytest

import ftr_assets
from ftr_assets.audit.audit import audit
from ftr_assets.clearing.ac_rights import setting
from ftr_assets.inputs.market import read_market
from ftr_assets.steps.plan import plan
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.store.store import Store
from tests.ac_rights.grids import (
    as_awarded,
    as_holdings,
    as_set,
    case_of,
    drawn_with_controls,
    random_bids,
    random_grid,
)
from tests.ac_rights.independent import Grid
from tests.support.build import frame, ftr, write

BRANCHES, BUSES = random_grid(9, buses=4, chords=1)
SETTINGS = 'first_month = "2021-01"\nmonths = 1\n[dispatch]\nnetwork = "ac"\n'


def cleared(folder, settings="", branches=BRANCHES, **nominated):
    """A market with requests in every event."""
    kinds = ["obligation"] * 4 + ["option"]
    events = {
        f"bids/{event}": frame(random_bids(draw, BUSES, kinds))
        for draw, event in enumerate(["2021", "2021-r2", "2021-01"])
    }
    for draw, event in enumerate(["2021", "2021-01"], 5):
        rows = frame(random_bids(draw, BUSES, ["obligation"] * 2)).drop("price")
        events[f"nominations/{event}"] = rows.with_columns(**nominated)
    return run_to_holdings(folder, case_of(branches, BUSES) | events, settings)


def run_to_holdings(folder, files, settings):
    operations = {"offers": "resource,bus,mw,price\nG,B0,100,20", "loads": "load,bus,mw\nL,B2,30"}
    write(folder, files | operations | {"market.toml": SETTINGS + settings})
    market = read_market(folder)
    for steps, partition in plan(market, None):
        for step in steps:
            attempt = bring_up_to_date(step, market, partition, views=False)
            assert attempt.revision is not None, attempt.checks
            if step.name == "holdings":
                return market, Store(folder)
    raise AssertionError("the plan has no holdings")


def findings(market, store):
    return [finding for each in audit(market, store) for finding in each.findings]


def legs(rights):
    return rights.explode("legs").drop("source", "sink").unnest("legs").rename({"right_id": "id"}).to_dicts()


@pytest.mark.slow
def test_a_year_of_events_fits_the_ac_grid_and_passes_the_audit(tmp_path):
    market, store = cleared(tmp_path)
    excess = Grid(BRANCHES, BUSES).worst(legs(store.read_all("holdings")))
    assert max(excess.values()) == pytest.approx(0, abs=1e-5)
    assert store.read_all("violations").is_empty()
    assert store.read_all("raised_limits").is_empty()
    assert store.current("annual_auction", "2021").summary["optimum"] == "local"
    assert findings(market, store) == []

    award = store.read_all("awards").filter(pl.col("price") != 0, event="2021-r2").row(0, named=True)
    ran = ftr("quote", tmp_path, "2021-r2", "--path", award["source"], award["sink"])
    assert f"{award['price']:.4f}".rstrip("0").rstrip(".") in ran.out

    revision = store.current("reconfiguration_auction", "2021-01")
    for table, change, words in (
        ("auction_factors", pl.col("factor") * 1.01, "price is"),
        ("awards", pl.col("mw") * 1.01, "the awards exceed the limit"),
        ("awards", pl.col("mw") * 0.9, "are unsold"),
    ):
        file = store.root / revision.files[table]
        published = file.read_bytes()
        pl.read_parquet(published).with_columns(change).write_parquet(file)
        assert any(words in finding for finding in findings(market, Store(tmp_path)))
        file.write_bytes(published)


@pytest.mark.slow
def test_self_schedules_a_cash_out_and_controls_pass_the_audit(tmp_path):
    branches = [
        BRANCHES[0] | {"min_shift_deg": -2.0, "max_shift_deg": 2.0},
        BRANCHES[1] | {"max_tap": 1.05},
        *BRANCHES[2:],
    ]
    settings = '[allocation]\nawards = "arr"\n[auction]\ncash_out = true\nannual_rounds = 2'
    market, store = cleared(tmp_path, settings, branches, self_schedule=pl.lit(True))
    assert set(store.read_all("holdings")["kind"]) == {"obligation"}
    assert store.read_all("arr_values")["self_scheduled_mw"].sum() > 10
    assert set(store.read_all("feasibility_controls")["stage"]) == {"allocation", "arr", "auction"}
    assert store.read_all("violations").is_empty()
    assert findings(market, store) == []


@pytest.mark.slow
def test_holdings_are_tested_at_their_auctions_setting_where_a_search_would_miss_it(tmp_path, monkeypatch):
    monkeypatch.setattr(setting, "_MOST_STARTS", 0)
    branches, buses, bids = drawn_with_controls(8)
    case = case_of(branches, buses)
    _, store = run_to_holdings(tmp_path, case | {"bids/2021-01": frame(bids)}, "[capacity]\nmonthly = 1.0")
    rights = [row for row in as_awarded(bids, store.read_all("awards")) if row["mw"]]
    grid = Grid(as_set(branches, store.read_all("feasibility_controls")), buses)
    assert max(grid.worst(rights).values()) == pytest.approx(0, abs=1e-5)
    assert ftr_assets.sft(case, as_holdings(rights), network="ac")["violations"].height
    assert store.read_all("violations").is_empty()
