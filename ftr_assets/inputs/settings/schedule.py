"""The `[schedule]` and `[corrections]` settings."""

from itertools import pairwise
from typing import Annotated

from pydantic import Field, model_validator

from ftr_assets.inputs.settings.section import Section

Days = Annotated[int, Field(ge=0, le=730, strict=True)]
_IN_ORDER = ("early_auction", "annual_allocation", "annual_auction", "monthly_allocation", "monthly_auction")


class ScheduleSettings(Section):
    """Days count back from the first day of the year or month sold, or on from the day after its end."""

    hour: Annotated[int, Field(ge=0, le=23, strict=True)] = 9
    """The hour at which events are held, on the market's clock."""
    early_auction_days_before: Days = 395
    """The early auction, before the planning year starts."""
    annual_allocation_days_before: Days = 60
    """The annual allocation, before the planning year starts."""
    annual_auction_days_before: Days = 45
    """The first annual round, before the planning year starts."""
    days_between_rounds: Days = 7
    """From one round to the next, but none is after the first month's allocation."""
    monthly_allocation_days_before: Days = 14
    """A month's allocation, before the month starts."""
    monthly_auction_days_before: Days = 10
    """A month's auction, before the month starts."""
    settlement_days_after: Days = 2
    """Dispatch and settlement, after the month ends: 2 is on the 3rd."""
    close_days_after: Days = 14
    """The year-end close, after the year ends."""
    quiet_seconds: Annotated[float, Field(ge=0, le=3600)] = 10
    """How long files must rest before an unattended run reads them."""

    @model_validator(mode="after")
    def _in_market_order(self) -> "ScheduleSettings":
        pairs = [
            *pairwise(f"{event}_days_before" for event in _IN_ORDER),
            ("close_days_after", "settlement_days_after"),
        ]
        faults = [
            f"{more} is {getattr(self, more)}, but must be at least {less}, which is {getattr(self, less)}"
            for more, less in pairs
            if getattr(self, more) < getattr(self, less)
        ]
        if faults:
            raise ValueError("; ".join(faults))
        return self


class CorrectionSettings(Section):
    reclear: bool = False
    """Always clear closed events again when their inputs change. For studies."""
