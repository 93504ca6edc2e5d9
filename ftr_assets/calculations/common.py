"""What the single calculations share: the time that they cover, and the shape of their results."""

import logging
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.arrays import Times
from ftr_assets.clearing.feasibility import Release
from ftr_assets.inputs import limits
from ftr_assets.inputs.case import Case, TableLike
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.timeline import Timeline
from ftr_assets.rights.months import month_range
from ftr_assets.rights.periods import UNDATED_HOUR, periods_of
from ftr_assets.store.tables import TABLES

Tables = dict[str, pl.DataFrame]
NOTES = logging.getLogger("ftr.notes")  # what a calculation leaves out; the command shows it


def note_omissions(case: Case) -> None:
    if NOTES.isEnabledFor(logging.INFO):
        for note in case.omissions:
            NOTES.info(note)


def note_local_optimum(release: Release) -> None:
    if release.network_model == "ac":
        NOTES.info("On the AC model this result is a local optimum: a better one may exist.")


def release_for(
    case: Case, months: list[str], share: float, problems: Problems, *rights: pl.DataFrame
) -> Release:
    if not 0 <= share <= 1:
        problems.add("capacity", None, f"{share} is not a share from 0 to 1")
    problems.stop_if_any()
    note_omissions(case)
    periods = periods_of(case.calendar, months, pl.concat([each["tou"] for each in rights]).unique())
    return Release(
        case.network, case.planned_outages, periods, share, network_model=case.settings.dispatch.network
    )


def term_of(case: Case, file: TableLike, requests: pl.DataFrame, held: pl.DataFrame) -> list[str]:
    """The months that a calculation covers: from the first of these that has dates, else none."""
    settings = case.settings
    timeline = Timeline(settings.first_month, settings.months) if settings.first_month else None
    if timeline and isinstance(file, str | Path) and (event := timeline.event(Path(file).stem.lower())):
        return list(event.months)
    first_year = list(timeline.months_of(timeline.first_month[:4])) if timeline else []
    named = _months_named(requests)
    if (
        named
        and requests.select(pl.any_horizontal(pl.col("first_month", "last_month").is_null()).any()).item()
    ):
        named += first_year  # a blank month means the whole term
    named = (
        named
        or first_year
        or _months_named(held)
        or case.calendar.months(_outage_hours(case.planned_outages)).to_list()
    )
    months = month_range(min(named), max(named)) if named else []
    limits.check(file if isinstance(file, str | Path) else "rights", len(months), limits.MONTHS, "months")
    return months


def _months_named(rights: pl.DataFrame) -> list[str]:
    return pl.concat([rights["first_month"], rights["last_month"]]).drop_nulls().unique().to_list()


def hours_of(case: Case) -> Times:
    """The hours of the profiles, else of the market's months, else of the outages, else one."""
    settings, times = case.settings, case.operations.profiles["time"].drop_nulls().to_numpy()
    if len(times):
        return times
    if settings.first_month:
        months = Timeline(settings.first_month, settings.months or 1)
        return np.concatenate(
            [case.calendar.hours(month) for month in month_range(months.first_month, str(months.last_month))]
        )
    outage_hours = _outage_hours(case.operations.outages)
    return outage_hours if len(outage_hours) else UNDATED_HOUR


def _outage_hours(outages: pl.DataFrame) -> Times:
    dated = outages.drop_nulls(["start", "end"])
    if dated.is_empty():
        return UNDATED_HOUR[:0]
    start = dated["start"].to_numpy().min().astype("datetime64[h]").astype("datetime64[us]")
    end = dated["end"].to_numpy().max()
    months = (end.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(int)
    limits.check(dated["file"][0], months, limits.MONTHS, "months from the first outage to the last")
    return np.arange(start, end, np.timedelta64(1, "h"))


def conformed(tables: Tables) -> Tables:
    return {
        name: TABLES[name].conform(rows.with_columns(event=pl.lit(None, pl.String)))
        for name, rows in tables.items()
    }
