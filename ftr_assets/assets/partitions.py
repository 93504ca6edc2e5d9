"""The market's months and planning years as Dagster partitions."""

from datetime import UTC, datetime

import dagster as dg

from ftr_assets.inputs.timeline import Timeline
from ftr_assets.rights.months import add_months


def partitions_of(
    timeline: Timeline, timezone: str
) -> tuple[dg.TimeWindowPartitionsDefinition, dg.TimeWindowPartitionsDefinition]:
    """Months, then years. Dagster hides a window until it is over, but auctions come before it starts."""
    first, last = timeline.first_month, timeline.last_month
    ahead_years = max(0, int((last or first)[:4]) - datetime.now(UTC).year)
    months = dg.TimeWindowPartitionsDefinition(
        cron_schedule="0 0 1 * *",
        fmt="%Y-%m",
        start=first,
        end=add_months(last, 1) if last else None,
        timezone=timezone,
        end_offset=12 * ahead_years + (13 if last or ahead_years else 2),
    )
    years = dg.TimeWindowPartitionsDefinition(
        cron_schedule=f"0 0 1 {int(first[5:])} *",
        fmt="%Y",
        start=datetime(int(first[:4]), int(first[5:]), 1),
        end=datetime(int(timeline.year_of(last)) + 1, int(first[5:]), 1) if last else None,
        timezone=timezone,
        end_offset=ahead_years + 3,
    )
    return months, years
