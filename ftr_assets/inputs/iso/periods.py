"""The terms of rights whose auction results give only the name of an auction or of a period."""

import re
from collections.abc import Sequence

import polars as pl

from ftr_assets.inputs.dates import MONTH_NAMES, parse_month
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.months import add_months

_Term = tuple[str, str]  # the first month and the last


def with_terms(
    rights: pl.DataFrame,
    iso: str | None,
    planning_year: int | None,
    priced: Sequence[str],
    problems: Problems,
) -> tuple[pl.DataFrame, list[str]]:
    """Fills in `first_day` and `last_day` from `period`. Also returns notes on what had to be inferred."""
    found, notes = [], {}
    for period, titles, file, row in (
        (rights.drop_nulls("period").unique(["period", "titles"], keep="first", maintain_order=True))
        .select("period", "titles", "file", "row")
        .rows()
    ):
        try:
            if iso == "isone":
                term = _isone(period)
            else:
                term, basis = _pjm(period, titles, planning_year, priced)
                notes[f"Period {period} is taken as {' to '.join(dict.fromkeys(term))}, from {basis}."] = (
                    basis
                )
            found.append((period, titles, *term))
        except ValueError as error:
            problems.add(file, row, str(error))
    if not found:
        return rights, []
    terms = pl.DataFrame(found, schema=["period", "titles", "first_day", "last_day"], orient="row")
    terms = terms.with_columns((pl.col("first_day", "last_day") + "-01").str.to_date("%Y-%m-%d"))
    dated = rights.update(terms.with_columns(pl.col("last_day").dt.month_end()), on=["period", "titles"])
    return dated, [note for note, basis in notes.items() if basis]


def _isone(name: str) -> _Term:
    """`LT1 2022` is that year, `MAR 2022` that month, and `JAN 2022 MAR` the March sold in January."""
    if match := re.fullmatch(r"(?i)LT ?\d ([12]\d{3})", name):
        return f"{match[1]}-01", f"{match[1]}-12"
    match = re.fullmatch(r"(?i)([a-z]+ [12]\d{3})(?: ([a-z]+))?", name)
    held = parse_month(match[1] if match else name)
    if held and not (match and match[2]):
        return held, held
    if held and match and (number := MONTH_NAMES.get(match[2].lower())):
        month = add_months(held, (number - int(held[5:])) % 12)
        return month, month
    raise ValueError(f"the auction name '{name}' is not like 'LT1 2022', 'MAR 2022' or 'JAN 2022 MAR'")


def _pjm(period: str, titles: str, planning_year: int | None, priced: Sequence[str]) -> tuple[_Term, str]:
    """A period lies in a planning year from June to May, which the rows do not name."""
    if month := parse_month(period):
        return (month, month), ""
    word = period.lower().replace(" ", "")
    if word in MONTH_NAMES:
        offset, length = (MONTH_NAMES[word] - 6) % 12, 1
    elif match := re.fullmatch(r"q([1-4])|(?:yr|year)([1-3])|all|annual", word):
        offset = 3 * (int(match[1] or 1) - 1) + 12 * (int(match[2] or 1) - 1)
        length = 3 if match[1] else 12
    else:
        raise ValueError(f"the period '{period}' is not a month, Q1 to Q4, YR1 to YR3 or All")

    def term(year: int) -> _Term:
        first = add_months(f"{year}-06", offset)
        return first, add_months(first, length - 1)

    if planning_year is not None:
        return term(planning_year), ""
    if (year := _year_named(titles)) is not None:
        return term(year), "the name of the sheet or the file"
    years = sorted({_year_of(month) for month in priced})
    years = [
        year for year in years if any(term(year)[0] <= month <= term(year)[1] for month in priced)
    ] or years[:1]
    if len(years) != 1 or word.startswith("y"):
        raise ValueError(f"nothing shows the year of the period '{period}'; give it with --planning-year")
    return term(years[0]), "the dates of the prices"


def _year_named(titles: str) -> int | None:
    """From `2024-2025`, `24/25` or `Mar 2025`."""
    for title in titles.lower().split("\n"):
        for match in re.finditer(r"(?<![\d/-])(?:20)?(\d\d)[-/_ ](?:20)?(\d\d)(?![\d/]|-\d)", title):
            # 2010-11 could be a November.
            if int(match[2]) - int(match[1]) in (1, 3) and int(match[2]) > 12:
                return 2000 + int(match[1])
        for match in re.finditer(r"([a-z]+)[-_ ]*(20\d\d)(?!\d)", title):
            if match[1] in MONTH_NAMES and "annual" not in title:
                return _year_of(f"{match[2]}-{MONTH_NAMES[match[1]]:02}")
    return None


def _year_of(month: str) -> int:
    return int(month[:4]) - (month[5:] < "06")
