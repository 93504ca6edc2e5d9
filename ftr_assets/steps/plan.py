"""The order in which a market's steps run."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ftr_assets.errors import InputError
from ftr_assets.inputs.market import Market
from ftr_assets.rights.months import add_months, month_range
from ftr_assets.steps.auction import EARLY_AUCTION
from ftr_assets.steps.order import ANNUAL_STEPS, MONTHLY_STEPS
from ftr_assets.steps.settlement import YEAR_END_CLOSE
from ftr_assets.steps.step import Step

Stage = tuple[tuple[Step, ...], str]  # steps that share a partition, in order


def plan(market: Market, through: str | None = None) -> list[Stage]:
    timeline = market.timeline
    if through is not None and through not in timeline:
        span = (
            f"{timeline.first_month} to {timeline.last_month}"
            if timeline.last_month
            else f"from {timeline.first_month}"
        )
        raise InputError.at(market.folder, f"has no month {through}; it runs {span}")
    stages: list[Stage] = []
    for month in month_range(
        timeline.first_month, through or timeline.last_month or _last_complete_month(market)
    ):
        year = timeline.year_of(month)
        months, next_year = timeline.months_of(year), str(int(year) + 1)
        if month == months[0]:
            stages.append((ANNUAL_STEPS, year))
            if any(event == f"{next_year}-early" for _, event in market.filed):
                stages.append(((EARLY_AUCTION,), next_year))
        stages.append((MONTHLY_STEPS, month))
        if month == months[-1]:
            stages.append(((YEAR_END_CLOSE,), year))
    return stages


def _last_complete_month(market: Market) -> str:
    """For a market that keeps running: the last month that is over and that the profiles reach the end of."""
    calendar, operations = market.case.calendar, market.case.operations
    month = add_months(datetime.now(ZoneInfo(calendar.timezone)).strftime("%Y-%m"), -1)
    if operations.profile_names:
        after_last = operations.profiles["time"].to_numpy()[-1:] + np.timedelta64(1, "h")
        month = min(month, add_months(calendar.months(after_last)[0], -1))
    return month
