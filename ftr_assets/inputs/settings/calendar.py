"""A market's own calendar, under `[calendars.<name>]`."""

from datetime import date
from typing import Annotated, Literal
from zoneinfo import available_timezones

from pydantic import Field, field_validator, model_validator

from ftr_assets.inputs.problems import suggestion
from ftr_assets.inputs.settings.section import ClassName, Section
from ftr_assets.rights.calendar import ALL, Calendar, HourClass


class ClassSettings(Section):
    days: list[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]]
    """The days of the class. A holiday is the day `holiday`, and no weekday."""
    hours_ending: list[Annotated[int, Field(ge=1, le=24)]]
    """Its hours on those days, from 1 to 24."""


class CalendarSettings(Section):
    timezone: str
    """The clock, such as `"Europe/Madrid"`."""
    classes: dict[ClassName, ClassSettings] = {}
    rest: ClassName = "offpeak"
    """The class of the hours that fit no other. An hour is in the first class that fits."""
    groups: dict[ClassName, Annotated[list[str], Field(min_length=1)]] = {}
    """Further classes, each a list of others."""
    nerc_holidays: bool = False
    """Whether NERC's six holidays count."""
    holidays: list[date] = []
    """Further holidays."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if name not in available_timezones():
            raise ValueError(f"'{name}' is not a time zone{suggestion(name, available_timezones())}")
        return name

    @model_validator(mode="after")
    def _distinct_classes(self) -> "CalendarSettings":
        names = [ALL, *self.classes, self.rest, *self.groups]
        if len(set(names)) < len(names):
            raise ValueError("the classes, the groups, `rest` and 'all' need different names")
        if strangers := {part for parts in self.groups.values() for part in parts} - {
            *self.classes,
            self.rest,
        }:
            raise ValueError(f"a group names '{min(strangers)}', which is not one of the classes")
        return self

    def build(self, name: str) -> Calendar:
        classes = tuple(
            HourClass(tou, tuple(each.days), tuple(each.hours_ending)) for tou, each in self.classes.items()
        )
        groups = tuple((tou, tuple(parts)) for tou, parts in self.groups.items())
        rest = self.rest if classes else ALL
        return Calendar(name, self.timezone, classes, rest, groups, self.nerc_holidays, tuple(self.holidays))
