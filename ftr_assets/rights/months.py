"""Months as `YYYY-MM` text, which sorts and compares in time order."""

import re

MONTH_PATTERN = r"[12]\d{3}-(?:0[1-9]|1[0-2])"


def add_months(month: str, count: int) -> str:
    year, index = divmod(_ordinal(month) + count, 12)
    return f"{year:04d}-{index + 1:02d}"


def month_range(first: str, last: str) -> list[str]:
    """From `first` to `last`, both included."""
    return [add_months(first, count) for count in range(_ordinal(last) - _ordinal(first) + 1)]


def _ordinal(month: str) -> int:
    return 12 * int(month[:4]) + int(month[5:]) - 1


def is_month(text: str) -> bool:
    return re.fullmatch(MONTH_PATTERN, text) is not None
