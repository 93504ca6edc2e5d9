"""Rights against published day-ahead prices."""

import logging
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs import limits
from ftr_assets.inputs.dates import parse_month
from ftr_assets.inputs.iso import files_of
from ftr_assets.inputs.iso.awards import read_awards, with_classes
from ftr_assets.inputs.iso.history import PriceHistory
from ftr_assets.inputs.iso.nodes import Nodes
from ftr_assets.inputs.iso.periods import with_terms
from ftr_assets.inputs.iso.prices import read_prices
from ftr_assets.inputs.problems import Problems, counted, listed, suggestion
from ftr_assets.inputs.settings import read_settings
from ftr_assets.inputs.table import Named, Source
from ftr_assets.rights.calendar import CALENDARS, Calendar
from ftr_assets.rights.months import add_months, month_range
from ftr_assets.settlement.money import as_money
from ftr_assets.settlement.portfolio import PricedMonth, cost_cents, local_days

_Table = str | Path | pl.DataFrame
_NOTES = logging.getLogger("ftr.notes")
_MONEY = ("target", "paid", "cost", "profit")


def settle(
    rights: _Table,
    prices: _Table | Sequence[_Table],
    *,
    calendar: str | None = None,
    participant: str | None = None,
    months: Sequence[str] = (),
    planning_year: int | None = None,
    allow_gaps: bool = False,
) -> dict[str, pl.DataFrame]:
    """What each right earned: `settlements` by month, `by_right`, `by_participant` and `gaps`.

    `rights` are holdings or an ISO's auction results, and `prices` are frames, files or folders.
    `calendar` is a name or a `market.toml`, and defaults to the ISO's. `months` defaults to those that the
    prices span. `planning_year` dates PJM's periods. A missing price is an error unless `allow_gaps`.
    """
    problems = Problems()
    wanted = _months(months, planning_year, problems)
    with problems.collecting():
        chosen = _calendar(calendar)
    problems.stop_if_any()
    given: list[Any] = (
        [prices] if isinstance(prices, str | Path) or hasattr(prices, "columns") else list(prices)
    )
    named = [
        _source(each, f"prices {at}" if len(given) > 1 else "prices") for at, each in enumerate(given, 1)
    ]
    awards = read_awards(files_of([_source(rights, "rights")]), problems)
    clock = chosen or CALENDARS[awards.calendar or "utc"]
    of_rights = len(problems)
    history = read_prices(files_of(named), named, clock.timezone, problems)
    is_whole = len(problems) == of_rights
    isos = list(dict.fromkeys([*filter(None, [awards.calendar]), *history.calendars]))
    for other in isos[1:]:
        problems.add(
            history.calendars[other], None, f"holds prices of {other}, but other files are of {isos[0]}"
        )
    chosen = chosen or CALENDARS[isos[0] if isos else "utc"]
    if history.unzoned and chosen != clock:
        problems.add(history.unzoned, None, "has times without an offset; name their clock with --calendar")

    priced = chosen.months(history.hours).unique().sort().to_list()
    held = _of_participant(awards.rights, participant, problems)
    if priced:  # else the calendar may not be known
        held = with_classes(held, chosen, problems)
    held, notes = with_terms(held, awards.calendar, planning_year, priced, problems) if priced else (held, [])
    nodes = Nodes(held, history, problems)
    if len(problems) and is_whole and priced and not allow_gaps:  # else they come below, with their hours
        nodes.report_strangers(wanted or priced, problems)
    problems.stop_if_any()

    span = wanted or month_range(priced[0], priced[-1])
    _check_span(held, span)
    parts = {month: _in_month(nodes.rights, month, chosen, history, priced, bool(wanted)) for month in span}
    parts = {month: rows for month, rows in parts.items() if rows.height}
    if not parts:
        name = rights if isinstance(rights, str | Path) else "rights"
        cause = (
            f"has no right in force in {_named(span)}, so none has prices" if held.height else "has no rights"
        )
        raise InputError.at(name, cause)
    settled, gaps = [], []
    try:
        for month, rows in parts.items():
            hours = chosen.hours(month)
            one = PricedMonth(rows, chosen, hours, nodes.prices(hours, problems))
            gaps.append(one.gaps())
            if allow_gaps or not gaps[-1].height:
                settled.append(one.settled())
        missing = nodes.named(pl.concat(gaps))
        if not allow_gaps:
            nodes.report(missing, chosen, problems)
        problems.stop_if_any()
        rows = pl.concat(settled).filter((pl.col("hours") > 0) | (pl.col("missing_hours") == 0))
        rows = rows.with_columns(cost_cents(rows, chosen))
    except OverflowError as error:
        raise InputError.at(held["file"][0], f"cannot be settled: {error}") from error
    for note in [*history.notes, *notes, *_notes(held, parts, span, chosen, history)]:
        _NOTES.info(note)
    columns = ["month", "right_id", "participant", "node", "missing_hours", "when"]
    return _tables(rows) | {"gaps": missing.select(columns).sort("month", "right_id", maintain_order=True)}


def _source(table: _Table, name: str) -> Source:
    """gridstatus gives pandas frames, so any frame that polars can convert is taken."""
    return Path(table) if isinstance(table, str | Path) else Named(name, pl.DataFrame(table))


def _calendar(name: str | None) -> Calendar | None:
    if name is None:
        return None
    if name.lower().endswith(".toml"):
        settings, faults = read_settings(Path(name))
        if faults:
            raise InputError(faults)
        return settings.build_calendar()
    if (found := CALENDARS.get(name.lower().replace("-", ""))) is None:
        raise InputError.at("calendar", f"'{name}' is not a market.toml or one of {', '.join(CALENDARS)}")
    return found


def _months(months: Sequence[str], planning_year: int | None, problems: Problems) -> list[str]:
    if planning_year is not None and not 1990 <= planning_year < 2900:
        problems.add("planning year", None, f"{planning_year} is not a year such as 2025")
    parsed = {text: parse_month(text) for text in ([months] if isinstance(months, str) else months)}
    for text in (text for text, month in parsed.items() if month is None):
        problems.add("month", None, f"'{text}' is not a month such as 2020-03")
    return sorted(set(filter(None, parsed.values())))


def _of_participant(rights: pl.DataFrame, name: str | None, problems: Problems) -> pl.DataFrame:
    if name is None or rights.is_empty():
        return rights
    for test in (
        pl.col("participant") == name,
        pl.col("participant_id") == name,
        pl.col("participant").str.to_lowercase() == name.strip().lower(),
    ):
        if (own := rights.filter(test)).height:
            return own
    hint = suggestion(name, set(rights["participant"].drop_nulls()))
    problems.add(rights["file"][0], None, f"has no right of participant '{name}'{hint}")
    return own


def _check_span(rights: pl.DataFrame, span: list[str]) -> None:
    limits.check("the set of prices", len(span), limits.MONTHS, "months from the first to the last")
    if (dated := rights.drop_nulls("term_price")).height:
        months = month_range(str(dated["first_day"].min())[:7], str(dated["last_day"].max())[:7])
        limits.check(dated["file"][0], len(months), limits.MONTHS, "months from the first term to the last")


def _in_month(
    rights: pl.DataFrame,
    month: str,
    calendar: Calendar,
    history: PriceHistory,
    priced_months: list[str],
    is_wanted: bool,
) -> pl.DataFrame:
    """The rights in force, with the positions of their hours. An open end goes as far as the prices do."""
    hours, first, last = calendar.hours(month), pl.col("first_day"), pl.col("last_day")
    days = local_days(hours, calendar)
    start, end = (date.fromisoformat(str(day)) for day in (days[0], days[-1]))
    is_open, has_prices = first.is_null() | last.is_null(), is_wanted or month in priced_months
    rows = rights.filter(
        (first <= end).fill_null(True), (last >= start).fill_null(True), ~is_open | has_prices
    )
    priced = np.flatnonzero(np.isin(hours, history.hours)) if rows.height else np.zeros(0, np.int64)
    low, high = (int(priced[0]), int(priced[-1]) + 1) if len(priced) else (0, len(hours))
    # Where the prices go on in the month before or after, what is missing between them is a gap.
    low = 0 if add_months(month, -1) in priced_months else low
    high = len(hours) if add_months(month, 1) in priced_months else high
    positions = {
        "first_at": (np.searchsorted(days, rows["first_day"].fill_null(start).to_numpy()), low),
        "end_at": (np.searchsorted(days, rows["last_day"].fill_null(end).to_numpy(), side="right"), high),
    }
    return rows.with_columns(
        month=pl.lit(month),
        **{
            name: pl.when(is_open).then(edge).otherwise(pl.Series(at)).cast(pl.Int64)
            for name, (at, edge) in positions.items()
        },
    )


def _tables(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    rows = rows.with_columns(paid="target", profit=pl.col("target") - pl.col("cost"))
    # A total with an unknown part is unknown.
    totals = [
        pl.when(~pl.col(name).has_nulls()).then(pl.col(name).sum()).alias(name)
        for name in _MONEY
        if name != "paid"
    ]
    described = pl.col("participant", "kind", "side", "source", "sink", "tou")
    hours = pl.col("hours", "missing_hours")
    tables = {
        "settlements": rows.select("month", "right_id", "participant", *_MONEY, hours).sort(
            "month", "right_id"
        ),
        "by_right": rows.group_by("right_id")
        .agg(described.first(), pl.col("mw").first().abs(), hours.sum(), *totals)
        .sort("right_id"),
        "by_participant": rows.group_by("participant")
        .agg(pl.col("right_id").n_unique().cast(pl.Int64).alias("rights"), *totals)
        .sort("participant"),
    }
    return {
        name: table.with_columns(
            as_money(table[each].to_list()).alias(each) for each in _MONEY if each in table.columns
        )
        for name, table in tables.items()
    }


def _notes(
    rights: pl.DataFrame,
    parts: dict[str, pl.DataFrame],
    span: list[str],
    calendar: Calendar,
    history: PriceHistory,
) -> list[str]:
    notes = [f"Months and classes follow the calendar {calendar.name} ({calendar.timezone})."]
    for month, rows in parts.items():
        priced = np.isin(calendar.hours(month), history.hours)
        if not priced.all() and (rows["first_day"].has_nulls() or rows["last_day"].has_nulls()):
            share = f"{priced.sum()} of the {len(priced)} hours of {month}"
            notes.append(f"The prices cover {share}; rights with no term are settled only that far.")
    in_force = pl.col("right_id").is_in(pl.concat([rows["right_id"] for rows in parts.values()]).implode())
    if idle := rights.filter(~in_force)["right_id"].to_list():
        notes.append(f"Not settled, as not in force in {_named(span)}: {listed(idle)}.")
    first, last = (pl.col(name).dt.strftime("%Y-%m") for name in ("first_day", "last_day"))
    if longer := rights.filter(in_force, (first < span[0]) | (last > span[-1])).height:
        notes.append(f"Settled in part, as the term runs beyond {_named(span)}: {counted(longer, 'right')}.")
    return notes


def _named(months: list[str]) -> str:
    return " to ".join(dict.fromkeys([months[0], months[-1]]))
