"""A market's months, planning years and events, and the names that files give them."""

import re
from dataclasses import dataclass

from ftr_assets.rights.months import add_months, month_range

_EVENT = re.compile(r"([12]\d{3})(?:-(early|r[1-9]\d?|0[1-9]|1[0-2]))?")


@dataclass(frozen=True)
class Event:
    """`2021-early`, `2020`, `2020-r2` or `2020-03`."""

    name: str
    months: tuple[str, ...]  # its term
    stage: str  # early, annual or monthly
    round: int = 1

    @property
    def partition(self) -> str:
        """Its month, or its planning year."""
        return self.name if self.stage == "monthly" else self.name[:4]

    @property
    def order(self) -> tuple[str, int, int]:
        return self.months[0], ("early", "annual", "monthly").index(self.stage), self.round


@dataclass(frozen=True)
class Timeline:
    first_month: str
    month_count: int | None  # None for a market that keeps running

    @property
    def last_month(self) -> str | None:
        return add_months(self.first_month, self.month_count - 1) if self.month_count else None

    def __contains__(self, month: str) -> bool:
        return self.first_month <= month <= (self.last_month or month)

    def has_partition(self, key: str) -> bool:
        """Whether the market runs in that month or planning year."""
        return bool(self.months_of(key)) if key.isdigit() else key in self

    def year_of(self, month: str) -> str:
        """The planning year, named by the year in which it starts."""
        return str(int(month[:4]) - (month[5:] < self.first_month[5:]))

    def months_of(self, year: str) -> tuple[str, ...]:
        """The months of a planning year, as far as the market runs."""
        first = year + self.first_month[4:]
        return tuple(month for month in month_range(first, add_months(first, 11)) if month in self)

    def event(self, name: str) -> Event | None:
        """None if `name` is no event's name, or is outside the market's months."""
        match = _EVENT.fullmatch(name)
        if match is None:
            return None
        year, suffix = match[1], match[2] or "r1"
        if suffix.isdigit():
            return Event(name, (name,), "monthly") if name in self else None
        months = self.months_of(year)
        if not months:
            return None
        if suffix == "early":
            return Event(name, months, "early")
        return Event(year if suffix == "r1" else name, months, "annual", int(suffix[1:]))
