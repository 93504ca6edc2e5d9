"""Which hours of a market on the AC network pass its own feasibility test."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Times
from ftr_assets.clearing.feasibility import Release, violations
from ftr_assets.errors import SolveError
from ftr_assets.grid.states import Ratings
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.periods import Period, periods_of
from ftr_assets.settlement.targets import ShadowPrices


@dataclass(frozen=True, eq=False)
class _AsItWas(Release):
    """The whole of one state that really occurred, planned or not."""

    ratings: Ratings = ()

    def states(self) -> Iterator[tuple[Period, Ratings]]:
        return ((period, self.ratings) for period in self.periods)


def ac_feasible_hours(
    held: pl.DataFrame, calendar: Calendar, hours: Times, shadow: list[ShadowPrices]
) -> Bools:
    """Rights that have no power flow are not feasible: that is no reason to stop a settlement."""
    classes, feasible = calendar.masks(hours), np.ones(len(hours), dtype=bool)
    book = held.with_columns(first_month="month", last_month="month")
    for period in periods_of(calendar, [], held["tou"].unique()):
        for each in shadow:
            if len(here := each.hours[classes[period.tou][each.hours]]):
                state = each.state
                grid = _AsItWas(
                    state.network, pl.DataFrame(), [period], network_model="ac", ratings=state.ratings
                )
                try:
                    feasible[here] = violations(grid, book).is_empty()
                except SolveError:
                    feasible[here] = False
    return feasible
