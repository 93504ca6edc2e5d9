"""The market's months and planning years as Dagster partitions."""

from datetime import UTC, datetime

import dagster as dg

from ftr_assets.inputs.timeline import Timeline
from ftr_assets.rights.months import add_months

_YEARS_AHEAD = 3  # no event is held earlier than this


def partitions_of(
    timeline: Timeline, timezone: str, months_ahead: int, through: str | None = None
) -> tuple[dg.TimeWindowPartitionsDefinition, dg.TimeWindowPartitionsDefinition]:
    """Months, then years. Dagster hides a window until it is over, but auctions come before it starts.

    A market that keeps running shows `months_ahead` after this one, and at least as far as `through`.
    """
    first, last, today = timeline.first_month, timeline.last_month, datetime.now(UTC)
    farthest = last or max(first, through or first)
    ahead = max(months_ahead, 12 * (int(farthest[:4]) - today.year) + int(farthest[5:]) - today.month)
    months = dg.TimeWindowPartitionsDefinition(
        cron_schedule="0 0 1 * *",
        fmt="%Y-%m",
        start=first,
        end=add_months(last, 1) if last else None,
        timezone=timezone,
        end_offset=ahead + 2,
    )
    years = dg.TimeWindowPartitionsDefinition(
        cron_schedule=f"0 0 1 {int(first[5:])} *",
        fmt="%Y",
        start=datetime(int(first[:4]), int(first[5:]), 1),
        end=datetime(int(timeline.year_of(last)) + 1, int(first[5:]), 1) if last else None,
        timezone=timezone,
        end_offset=ahead // 12 + 1 + _YEARS_AHEAD,
    )
    return months, years
