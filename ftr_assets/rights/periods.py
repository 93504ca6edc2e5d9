"""Periods: the month-and-class slices of time in which rights are tested and priced."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Times
from ftr_assets.rights.calendar import Calendar

# A calculation with no dates covers one hour, which has to be called something.
UNDATED_HOUR: Times = np.array(["1970-01-01T00"], dtype="datetime64[us]")


@dataclass(frozen=True, eq=False)
class Period:
    month: str | None  # None in a calculation with no dates
    tou: str
    hours: Times
    within: frozenset[str]  # the classes that include this one

    def covered_by(self, rights: pl.DataFrame) -> Bools:
        covers = pl.col("tou").is_in(list(self.within))
        return (
            rights.select(covers if self.month is None else covers & in_month(self.month))
            .to_series()
            .to_numpy()
        )


def in_month(month: str) -> pl.Expr:
    """Whether a right's term includes `month`. A missing end is open."""
    return (pl.col("first_month") <= month).fill_null(True) & (pl.col("last_month") >= month).fill_null(True)


def periods_of(calendar: Calendar, months: Sequence[str], used_classes: Iterable[str]) -> list[Period]:
    """The fewest periods that tell `used_classes` apart. With no months, each is one undated hour."""
    members = calendar.members
    within = {
        tou: frozenset(name for name in members if members[tou] <= members[name])
        for tou in calendar.partition(set(used_classes))
    }
    if not months:
        return [Period(None, tou, UNDATED_HOUR, classes) for tou, classes in within.items()]
    periods = []
    for month in months:
        hours = calendar.hours(month)
        masks = calendar.masks(hours)
        periods += [Period(month, tou, hours[masks[tou]], within[tou]) for tou in within if masks[tou].any()]
    return periods


def hours_covered(rights: pl.DataFrame, periods: Sequence[Period]) -> Floats:
    hours = np.zeros(rights.height)
    for period in periods:
        hours += len(period.hours) * period.covered_by(rights)
    return hours
