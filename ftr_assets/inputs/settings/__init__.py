"""`market.toml`: every setting with its default."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import BaseModel, Field, ValidationError

from ftr_assets.errors import InputError, Problem
from ftr_assets.inputs.problems import suggestion
from ftr_assets.inputs.settings.allocation import AllocationSettings
from ftr_assets.inputs.settings.calendar import CalendarSettings
from ftr_assets.inputs.settings.clearing import (
    AuctionSettings,
    CapacitySettings,
    DispatchSettings,
    SolverSettings,
)
from ftr_assets.inputs.settings.grid import GridSettings
from ftr_assets.inputs.settings.schedule import CorrectionSettings, ScheduleSettings
from ftr_assets.inputs.settings.section import Month, Section
from ftr_assets.inputs.settings.settlement import SettlementSettings
from ftr_assets.inputs.text import read_whole
from ftr_assets.rights.calendar import CALENDARS, Calendar


class Settings(Section):
    first_month: Month | None = None
    """The first month, such as `"2020-01"`; it also starts the planning year. A market needs it."""
    months: Annotated[int, Field(ge=1, le=1200, strict=True)] | None = None
    """How long the market lasts. Leave it out for one that keeps running."""
    calendar: str = "utc"
    """The clock and the time-of-use classes: a built-in calendar, or one under `calendars`."""
    calendars: dict[str, CalendarSettings] = {}
    grid: GridSettings = GridSettings()
    capacity: CapacitySettings = CapacitySettings()
    dispatch: DispatchSettings = DispatchSettings()
    allocation: AllocationSettings = AllocationSettings()
    auction: AuctionSettings = AuctionSettings()
    settlement: SettlementSettings = SettlementSettings()
    solver: SolverSettings = SolverSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    corrections: CorrectionSettings = CorrectionSettings()

    def build_calendar(self) -> Calendar:
        own = self.calendars.get(self.calendar)
        return own.build(self.calendar) if own else CALENDARS[self.calendar.lower()]


def read_settings(path: Path) -> tuple[Settings, list[Problem]]:
    """The settings and what is wrong with them. A wrong one keeps its default, so that checking can go on."""
    text = read_whole(path)
    try:
        given = tomllib.loads(text)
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
        if len(place) > 1 and isinstance(section, dict):
            section.pop(place[1], None)
        else:
            given.pop(place[0], None)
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
