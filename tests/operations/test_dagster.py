from datetime import UTC, datetime

import dagster as dg
import pytest

from ftr_assets.errors import SolveError
from ftr_assets.steps import dispatch, rent
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.phases import PHASE_OF
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES
from pipelines.automation import UPDATE_JOB
from pipelines.definitions import build_definitions
from tests.operations.markets import BIDS, UNCONGESTED, bare, books, configure, edit, revisions, set_loads
from tests.support.build import ftr, write

_AT_ONCE = "[schedule]\nquiet_seconds = 0\n"
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def launch(folder, job, partition=None):
    job = build_definitions(folder).resolve_job_def(job)
    return job.execute_in_process(_QUIET, partition_key=partition, raise_on_error=False)


def failure_of(result):
    return next(event for event in result.all_events if event.is_step_failure).step_failure_data


def test_every_step_is_a_described_asset_with_a_schema_checks_and_a_date(reference):
    definitions = build_definitions(reference)
    dg.Definitions.validate_loadable(definitions)
    for name, step in STEPS.items():
        asset = definitions.resolve_assets_def(name)
        spec = asset.get_asset_spec()
        assert spec.description.startswith(step.description)
        columns = [column.name for column in spec.metadata["dagster/column_schema"].columns]
        assert columns == TABLES[step.tables[0]].schema.names()
        assert {check.name for check in step.checks} <= {key.name for key in asset.check_keys}
        assert name in PHASE_OF
    groups = [definitions.resolve_assets_def(name).get_asset_spec().group_name for name in STEPS]
    assert groups == sorted(groups)  # the UI lists them by name


@pytest.mark.parametrize("year", [2020, datetime.now(UTC).year + 4])
@pytest.mark.slow
def test_a_planning_year_may_start_in_june_and_lie_in_the_future(tmp_path, year):
    folder = bare(tmp_path / "market", f"{year}-06", 14, _AT_ONCE)
    definitions = build_definitions(folder)
    months, years = (
        definitions.resolve_assets_def(name).partitions_def.get_partition_keys()
        for name in ("settlement", "annual_auction")
    )
    assert (months[0], months[-1], len(months)) == (f"{year}-06", f"{year + 1}-07", 14)
    assert years == [str(year), str(year + 1)]
    assert launch(folder, "open_year", str(year + 1)).success
    assert launch(folder, "run_month", f"{year + 1}-06").success


def test_a_market_with_no_end_can_be_run_past_today(tmp_path):
    month = f"{datetime.now(UTC).year + 5}-06"
    folder = bare(tmp_path / "market", month)
    assert ftr("run", folder).out.startswith("Up to date")
    assert ftr("run", folder, "--through", month[:-1] + "7").status == 0
    assert revisions(folder)[f"settlement/{month[:-1]}7"] == 1


def test_an_underfunded_month_is_a_warning_in_the_history_that_the_ui_shows(settled):
    set_loads(settled, {"2020-01": UNCONGESTED})
    ran = ftr("run", settled, "--through", "2020-02")
    assert ran.status == 0
    assert "warning: settlement 2020-02: rights were paid" in ran.err
    with dg.DagsterInstance.from_config(str(settled / "store" / "dagster")) as instance:
        assert [(run.tags["dagster/partition"], run.is_success) for run in instance.get_runs()] == [
            ("2020-02", True),
            ("2020-01", True),
        ]
        key = dg.AssetCheckKey(dg.AssetKey("settlement"), "fully_funded")
        check = instance.get_latest_asset_check_evaluation_record(key).evaluation
        assert (check.passed, check.severity, check.partition) == (
            False,
            dg.AssetCheckSeverity.WARN,
            "2020-02",
        )
        latest = instance.get_latest_materialization_event(key.asset_key)
        assert check.target_materialization_data.run_id == latest.run_id
        assert latest.asset_materialization.metadata["funding_ratio"].value < 1


def test_a_blocking_check_stops_publication(settled, reference, monkeypatch):
    monkeypatch.setattr(rent, "rent_mismatches", lambda totals, binding: totals.head(1))
    set_loads(settled, {"2020-02": UNCONGESTED})
    ran = ftr("run", settled)
    assert ran.status == 1
    assert "congestion_rent 2020-02 failed, and published nothing. rent_adds_up" in ran.err
    assert revisions(settled)["congestion_rent/2020-02"] == 1
    assert books(settled)["funding"] == books(reference)["funding"]

    configure(settled, settings=_AT_ONCE)
    result = launch(settled, "settle_month", "2020-03")  # as a backfill would go on
    assert (
        "needs results that are missing or out of date: settlement 2020-02"
        in failure_of(result).error.message
    )


def test_a_held_auction_is_a_warning_on_its_asset(settled):
    configure(settled, settings=_AT_ONCE)
    edit(settled / "bids/2020-02.csv", "150,all,66", "10,all,66")
    result = launch(settled, "auction_month", "2020-02")
    failed = [each for each in result.get_asset_check_evaluations() if not each.passed]
    assert result.success
    assert [each.check_name for each in failed] == ["awards_follow_inputs"]
    assert "2020-02/B1 of Hill Power" in failed[0].description


def test_a_bad_file_fails_the_run_with_its_row_and_cause(settled, reference):
    configure(settled, settings=_AT_ONCE)
    edit(settled / "offers.csv", "G2,2,", "G2,22,")
    problems = failure_of(launch(settled, UPDATE_JOB)).user_failure_data.metadata["problems"].records
    assert [(each.data["row"], each.data["cause"][:21]) for each in problems] == [
        (3, "bus '22' is not a bus")
    ]
    assert books(settled) == books(reference)


def test_a_month_that_fails_does_not_hold_up_the_next_auction(settled, monkeypatch):
    def fail(inputs):
        raise SolveError("no answer")

    configure(settled, settings=_AT_ONCE)
    set_loads(settled, {"2020-01": UNCONGESTED})
    write(settled, {"bids/2020-03": BIDS + "L1,Hill Power,1,3,10,70\n"})
    monkeypatch.setattr(dispatch, "dispatch_anywhere", fail)
    assert "no answer" in failure_of(launch(settled, UPDATE_JOB)).error.message
    assert Store(settled).read("awards", "reconfiguration_auction", "2020-03").height == 1
    assert revisions(settled)["settlement/2020-03"] == 1
