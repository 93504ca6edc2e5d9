"""The `[capacity]`, `[dispatch]`, `[auction]` and `[solver]` settings."""

from typing import Annotated

from pydantic import Field

from ftr_assets.grid.models import NetworkModel
from ftr_assets.inputs.settings.section import Price, Section, Share


class CapacitySettings(Section):
    annual: Share = 0.75
    monthly: Share = 1.0
    early: Share = 0.375
    reactive_factor: Share = 1.0
    shortest_outage_hours: Annotated[float, Field(ge=0)] = 0


class DispatchSettings(Section):
    network: NetworkModel = "dc"
    overload_price: Price = 2000
    unserved_price: Price = 10000


class AuctionSettings(Section):
    annual_rounds: Annotated[int, Field(ge=1, le=20)] | None = None
    cash_out: bool = False


class SolverSettings(Section):
    time_limit_seconds: Annotated[float, Field(gt=0)] | None = None
