"""The market's clock and its time-of-use classes."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ftr_assets.arrays import Bools, Times
from ftr_assets.rights.months import add_months

ALL = "all"
DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday")
UTC_TIME = pl.Datetime("us", "UTC")


@dataclass(frozen=True)
class HourClass:
    """The hours ending `hours_ending` on `days`. A holiday is its own day and no weekday."""

    name: str
    days: tuple[str, ...]
    hours_ending: tuple[int, ...]


@dataclass(frozen=True)
class Calendar:
    """Each hour is in the first of `classes` that fits, or else in `rest`. A group joins several."""

    name: str
    timezone: str
    classes: tuple[HourClass, ...] = ()
    rest: str = ALL
    groups: tuple[tuple[str, tuple[str, ...]], ...] = ()
    nerc_holidays: bool = True
    holidays: tuple[date, ...] = ()

    @property
    def members(self) -> dict[str, frozenset[str]]:
        """Every class that a right may name, with the basic classes that make it up."""
        basic = [*(each.name for each in self.classes), self.rest]
        return (
            {ALL: frozenset(basic)}
            | {name: frozenset(parts) for name, parts in self.groups}
            | {name: frozenset([name]) for name in basic}
        )

    def hours(self, month: str) -> Times:
        """The starts of the month's hours. Counted in UTC, so that clock changes come out right."""
        zone = ZoneInfo(self.timezone)
        start, end = (
            datetime(int(each[:4]), int(each[5:]), 1, tzinfo=zone).astimezone(UTC).replace(tzinfo=None)
            for each in (month, add_months(month, 1))
        )
        return np.arange(np.datetime64(start, "us"), np.datetime64(end, "us"), np.timedelta64(1, "h"))

    def months(self, hours: Times) -> pl.Series:
        return self._local(hours).dt.strftime("%Y-%m")

    def classify(self, hours: Times) -> NDArray[np.str_]:
        """The basic class of each hour."""
        local = self._local(hours)
        years = local.dt.year().unique().to_list() if self.nerc_holidays else []
        holidays = [*self.holidays, *(day for year in years for day in _nerc_holidays(year))]
        on_holiday = np.isin(local.dt.date().to_numpy(), np.array(holidays, dtype="datetime64[D]"))
        day = np.array(DAYS)[np.where(on_holiday, 7, local.dt.weekday().to_numpy() - 1)]
        ending = local.dt.hour().to_numpy() + 1
        fits = [np.isin(day, each.days) & np.isin(ending, each.hours_ending) for each in self.classes]
        names = np.array([*(each.name for each in self.classes), self.rest])
        return names[np.argmax([*fits, np.ones(len(hours), dtype=bool)], axis=0)]

    def masks(self, hours: Times) -> dict[str, Bools]:
        """For every class, which of `hours` are in it."""
        basic = self.classify(hours)
        return {name: np.isin(basic, list(parts)) for name, parts in self.members.items()}

    def partition(self, used: Iterable[str]) -> list[str]:
        """The largest classes that cover every hour once, each wholly in or out of every `used` class."""
        members = self.members
        cuts = [members[name] for name in used]
        chosen: list[str] = []
        for name in sorted(members, key=lambda name: -len(members[name])):
            whole = all(members[name] <= cut or members[name].isdisjoint(cut) for cut in cuts)
            if whole and all(members[name].isdisjoint(members[other]) for other in chosen):
                chosen.append(name)
        return sorted(chosen)

    def _local(self, hours: Times) -> pl.Series:
        return utc_series(hours).dt.convert_time_zone(self.timezone)


def utc_series(hours: Times) -> pl.Series:
    return pl.Series("hour_start", hours.astype("datetime64[us]")).dt.replace_time_zone("UTC")


def _nerc_holidays(year: int) -> list[date]:
    def first(weekday: int, month: int, earliest: int) -> date:
        start = date(year, month, earliest)
        return start + timedelta((weekday - start.weekday()) % 7)

    fixed = [date(year, 1, 1), date(year, 7, 4), date(year, 12, 25)]
    # One that falls on a Sunday moves to Monday; one on a Saturday stays.
    observed = [day + timedelta(day.weekday() == 6) for day in fixed]
    return [*observed, first(0, 5, 25), first(0, 9, 1), first(3, 11, 22)]


_HE_8_23, _HE_7_22 = tuple(range(8, 24)), tuple(range(7, 23))
_EASTERN_PEAK, _CENTRAL_PEAK = HourClass("peak", DAYS[:5], _HE_8_23), HourClass("peak", DAYS[:5], _HE_7_22)

CALENDARS = {
    calendar.name: calendar
    for calendar in (
        Calendar("utc", "UTC"),
        Calendar(
            "pjm",
            "America/New_York",
            (_EASTERN_PEAK, HourClass("weekend_peak", DAYS, _HE_8_23)),
            "daily_offpeak",
            (("offpeak", ("weekend_peak", "daily_offpeak")),),
        ),
        Calendar("isone", "America/New_York", (_EASTERN_PEAK,), "offpeak"),
        Calendar("nyiso", "America/New_York"),
        Calendar(
            "ercot", "America/Chicago", (_CENTRAL_PEAK, HourClass("weekend_peak", DAYS, _HE_7_22)), "offpeak"
        ),
        Calendar("caiso", "America/Los_Angeles", (HourClass("peak", DAYS[:6], _HE_7_22),), "offpeak"),
        Calendar("miso", "Etc/GMT+5", (_CENTRAL_PEAK,), "offpeak"),
        Calendar("spp", "America/Chicago", (_CENTRAL_PEAK,), "offpeak"),
    )
}
