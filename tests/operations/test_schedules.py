import os
import threading
import time
from datetime import UTC, datetime
from itertools import takewhile
from zoneinfo import ZoneInfo

import dagster as dg
import pytest
from dagster._utils.schedules import schedule_execution_time_iterator

from ftr_assets.errors import InputError
from ftr_assets.inputs.market import read_market
from ftr_assets.inputs.watch import read_at_rest
from ftr_assets.steps.phases import PHASES
from ftr_assets.steps.plan import due
from ftr_assets.steps.runner import bring_up_to_date
from pipelines.automation import FILE_SENSOR, REASON
from pipelines.definitions import build_definitions
from pipelines.instance import dagster_home
from pipelines.liveness import alive, fail_dead_runs
from tests.operations.markets import (
    BIDS,
    UNCONGESTED,
    bare,
    configure,
    edit,
    loads,
    rows,
    set_loads,
    three_bus,
)
from tests.support.build import write

EASTERN = ZoneInfo("America/New_York")


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=EASTERN)


def due_at(folder, now, paused=()):
    return [f"{step.name} {key}" for steps, key in due(read_market(folder), now, paused)[1] for step in steps]


def run_due(folder, now):
    market, stages = due(read_market(folder), now)
    for steps, key in stages:
        for step in steps:
            bring_up_to_date(step, market, key, views=False)


def fired(folder, name, first, last):
    """The ticks of one schedule, by Dagster's own clock, that ask for a run. Each run is then made."""
    definitions, found = build_definitions(folder), []
    schedule = definitions.resolve_schedule_def(f"{name}_on_its_date")
    ticks = schedule_execution_time_iterator(
        at(first).timestamp(), schedule.cron_schedule, schedule.execution_timezone
    )
    run_due(folder, at(first))
    with dg.DagsterInstance.from_config(str(dagster_home(folder))) as instance:
        for tick in takewhile(lambda tick: tick < at(last), ticks):
            with dg.build_schedule_context(instance, scheduled_execution_time=tick) as context:
                requests = schedule.evaluate_tick(context).run_requests
            for request in requests:
                found.append((f"{tick.astimezone(UTC):%Y-%m-%d %H:%M}", request.tags[REASON]))
                run_due(folder, tick)
    return found


def test_dates_keep_their_hour_across_a_clock_change(tmp_path):
    market = read_market(bare(tmp_path / "market", "2021-01"))
    phase = next(each for each in PHASES if each.name == "auction_month")
    # New York's clocks went forward on 14 March 2021 and back on 7 November.
    assert [
        f"{phase.due_at(market, month):%m-%d %H}" for month in ("2021-03", "2021-04", "2021-11", "2021-12")
    ] == [
        "02-19 14",
        "03-22 13",
        "10-22 13",
        "11-21 14",
    ]


@pytest.mark.parametrize(
    ("month", "hour", "days", "first", "last", "tick"),
    [
        ("2021-04", 2, 18, "2021-03-12", "2021-03-17", "2021-03-14 07:00"),  # there is no 02:00 that day
        ("2021-12", 1, 24, "2021-11-05", "2021-11-10", "2021-11-07 06:00"),  # there are two 01:00s
    ],
)
@pytest.mark.slow
def test_an_auction_is_held_once_on_the_day_the_clocks_change(tmp_path, month, hour, days, first, last, tick):
    settings = f"[schedule]\nhour = {hour}\nmonthly_auction_days_before = {days}\n"
    settings += "monthly_allocation_days_before = 30\n"
    folder = bare(tmp_path / "market", month, settings=settings)
    assert fired(folder, "auction_month", first, last) == [(tick, f"auction_month {month} is due")]


@pytest.mark.slow
def test_ticks_across_a_year_end(tmp_path):
    folder = bare(tmp_path / "market", "2021-01", 1, "[schedule]\nclose_days_after = 3\n")
    assert fired(folder, "allocate_year", "2020-11-01", "2020-11-04") == [
        ("2020-11-02 14:00", "allocate_year 2021 is due")
    ]
    folder = bare(tmp_path / "december", "2020-12", 1, "[schedule]\nclose_days_after = 3\n")
    assert fired(folder, "settle_month", "2020-12-30", "2021-01-04") == [
        ("2021-01-03 14:00", "settle_month 2020-12 is due")
    ]
    assert fired(folder, "close_year", "2021-01-03T10:00", "2021-01-07") == [
        ("2021-01-04 14:00", "close_year 2020 is due")
    ]


def test_a_market_with_no_end_catches_up_in_order_into_a_new_year(tmp_path):
    steps = due_at(bare(tmp_path / "market", "2020-06"), at("2021-07-20T12:00"))
    wanted = [
        "annual_auction 2020",
        "settlement 2020-06",
        "settlement 2021-05",
        "year_end_close 2020",
        "annual_allocation 2021",
        "settlement 2021-06",
        "reconfiguration_auction 2021-07",
        "monthly_allocation 2021-08",
    ]
    assert [each for each in steps if each in wanted] == wanted
    assert not {"day_ahead_dispatch 2021-07", "reconfiguration_auction 2021-08", "year_end_close 2021"} & set(
        steps
    )


def test_auctions_go_on_while_a_month_waits_for_its_loads(tmp_path):
    folder = three_bus(tmp_path / "market", months=None)
    steps = due_at(folder, at("2020-05-25"))
    assert {"settlement 2020-03", "reconfiguration_auction 2020-06"} <= set(steps)
    assert "day_ahead_dispatch 2020-04" not in steps

    write(folder, {"bids/2020-09": BIDS + "B,Hill Power,1,3,5,60\n"})
    steps = due_at(folder, at("2026-01-01"))  # long after the data end, only what has a file
    assert "reconfiguration_auction 2020-09" in steps
    assert "reconfiguration_auction 2020-10" not in steps


def test_a_paused_phase_holds_up_only_what_needs_it(tmp_path):
    steps = due_at(bare(tmp_path / "market", "2020-01"), at("2020-02-10"), paused={"auction_month"})
    assert "monthly_allocation 2020-01" in steps
    assert not [each for each in steps if each.startswith(("reconfiguration_auction", "settlement"))]


def test_each_round_clears_on_its_own_date(tmp_path):
    folder = bare(tmp_path / "market", "2021-01")
    write(folder, dict.fromkeys(("bids/2021", "bids/2021-r2"), BIDS + "B,Hill Power,1,3,900,60\n"))
    awarded = []
    for now in ("2020-11-17T08:59", "2020-11-17T09:00", "2020-11-24T08:59", "2020-11-24T09:00"):
        run_due(folder, at(now))
        awarded.append(sorted(row[0] for row in rows(folder, "awards")))
    assert awarded == [[], ["2021"], ["2021"], ["2021", "2021-r2"]]


def test_dates_out_of_market_order_are_refused(tmp_path):
    folder = bare(tmp_path / "market", "2020-01", settings="[schedule]\nmonthly_auction_days_before = 20\n")
    with pytest.raises(InputError, match="monthly_allocation_days_before is 14, but must be at least"):
        read_market(folder)


@pytest.fixture
def tick(settled):
    """One tick of the sensor; returns why it asks for a run, or else why not."""
    configure(settled, settings="[schedule]\nquiet_seconds = 0\n")
    sensor, cursor = build_definitions(settled).resolve_sensor_def(FILE_SENSOR), None
    with dg.DagsterInstance.ephemeral() as instance:

        def tick():
            nonlocal cursor
            with dg.build_sensor_context(instance, cursor=cursor) as context:
                result = sensor.evaluate_tick(context)
            cursor = result.cursor or cursor
            return (
                f"run: {result.run_requests[0].tags[REASON]}" if result.run_requests else result.skip_message
            )

        tick.instance = instance
        yield tick


def test_the_sensor_goes_by_content(settled, tick):
    assert tick() == "All that is due follows from the files."
    assert tick() == "No file has changed."
    os.utime(settled / "loads.csv")
    assert tick() == "All that is due follows from the files."
    write(settled, {".profiles.csv": "time,ci"})
    assert tick() == "No file has changed."
    set_loads(settled, {"2020-03": UNCONGESTED})
    assert tick() == "run: results from 2020-03 on are missing or stale"
    assert tick() == "No file has changed."
    edit(settled / "offers.csv", "1000,45", "1000,much")
    assert tick() == "run: the inputs have problems"


def test_the_sensor_waits_for_a_copy_to_end(settled, tick, monkeypatch):
    configure(settled, settings="[schedule]\nquiet_seconds = 60\n")
    text, now = loads({"2020-03": UNCONGESTED}).write_csv(), time.time()
    for seconds, share in ((0, 0.3), (50, 0.6), (100, 1), (150, None)):
        monkeypatch.setattr(time, "time", lambda seconds=seconds: now + seconds)
        if share:
            (settled / "profiles.csv").write_text(text[: int(share * len(text))])
        assert tick() == "Waiting for the files to come to rest."
    monkeypatch.setattr(time, "time", lambda: now + 161)
    assert tick() == "run: results from 2020-03 on are missing or stale"


def test_a_run_does_not_read_a_file_that_is_still_growing(tmp_path):
    folder = bare(tmp_path / "market", "2020-01", 1)
    write(folder, {"bids/2020": BIDS})

    def copy():
        for number in range(10):
            time.sleep(0.1)
            with (folder / "bids/2020.csv").open("a") as file:
                file.write(f"B{number},Hill Power,1,3,5,60\n")

    (copying := threading.Thread(target=copy)).start()
    assert read_at_rest(folder, quiet_seconds=1).filed["bids", "2020"].height == 10
    copying.join()


def test_a_killed_run_is_marked_failed_and_its_work_asked_for_again(settled, tick):
    set_loads(settled, {"2020-03": UNCONGESTED})
    assert tick().startswith("run")
    run = tick.instance.add_run(dg.DagsterRun("update_market", status=dg.DagsterRunStatus.STARTED))
    with alive(settled, run.run_id):
        assert fail_dead_runs(tick.instance, settled) == 0
    assert tick() == "No file has changed."
    (settled / "store" / "running" / run.run_id).touch()  # what a killed process leaves
    assert tick().startswith("run")
    assert tick.instance.get_run_by_id(run.run_id).is_failure
