"""The tables that only the studies read: scenarios, bid prices and candidates for switching."""

from collections.abc import Collection
from pathlib import Path

import polars as pl

from ftr_assets.inputs.case import CaseLike, TableLike, source_of, tables_in
from ftr_assets.inputs.cells import key_of
from ftr_assets.inputs.problems import Problems, listed
from ftr_assets.inputs.table import Column, Named, Source, fits, keys_of, read_table, sheets_of

STUDY_TABLES = {
    "scenarios": (
        Column("scenario", required=True, filled=True, meaning="Name. Rows that share it happen together"),
        Column("probability", "number", least=0, meaning="They sum to 1. Without any, all are equal"),
        Column("branch", meaning="A branch that is out or re-rated; blank for none"),
        Column("factor", "number", least=0, meaning="Share of its ratings left; blank or 0 takes it out"),
        Column("load_scale", "number", least=0, meaning="Multiplies the `mw` of every load; blank is 1"),
        Column("bid_scale", "number", least=0, meaning="Multiplies the `price` of every load; blank is 1"),
    ),
    "bid_prices": (
        Column("bus", required=True, filled=True, meaning="Bus"),
        Column("price", "number", required=True, meaning="Its bid per MWh; blank for the expected LMP"),
        Column("mw", "number", least=0, meaning="Its quantity at an alpha of 1; blank for the expected one"),
        Column("side", "word", meaning="`supply` or `demand`; blank for that of its expected net injection"),
    ),
    "candidates": (
        Column("branch", required=True, filled=True, meaning="A branch to try opening"),
        Column("group", meaning="Rows that share a name are opened together"),
    ),
}
_WHOLE_SCENARIO = ("probability", "load_scale", "bid_scale")
_ROUNDING = 0.011  # three probabilities of 0.33 pass
_LIKELY_PERCENT = 10


def study_source(case: CaseLike, given: TableLike | None, name: str, problems: Problems) -> Source | None:
    """The table that is given, else the case folder's own of that name."""
    if given is None and isinstance(case, str | Path):
        return tables_in(Path(case), problems, (name,)).get(name)
    return source_of(given, name)


def read_scenarios(source: Source, branches: Collection[str], problems: Problems) -> pl.DataFrame:
    """Sorted by name, without blanks but for `branch` and `factor`, and with probabilities that sum to 1."""
    before = len(problems)
    rows = read_table(source, STUDY_TABLES["scenarios"], problems).drop_nulls("scenario")
    readable, file = len(problems) == before, _name(source)
    rows = problems.disagreeing(rows, "scenario", *_WHOLE_SCENARIO)
    problems.unknown(rows, "branch", branches, "a branch")
    problems.repeated(rows, "scenario", "branch")
    problems.flag(rows, pl.col("branch").is_null() & (pl.col("factor") != 1), "a factor needs a branch")
    heads = rows.unique("scenario", keep="first", maintain_order=True)
    if heads["probability"].null_count() == heads.height:
        rows, total = rows.with_columns(probability=1.0), float(heads.height)
    else:
        total = float(heads["probability"].sort().sum())
        if readable:
            blank = pl.col("probability").is_null()
            problems.flag(heads, blank, "scenario '{scenario}' has no probability, but others have")
            if abs(total - 1) > _ROUNDING and not heads["probability"].has_nulls():
                problems.add(file, None, f"the probabilities sum to {total:.6g}, not to 1")
    if readable and rows.is_empty():
        problems.add(file, None, "has no scenarios")
    return rows.sort("scenario", "branch").with_columns(
        pl.col("probability") / (total or 1),
        pl.col("load_scale", "bid_scale").fill_null(1),
        factor=pl.when(pl.col("branch").is_not_null()).then(pl.col("factor").fill_null(0)),
    )


def scenario_slips(rows: pl.DataFrame) -> list[str]:
    """Notes on what is valid but seldom meant."""
    notes = [
        f"A {name} of {largest:g} means {largest:g} times as much. For a percentage write {largest:g}%."
        for name, largest in rows.select(pl.col("factor", "load_scale", "bid_scale").max())
        .row(0, named=True)
        .items()
        if (largest or 0) >= _LIKELY_PERCENT
    ]
    names = rows["scenario"].unique().sort()
    if alike := names.filter(names.str.to_lowercase().is_duplicated()).to_list():
        notes.append(f"These are separate scenarios, as letter case counts in a name: {listed(alike)}.")
    return notes


def unread_columns(source: Source | None, table: str) -> list[str]:
    """A note on them, for a readable table. Most columns are optional, so a misnamed one goes unnoticed."""
    if source is None:
        return []
    columns = STUDY_TABLES[table]
    known = {key for column in columns for key in keys_of(column)}
    headers = [sheet.header for sheet in sheets_of(source, known) if fits(sheet, columns)]
    unread = [name for header in headers for name in header if name and key_of(name) not in known]
    read = ", ".join(column.name for column in columns)
    return [f"Ignored in {_name(source)}: {listed(unread)}. The columns read are {read}."] * bool(unread)


def read_bid_prices(source: Source | None, buses: Collection[str], problems: Problems) -> pl.DataFrame:
    before = len(problems)
    rows = read_table(source, STUDY_TABLES["bid_prices"], problems)
    if source is not None and len(problems) == before and rows.is_empty():
        problems.add(_name(source), None, "has no bids")
    problems.unknown(rows, "bus", buses, "a bus")
    problems.unknown(rows, "side", ("supply", "demand"), "supply or demand")
    problems.repeated(rows, "bus")
    return rows


def read_candidates(source: Source, branches: Collection[str], problems: Problems) -> dict[str, list[str]]:
    """The branches that each candidate opens, by its name."""
    before = len(problems)
    rows = read_table(source, STUDY_TABLES["candidates"], problems).drop_nulls("branch")
    if len(problems) == before and rows.is_empty():
        problems.add(_name(source), None, "has no candidates")
    problems.unknown(rows, "branch", branches, "a branch")
    alone = rows.filter(pl.col("group").is_null())["branch"]
    problems.flag(
        rows, pl.col("group").is_in(alone.implode()), "group '{group}' is also a branch listed alone"
    )
    groups = rows.group_by(name=pl.coalesce("group", "branch")).agg(pl.col("branch").unique().sort())
    return dict(groups.sort("name").iter_rows())


def _name(source: Source) -> str:
    return source.name if isinstance(source, Named) else str(source)
