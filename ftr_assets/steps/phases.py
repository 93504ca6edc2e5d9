"""The steps that share a date, and when that date is on the market's clock."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from ftr_assets.inputs.market import Market
from ftr_assets.rights.months import add_months
from ftr_assets.steps.auction import EARLY_AUCTION
from ftr_assets.steps.dispatch import DAY_AHEAD_DISPATCH
from ftr_assets.steps.order import ANNUAL_STEPS, MONTHLY_STEPS, STEPS
from ftr_assets.steps.step import Step


@dataclass(frozen=True)
class Phase:
    name: str
    setting: str  # of `[schedule]`, which gives its date
    description: str
    steps: tuple[Step, ...]

    @property
    def is_ahead(self) -> bool:
        """Whether it comes before the months that it concerns."""
        return self.setting.endswith("_before")

    def due_at(self, market: Market, partition: str, round: int = 1) -> datetime:
        """In UTC. Later rounds of the annual auction never fall after the first month's allocation."""
        schedule = market.case.settings.schedule
        months = market.timeline.months_of(partition) if self.steps[0].yearly else (partition,)
        month, days = add_months(months[-1], 1), getattr(schedule, self.setting)
        if self.is_ahead:
            month, days = months[0], -days
        if round > 1:
            days += (round - 1) * schedule.days_between_rounds
            days = min(days, -schedule.monthly_allocation_days_before)
        zone = ZoneInfo(market.case.calendar.timezone)
        first_day = datetime(int(month[:4]), int(month[5:]), 1, schedule.hour, tzinfo=zone)
        return (first_day + timedelta(days=days)).astimezone(UTC)  # the hour stays across a clock change


def _split_at_auction(steps: tuple[Step, ...]) -> tuple[tuple[Step, ...], tuple[Step, ...]]:
    at = next(index for index, step in enumerate(steps) if "awards" in step.tables)
    return steps[:at], steps[at:]


_DISPATCH = MONTHLY_STEPS.index(DAY_AHEAD_DISPATCH)
_YEAR = _split_at_auction(tuple(step for step in ANNUAL_STEPS if step is not EARLY_AUCTION))
_MONTH = _split_at_auction(MONTHLY_STEPS[:_DISPATCH])
CLOSING_STEPS = tuple(step for step in STEPS.values() if step.yearly and step not in ANNUAL_STEPS)

AUCTION_YEAR = Phase(
    "auction_year", "annual_auction_days_before", "Hold the rounds of a planning year's auction.", _YEAR[1]
)
PHASES = (
    Phase(
        "auction_year_early",
        "early_auction_days_before",
        "Sell part of a planning year, one year ahead.",
        (EARLY_AUCTION,),
    ),
    Phase("allocate_year", "annual_allocation_days_before", "Allocate a planning year.", _YEAR[0]),
    AUCTION_YEAR,
    Phase("allocate_month", "monthly_allocation_days_before", "Allocate a month.", _MONTH[0]),
    Phase(
        "auction_month",
        "monthly_auction_days_before",
        "Hold a month's auction and fix its holdings.",
        _MONTH[1],
    ),
    Phase(
        "settle_month",
        "settlement_days_after",
        "Dispatch a month, collect its rent and pay the rights.",
        MONTHLY_STEPS[_DISPATCH:],
    ),
    Phase(
        "close_year",
        "close_days_after",
        "Close a planning year once its last month is settled.",
        CLOSING_STEPS,
    ),
)
PHASE_OF = {step.name: phase for phase in PHASES for step in phase.steps}
