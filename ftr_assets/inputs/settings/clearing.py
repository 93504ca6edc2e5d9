"""The `[capacity]`, `[dispatch]`, `[auction]` and `[solver]` settings."""

from typing import Annotated

from pydantic import Field

from ftr_assets.grid.models import NetworkModel
from ftr_assets.inputs.settings.section import Price, Section, Share


class CapacitySettings(Section):
    annual: Share = 0.75
    """The share of every limit on offer in annual events."""
    monthly: Share = 1.0
    """The share in monthly events."""
    early: Share = 0.375
    """The share in the auction a year ahead."""
    reactive_factor: Share = 1.0
    """Shrinks the limits that rights may use, on top of each branch's own factor."""
    shortest_outage_hours: Annotated[float, Field(ge=0)] = 0
    """Allocations and auctions ignore shorter planned outages."""


class DispatchSettings(Section):
    network: NetworkModel = "dc"
    """The model of the grid."""
    overload_price: Price = 2000
    """The price of exceeding a limit, for each MW on each constraint."""
    unserved_price: Price = 10000
    """The price of dropping fixed load."""


class AuctionSettings(Section):
    annual_rounds: Annotated[int, Field(ge=1, le=20)] | None = None
    """The rounds of the annual auction. Unset: the highest round that has a file."""
    cash_out: bool = False
    """Close all rights but obligations in each month's auction."""


class SolverSettings(Section):
    time_limit_seconds: Annotated[float, Field(gt=0)] | None = None
    """For each step or calculation. Reaching it is an error, and nothing is published."""
