"""The Dagster definitions of one market: its assets and jobs."""

from collections.abc import Callable

import dagster as dg

from ftr_assets.assets.chain import market_assets
from ftr_assets.inputs.market import Market
from ftr_assets.steps.order import ANNUAL_STEPS, MONTHLY_STEPS
from ftr_assets.steps.settlement import YEAR_END_CLOSE

# Yearly and monthly assets cannot share a job.
JOBS = {
    "annual_events": (ANNUAL_STEPS, "Allocate and auction a planning year."),
    "market_month": (MONTHLY_STEPS, "Allocate, auction, dispatch and settle a month."),
    "close_year": ((YEAR_END_CLOSE,), "Close a planning year once its last month is settled."),
}


def build_definitions(market: Market, current: Callable[[], Market]) -> dg.Definitions:
    jobs = [
        dg.define_asset_job(name, selection=[step.name for step in steps], description=description)
        for name, (steps, description) in JOBS.items()
    ]
    # A step takes a fraction of a second, and a new process for it would take several.
    return dg.Definitions(assets=market_assets(market, current), jobs=jobs, executor=dg.in_process_executor)
