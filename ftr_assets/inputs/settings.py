"""`market.toml`: every setting with its default."""

import re
import tomllib
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, get_args
from zoneinfo import available_timezones

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from ftr_assets.errors import InputError, Problem
from ftr_assets.inputs.cells import decode
from ftr_assets.inputs.problems import suggestion
from ftr_assets.rights.calendar import ALL, CALENDARS, Calendar, HourClass

Share = Annotated[float, Field(ge=0, le=1)]
Price = Annotated[float, Field(gt=0, le=1e7)]
Month = Annotated[str, Field(pattern=r"^[12]\d{3}-(0[1-9]|1[0-2])$")]
ClassName = Annotated[str, Field(pattern=r"^[a-z0-9_]+$")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class GridSettings(Section):
    file: str | None = None
    contingencies: str | None = None
    reference_bus: str | None = None


class CapacitySettings(Section):
    annual: Share = 0.75
    monthly: Share = 1.0
    early: Share = 0.375
    reactive_factor: Share = 1.0
    shortest_outage_hours: Annotated[float, Field(ge=0)] = 0


class DispatchSettings(Section):
    network: Literal["dc"] = "dc"
    overload_price: Price = 2000
    unserved_price: Price = 10000


class AllocationSettings(Section):
    method: Literal["least-squares"] = "least-squares"
    awards: Literal["ftr"] = "ftr"


class AuctionSettings(Section):
    annual_rounds: Annotated[int, Field(ge=1, le=20)] | None = None
    cash_out: bool = False


class SettlementSettings(Section):
    shortfall: Literal["carryover"] = "carryover"


class ClassSettings(Section):
    days: list[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]]
    hours_ending: list[Annotated[int, Field(ge=1, le=24)]]


class CalendarSettings(Section):
    timezone: str
    classes: dict[ClassName, ClassSettings] = {}
    rest: ClassName = "offpeak"
    groups: dict[ClassName, Annotated[list[str], Field(min_length=1)]] = {}
    nerc_holidays: bool = False
    holidays: list[date] = []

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


class Settings(Section):
    first_month: Month | None = None
    months: Annotated[int, Field(ge=1, le=1200, strict=True)] | None = None
    calendar: str = "utc"
    calendars: dict[str, CalendarSettings] = {}
    grid: GridSettings = GridSettings()
    capacity: CapacitySettings = CapacitySettings()
    dispatch: DispatchSettings = DispatchSettings()
    allocation: AllocationSettings = AllocationSettings()
    auction: AuctionSettings = AuctionSettings()
    settlement: SettlementSettings = SettlementSettings()

    def build_calendar(self) -> Calendar:
        own = self.calendars.get(self.calendar)
        return own.build(self.calendar) if own else CALENDARS[self.calendar.lower()]


def read_settings(path: Path) -> tuple[Settings, list[Problem]]:
    """The settings and what is wrong with them. A wrong one keeps its default, so that checking can go on."""
    try:
        text = decode(path.read_bytes())
        given = tomllib.loads(text)
    except OSError as error:
        raise InputError.at(path, f"cannot be read: {error.strerror}") from error
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        raise InputError.at(path, f"is not valid TOML: {error}", int(line[1]) if line else None) from error

    faults: list[tuple[tuple[Any, ...], str]] = []
    try:
        Settings.model_validate(given)
    except ValidationError as error:
        faults = [(each["loc"], _cause(each)) for each in error.errors()]
    for place, _ in faults:
        section = given.get(place[0])
        (
            section.pop(place[1], None)
            if len(place) > 1 and isinstance(section, dict)
            else given.pop(place[0], None)
        )
    settings = Settings.model_validate(given)
    names = [*CALENDARS, *settings.calendars]
    if settings.calendar not in settings.calendars and settings.calendar.lower() not in CALENDARS:
        if not any(place[:2] == ("calendars", settings.calendar) for place, _ in faults):
            faults.append((("calendar",), f"calendar '{settings.calendar}' is not one of {', '.join(names)}"))
        settings = settings.model_copy(update={"calendar": "utc"})
    return settings, [Problem(str(path), _line_of(text, place), cause) for place, cause in faults]


def _cause(error: Any) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        known = _keys(Settings)
        same_name = [each for each in known if each.split(".")[-1] == error["loc"][-1]]
        return f"the setting '{key}' is unknown{suggestion(key, same_name or known, 0 if same_name else 0.6)}"
    if error["type"] == "string_pattern_mismatch" and key == "first_month":
        return f"first_month '{error['input']}' is not a month such as \"2020-03\""
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return (
        f"{key}: {message}"
        if error["type"] in ("value_error", "missing")
        else f"{key} is {error['input']!r}, but {message}"
    )


def _keys(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += [f"{name}.{key}" for key in _keys(kind)]
    return keys


def _line_of(text: str, place: tuple[Any, ...]) -> int | None:
    """The line of a key, found by looking for each part of its path in turn."""
    found, start = None, 0
    for part in place:
        if match := re.compile(
            rf"^[ \t]*\[*(?:[\w.-]+\.)?\"?{re.escape(str(part))}\"?[ \t]*[=\].]", re.M
        ).search(text, start):
            found, start = text.count("\n", 0, match.start()) + 1, match.start()
    return found
