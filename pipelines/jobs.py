"""The assets of one market, and the jobs that run parts of them."""

from collections.abc import Sequence
from typing import Any

import dagster as dg

from ftr_assets.assets.chain import MARKET, market_assets
from ftr_assets.assets.partitions import partitions_of
from ftr_assets.inputs.market import Market
from ftr_assets.inputs.settings import Settings
from ftr_assets.inputs.timeline import Timeline
from ftr_assets.steps.order import ANNUAL_STEPS, MONTHLY_STEPS
from ftr_assets.steps.phases import PHASES
from ftr_assets.steps.step import Step

# Yearly and monthly assets cannot share a job.
JOBS = {phase.name: (phase.steps, phase.description) for phase in PHASES} | {
    "open_year": (ANNUAL_STEPS, "Hold all the allocations and auctions of a planning year."),
    "run_month": (MONTHLY_STEPS, "Allocate, auction, dispatch and settle a month."),
}


def job_for(steps: Sequence[Step]) -> str:
    """The smallest job that has all of `steps`."""
    return next(name for name, (members, _) in JOBS.items() if all(step in members for step in steps))


def step_definitions(
    settings: Settings, market: Market | None, resource: Any, through: str | None = None
) -> dg.Definitions:
    """`market` is None while its files have problems; the settings are enough to show it."""
    timeline = Timeline(str(settings.first_month), settings.months)
    months_ahead = settings.schedule.monthly_allocation_days_before // 28 + 1
    partitions = partitions_of(timeline, settings.build_calendar().timezone, months_ahead, through)
    return dg.Definitions(
        assets=market_assets(*partitions, market),
        jobs=[
            dg.define_asset_job(name, selection=[step.name for step in steps], description=description)
            for name, (steps, description) in JOBS.items()
        ],
        resources={MARKET: resource},
        # A step takes a fraction of a second, and a new process for it would take several.
        executor=dg.in_process_executor,
    )
