"""A month under `network = "ac"`: its ledger, and what the audit finds."""

import shutil
from datetime import UTC, datetime

import polars as pl
import pytest

from ftr_assets.audit.dispatch import verify_dispatch
from ftr_assets.inputs.market import read_market
from ftr_assets.store.store import Store
from tests.ac.markets import ac_market, meshed_case
from tests.settlement.markets import settings, values, write_rows
from tests.settlement.test_audit import change, passes
from tests.support.build import frame, query, run_steps, write
from tests.support.random_cases import frames

AC = '[dispatch]\nnetwork = "ac"\n'
NIGHT, NOON = (pl.col("hour_start") == datetime(2021, 2, 10, hour, tzinfo=UTC) for hour in (3, 12))


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    case = meshed_case(0)
    case["branches"][2] |= {"min_tap": 0.98, "max_tap": 1.02}
    case["loads"] = [row | {"profile": "day"} for row in case["loads"]]
    case["loads"].append({"load": "flexible", "bus": "D", "mw": 80, "mvar": 40, "price": 80, "slope": 0.5})
    case["outages"] = [{"branch": "BE", "start": "2021-02-03T00:00", "end": "2021-02-04T00:00"}]
    case["holdings"] = [
        {"id": "path", "participant": "P", "kind": "obligation", "source": "A", "sink": "D", "mw": 60},
        {"id": "option", "participant": "Q", "kind": "option", "source": "B", "sink": "C", "mw": 20},
    ]
    times = [(f"2021-02-{day:02}T{hour:02}:00", hour) for day in range(1, 29) for hour in range(24)]
    profiles = frame([{"time": time, "day": 1.0 if 7 <= hour < 23 else 0.4} for time, hour in times])
    folder = tmp_path_factory.mktemp("ac")
    write(folder, frames(case) | {"profiles": profiles, "market.toml": settings(more=AC)})
    run_steps(folder)
    return folder


def test_the_ledger_holds_what_load_pays_beyond_what_units_earn(month):
    assert query(month, "SELECT entry FROM ledger GROUP BY entry HAVING sum(amount) <> 0").is_empty()
    collected = query(
        month,
        "SELECT sum(lmp * mw) FROM (SELECT hour_start, bus, mw FROM served_load UNION ALL "
        "SELECT hour_start, bus, -mw FROM dispatch) JOIN prices USING (hour_start) WHERE node = bus",
    ).item()
    posted = values(month, "SELECT kind, sum(amount) FROM ledger WHERE amount > 0 GROUP BY kind")
    assert posted["rent"] > 0
    assert posted["loss_surplus"] > 0
    assert posted["rent"] + posted["loss_surplus"] == pytest.approx(collected, abs=0.011)
    gap = values(month, "SELECT node, sum(congestion) FROM prices GROUP BY node")
    target = values(month, "SELECT right_id, target FROM settlements")["path"]
    assert target == pytest.approx(60 * (gap["D"] - gap["A"]), abs=0.006)
    assert query(month, "SELECT count(*) FROM hourly_losses WHERE local_optimum").item() == 672
    passes(month)


@pytest.mark.parametrize(
    ("table", "where", "added", "named"),
    [
        (
            "voltages",
            NOON & (pl.col("bus") == "B"),
            {"angle_deg": 0.01},
            "bus B): the power at this bus does not balance",
        ),
        (
            "voltages",
            NOON & (pl.col("bus") == "B"),
            {"voltage_pu": 0.2},
            "bus B): voltage_pu is outside its range",
        ),
        (
            "voltages",
            NOON & (pl.col("bus") == "A"),
            {"supply_mvar": -5, "shortage_mvar": 5},
            "bus A): it is short of MVAr",
        ),
        ("voltages", NOON & (pl.col("bus") == "A"), {"angle_deg": 3}, "it is overloaded by more than"),
        (
            "control_settings",
            NOON & (pl.col("branch") == "CD"),
            {"tap": 0.1},
            "branch CD): tap is outside its range",
        ),
        (
            "dispatch",
            NOON & (pl.col("resource") == "GA"),
            {"mw": 0.1},
            "bus A): the power at this bus does not balance",
        ),
        ("dispatch", NIGHT & (pl.col("resource") == "GD"), {"mw": 0.003}, "at the stored price it should be"),
        (
            "prices",
            NIGHT & (pl.col("node") == "D"),
            {"lmp": 0.01, "congestion": 0.01},
            "the lmp does not fit",
        ),
    ],
)
def test_the_audit_names_a_changed_value(month, tmp_path, table, where, added, named):
    folder = shutil.copytree(month, tmp_path / "market")
    change(folder, table, where, **added)
    assert named in "\n".join(verify_dispatch(read_market(folder), Store(folder), "2021-02"))


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 3, 10])
def test_a_random_month_with_contingencies_passes_the_audit(tmp_path, number):
    run_steps(write_rows(tmp_path, ac_market(number), more=AC))
    passes(tmp_path)
