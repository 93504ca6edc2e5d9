"""Figures and lists as a sentence gives them."""

import calendar
from collections.abc import Sequence
from decimal import Decimal

MINUS = "\N{MINUS SIGN}"


def money(amount: Decimal | float) -> str:
    return f"{amount:z,.2f}".replace("-", MINUS)


def roughly(amount: Decimal | float) -> str:
    """Three digits, for the end of a bar."""
    rounded = float(f"{abs(float(amount)):.3g}")
    unit, suffix = next(
        (each for each in ((1e9, "B"), (1e6, "M"), (1e3, "k")) if rounded >= each[0]), (1, "")
    )
    return f"{MINUS * (amount < 0)}{rounded / unit:g}{suffix}"


def percent(ratio: float) -> str:
    """Only what is whole reads as 100%."""
    return "100%" if ratio == 1 else f"{min(ratio, 0.9999) if ratio < 1 else ratio:z.2%}".replace("-", MINUS)


def month_name(month: str) -> str:
    return f"{calendar.month_name[int(month[5:])]} {month[:4]}"


def span(months: Sequence[str]) -> str:
    first, last = month_name(months[0]), month_name(months[-1])
    return first if first == last else f"{first} to {last}"


def series(parts: Sequence[str], most: int = 4) -> str:
    """`a, b and c`, or `a, b and 7 more`."""
    shown = list(parts) if len(parts) <= most else [*parts[: most - 1], f"{len(parts) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
