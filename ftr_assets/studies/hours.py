"""The hours that a study dispatches, and how many of the period's hours each stands for."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints, Times
from ftr_assets.calculations.common import hours_of
from ftr_assets.inputs.case import Case
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.calendar import Calendar, utc_series
from ftr_assets.rights.periods import UNDATED_HOUR

_TIME = r"\d{4}(?:-\d\d(?:-\d\d(?:T\d\d(?::00)?)?)?)?"
_PERIOD = re.compile(rf"({_TIME})(?:\.\.({_TIME}))?")
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall into step with no day and no week


@dataclass(frozen=True, eq=False)
class Hours:
    times: Times  # sorted
    weight: Floats  # sums to 1
    slot: Ints  # numbers the pairs of month and class, within which the same rights are in force
    count: int  # of hours in the period
    is_sample: bool

    @property
    def is_dated(self) -> bool:
        return not np.array_equal(self.times, UNDATED_HOUR)


def on_the_clock(hours: Times, calendar: Calendar) -> pl.Series:
    return utc_series(hours).dt.convert_time_zone(calendar.timezone).dt.strftime("%Y-%m-%dT%H:%M")


def hours_in(case: Case, period: str | None, problems: Problems, called: str = "period") -> Times:
    """The case's hours within a year, month, day or hour, or from one of those through another."""
    hours = hours_of(case)
    if period is None:
        return hours
    # A time may be copied from a result, with its seconds, and a range may have spaces around its dots.
    text = re.sub(r"(\d\d:00):00", r"\1", re.sub(r"\s*\.\.\s*", "..", str(period).strip()))
    match = _PERIOD.fullmatch(text.replace(" ", "T"))
    if match is None and re.search(r"[T ]\d\d:(?!00)", text):
        problems.add(called, None, f"'{period}' is not the start of an hour")
    elif match is None:
        examples = "2020, 2020-07, 2020-07-15, 2020-07-15T17:00 or 2020-06..2020-08"
        problems.add(called, None, f"'{period}' is not written like {examples}")
    elif np.array_equal(hours, UNDATED_HOUR):
        problems.add(called, None, f"{case.name} has no dates")
    else:
        first, last, clock = match[1], match[2] or match[1], on_the_clock(hours, case.calendar)
        inside = ((clock >= first) & (clock.str.head(len(last)) <= last)).to_numpy()
        if inside.any():
            return hours[inside]
        problems.add(called, None, f"'{period}' has none of the case's hours, {clock[0]} to {clock[-1]}")
    return hours[:1]


def representative(hours: Times, calendar: Calendar, inputs: list[pl.Series], most: int) -> Hours:
    """One of each set of hours alike in month, class and `inputs`; a sample if those exceed `most`."""
    labels = calendar.months(hours) + pl.Series(calendar.classify(hours))
    slot = labels.rank("dense").cast(pl.Int64).to_numpy() - 1
    keys = [pl.Series("slot", slot), *(each.alias(str(at)) for at, each in enumerate(inputs))]
    alike = (
        pl.DataFrame(keys)
        .with_row_index("hour")
        .group_by(pl.exclude("hour"), maintain_order=True)
        .agg(pl.col("hour").first(), pl.len())
    )
    if alike.height <= most:
        chosen, weight = alike["hour"].to_numpy(), alike["len"].to_numpy()
    else:
        # Spread over the months and classes, and within each over the day.
        order = np.lexsort((hours.astype("datetime64[h]").astype(np.int64) % 24, slot))
        edges = np.arange(most + 1) * len(hours) // most
        within = (0.5 + np.arange(most) * _GOLDEN) % 1 * np.diff(edges)
        chosen = np.sort(order[edges[:-1] + within.astype(np.int64)])
        sizes, taken = np.bincount(slot)[slot[chosen]], np.bincount(slot[chosen])[slot[chosen]]
        weight = sizes / taken
    numbered = np.unique(slot[chosen], return_inverse=True)[1]
    return Hours(hours[chosen], weight / weight.sum(), numbered, len(hours), alike.height > most)
