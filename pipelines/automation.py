"""Runs a market unattended: a schedule for each date of the market year, and a sensor on its files.

All of them start the one job `update_market`, which does what is due and stale, in order. So it does not
matter which comes first after downtime, and one that fires twice does no harm.
"""

import json
import time
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import dagster as dg
from dagster._core.scheduler.instigation import InstigatorStatus

from ftr_assets.assets.chain import explained
from ftr_assets.errors import InputError
from ftr_assets.inputs.settings import Settings
from ftr_assets.inputs.watch import listing, read_at_rest, settings_of
from ftr_assets.steps.fingerprint import fingerprint
from ftr_assets.steps.freshness import Freshness, left_outside
from ftr_assets.steps.phases import PHASE_OF, PHASES, Phase
from ftr_assets.steps.plan import due
from ftr_assets.store.store import Store
from pipelines.liveness import alive, fail_dead_runs
from pipelines.run import Request, update

UPDATE_JOB, FILE_SENSOR = "update_market", "market_files"
REASON = "ftr/reason"
RUN_CONFIG = {
    "reclear": dg.Field(bool, False, description="Clear closed events again if their inputs changed.")
}


def update_job(folder: Path, cluster: str | None) -> dg.JobDefinition:
    @dg.op(config_schema=RUN_CONFIG)
    def run_what_is_due(context: dg.OpExecutionContext) -> None:
        request = Request(
            reclear=context.op_config["reclear"],
            cluster=cluster,
            unattended=True,
            paused=_paused(context.instance),
        )
        with alive(folder, context.run_id), explained():
            outcome = update(folder, request, context.log.info, context.instance)
        for warning in outcome.warnings:
            context.log.warning(warning)
        context.add_output_metadata({"computed": ", ".join(outcome.computed) or "nothing"})

    @dg.job(
        name=UPDATE_JOB,
        description="Run every step whose date has come and that is missing or stale, in market order.",
        executor_def=dg.in_process_executor,
    )
    def update_market() -> None:
        run_what_is_due()

    return update_market


def schedules(folder: Path, settings: Settings, job: dg.JobDefinition) -> list[dg.ScheduleDefinition]:
    """Daily, since "so many days before the month" is no cron rule, and so that a failed step is retried."""
    timezone = settings.build_calendar().timezone

    def schedule(phase: Phase) -> dg.ScheduleDefinition:
        def evaluate(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
            now = context.scheduled_execution_time
            if stale := _stale(folder, now, _paused(context.instance), phase):
                return dg.RunRequest(tags={REASON: f"{phase.name} {stale} is due"})
            return dg.SkipReason(f"Nothing is due at {now.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M}.")

        days, period = getattr(settings.schedule, phase.setting), "year" if phase.steps[0].yearly else "month"
        when = f"before the {period} starts" if phase.is_ahead else f"after the {period} ends"
        return dg.ScheduleDefinition(
            name=_schedule_name(phase),
            job=job,
            cron_schedule=f"0 {settings.schedule.hour} * * *",
            execution_timezone=timezone,
            execution_fn=evaluate,
            description=f"{phase.description} Due {days} days {when} (schedule.{phase.setting}).",
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )

    return [schedule(phase) for phase in PHASES]


def file_sensor(folder: Path, settings: Settings, job: dg.JobDefinition) -> dg.SensorDefinition:
    @dg.sensor(
        name=FILE_SENSOR,
        job=job,
        description="Runs what a new or changed file has made stale, and finishes a run that was killed.",
        minimum_interval_seconds=min(max(int(settings.schedule.quiet_seconds), 1), 30),
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def watch(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        # The listing only says when to look. Whether anything runs goes by content.
        files, cursor = fingerprint([listing(folder)]), json.loads(context.cursor or "{}")
        if fail_dead_runs(context.instance, folder) or cursor.get("files") != files:
            cursor = {"files": files, "since": time.time(), "handled": False}
            context.update_cursor(json.dumps(cursor))
        if cursor["handled"]:
            return dg.SkipReason("No file has changed.")
        if abs(time.time() - cursor["since"]) < settings_of(folder).schedule.quiet_seconds:
            return dg.SkipReason("Waiting for the files to come to rest.")
        if Store(folder).is_busy():
            return dg.SkipReason("Waiting for a run to end.")
        try:
            stale = _stale(folder, datetime.now(UTC), _paused(context.instance))
            reason = stale and f"results from {stale} on are missing or stale"
        except InputError:
            reason = "the inputs have problems"  # the run fails, and lists them where an operator looks
        context.update_cursor(json.dumps(cursor | {"handled": True}))
        if reason:
            return dg.RunRequest(tags={REASON: reason})
        Store(folder).mend_catalog()
        return dg.SkipReason("All that is due follows from the files.")

    return watch


def _stale(folder: Path, now: datetime, paused: frozenset[str], phase: Phase | None = None) -> str | None:
    """The first partition that has a step to run."""
    market, stages = due(read_at_rest(folder), now, paused)
    store = Store(folder)
    freshness = Freshness(market, store)
    stale = (
        partition
        for steps, partition in stages
        for step in steps
        if phase in (None, PHASE_OF[step.name]) and not freshness.is_current(step, partition)
    )
    outside = (partition for _, partition, closed in left_outside(market, store) if not (phase or closed))
    return next(stale, None) or next(outside, None)


def _schedule_name(phase: Phase) -> str:
    return f"{phase.name}_on_its_date"


def _paused(instance: dg.DagsterInstance) -> frozenset[str]:
    """The phases whose schedule an operator has switched off."""
    states = instance.all_instigator_state() if instance.schedule_storage else []
    stopped = {state.instigator_name for state in states if state.status == InstigatorStatus.STOPPED}
    return frozenset(phase.name for phase in PHASES if _schedule_name(phase) in stopped)
