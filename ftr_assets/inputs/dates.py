"""Dates, times and months in their usual spellings. A cell that cannot be read gives None."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal

Order = Literal["day_first", "month_first"]

_FULL_NAMES = "january february march april may june july august september october november december"
MONTH_NAMES = {
    spelling: number
    for number, name in enumerate(_FULL_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:t|,? +)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]m))"
    rf" ?(?P<half>[ap]m)? ?(?P<zone>{'|'.join(_ZONES)})?(?P<offset>[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")
_EITHER_WAY = re.compile(r"(\d\d?)([-/])(\d\d?)[-/](?:\d{4}|\d\d)(?!\d)")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def order_shown(cells: Iterable[str]) -> set[Order]:
    """The orders of day and month that some cell, such as 31/01/2020, leaves no doubt about."""
    shown: set[Order] = set()
    for match in filter(None, map(_EITHER_WAY.match, cells)):
        if (int(match[1]) > 12) != (int(match[3]) > 12):
            shown.add("day_first" if int(match[1]) > 12 else "month_first")
    return shown


def is_ambiguous(text: str) -> bool:
    one, other = parse_time(text, "day_first"), parse_time(text, "month_first")
    return one is not None and other is not None and one != other


def parse_time(text: str, order: Order | None = None) -> datetime | None:
    """In UTC if the text has an offset, else naive."""
    try:
        time = _time(text, order)
        if time is None or not 1900 <= time.year < 3000:
            return None
        return time.astimezone(UTC) if time.tzinfo else time
    except (ValueError, OverflowError, KeyError):
        return None


def parse_month(text: str, may_be_last_day: bool = False) -> str | None:
    """As YYYY-MM. A spreadsheet turns a month into its first day, which tells the day from the month."""
    parts = re.findall(r"\d+|[a-z]+", text.lower()) if text.isascii() and len(text) < 40 else []
    if len(parts) == 1 and len(text) == 6:
        parts = [text[:4], text[4:]]
    if len(parts) == 2 and not re.fullmatch(r"\d{5}\.\d+", text):
        year, month = parts if parts[0].isdigit() and len(parts[0]) == 4 else parts[::-1]
        if not year.isdigit() or len(year) not in ((2, 4) if month in MONTH_NAMES else (4,)):
            return None
        first = parse_time(f"{_year(year)}-{month}-01")
        return f"{first:%Y-%m}" if first else None
    days = {parse_time(text, "day_first"), parse_time(text, "month_first")}
    months = {
        f"{day:%Y-%m}"
        for day in days
        if day and not day.hour and (day.day == 1 or (may_be_last_day and (day + timedelta(1)).day == 1))
    }
    return months.pop() if len(months) == 1 else None


def _time(text: str, order: Order | None) -> datetime | None:
    if len(text) > 60:
        return None
    if re.fullmatch(r"[2-7]\d{4}(?:[.,]\d+)?", text):  # a spreadsheet's count of days, 1954 to 2119
        return _SPREADSHEET_EPOCH + timedelta(minutes=round(float(text.replace(",", ".")) * 1440))
    try:
        return _to_the_second(datetime.fromisoformat(text))
    except ValueError:
        text = _WEEKDAY.sub("", text.lower())
    clock = _CLOCK.search(text)
    day = _day(text[: clock.start()] if clock else text, order)
    if day is None or clock is None:
        return day
    hour, minute, second = (float(clock[part] or 0) for part in ("hour", "minute", "second"))
    if minute >= 60 or second >= 60 or hour + minute / 60 > (12.99 if clock["half"] else 24):
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    time = _to_the_second(day + timedelta(hours=hour, minutes=minute, seconds=second))
    if offset := clock["offset"]:
        shift = timedelta(hours=int(offset[1:3]), minutes=int(offset[3:].lstrip(":") or 0))
        return time.replace(tzinfo=timezone(-shift if offset[0] == "-" else shift))
    return time.replace(tzinfo=timezone(timedelta(hours=_ZONES[clock["zone"]]))) if clock["zone"] else time


def _to_the_second(time: datetime) -> datetime:
    """A spreadsheet's arithmetic leaves 13:59:59.999."""
    return (time + timedelta(seconds=0.5)).replace(microsecond=0) if time.microsecond else time


def _day(text: str, order: Order | None) -> datetime | None:
    parts = [part for part in re.split(r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)) if part]
    if len(parts) != 3:
        return None
    first, second, _ = parts
    if first.isdigit() and len(first) == 4:
        year, month, day = parts
    elif first in MONTH_NAMES:
        month, day, year = parts
    elif second in MONTH_NAMES or "." in text or int(first) > 12:
        day, month, year = parts
    elif int(second) > 12 or int(first) == int(second) or order == "month_first":
        month, day, year = parts
    elif order == "day_first":
        day, month, year = parts
    else:
        return None
    if len(year) not in (2, 4):
        return None
    return datetime(_year(year), MONTH_NAMES.get(month) or int(month), int(day))


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else 1970 + (int(digits) - 70) % 100
