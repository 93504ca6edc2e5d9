"""Load that changes supplier."""

import polars as pl

from ftr_assets.inputs.case import Case
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import check_participants
from ftr_assets.inputs.table import Column, Source, needed, read_table
from ftr_assets.rights.migration import loads_after

MIGRATIONS = (
    Column("month", "month", required=True, filled=True, meaning="First month with the new supplier"),
    needed("from_participant", meaning="Old supplier"),
    needed("to_participant", meaning="New supplier"),
    Column("share", "number", least=0, meaning="Part of the old supplier's load that leaves"),
    Column("load", meaning="Load that moves whole"),
    Column("sink", meaning="Move only the rights that end at this node"),
)


def read_migrations(source: Source | None, case: Case, problems: Problems) -> pl.DataFrame:
    """Sorted by month. A blank `share` is that of the `load` named in its supplier's MW."""
    before = len(problems)
    rows = read_table(source, MIGRATIONS, problems)
    rows = rows.filter(~problems.reported_since(before))
    leaving, joining = pl.col("from_participant"), pl.col("to_participant")
    check_participants(rows, "to_participant", problems)
    problems.flag(rows, leaving == joining, "'{to_participant}' is both the old and the new supplier")
    cause = "'{to_participant}' is a transmission owner, which may not take a long position"
    problems.flag(rows, joining.is_in(list(case.vocabulary.owners)), cause)
    problems.unknown(rows, "sink", case.grid.nodes, "a bus or a hub")
    problems.unknown(rows, "load", case.operations.loads["load"].drop_nulls(), "a load")
    problems.repeated(rows, "month", "load")
    problems.flag(rows, pl.col("share").is_null() & pl.col("load").is_null(), "give a share, or a load")
    problems.flag(rows, pl.col("share") > 1, "share is {share}, but must be at most 1")

    loads = case.operations.loads.with_columns(participant=pl.coalesce("participant", "load"))
    months = [rows.clear()]
    for of_month in rows.sort("month").partition_by("month"):
        months.append(_with_shares(of_month, loads, problems))
        loads = loads_after(loads, of_month)
    rows = pl.concat(months)

    # A row without a sink moves its share at every sink.
    named = pl.col("sink").is_not_null()
    everywhere = (pl.col("share") * ~named).sum().over("month", leaving)
    total = everywhere + (pl.col("share") * named).sum().over("month", leaving, "sink")
    problems.flag(
        rows.filter(pl.col("share") <= 1).with_columns(total=total),
        pl.col("total") > 1 + 1e-9,
        "the shares that leave '{from_participant}' in {month} add up to {total:g}, which is more than 1",
    )
    return rows.sort("month", "from_participant", "to_participant", "sink", "load", "share")


def _with_shares(rows: pl.DataFrame, loads: pl.DataFrame, problems: Problems) -> pl.DataFrame:
    """One month's rows. `loads` has the suppliers of the month before."""
    supplied = loads.with_columns(
        part=pl.col("mw") / pl.col("mw").sort().sum().over("participant"),
        alike=((pl.col("profile").n_unique() == 1) & (pl.col("mw") >= 0).all()).over("participant"),
    )
    by_load = supplied.group_by("load").agg(
        pl.col("part").sort().sum(), pl.col("alike").first(), supplier=pl.col("participant").first()
    )
    named = rows.join(by_load, on="load", how="left", maintain_order="left")
    problems.flag(
        named,
        pl.col("supplier") != pl.col("from_participant"),
        "the load '{load}' is served by '{supplier}' before {month}, not by '{from_participant}'",
    )
    blank = pl.col("share").is_null() & pl.col("supplier").is_not_null()
    cause = "share is blank, and does not follow from the load"
    problems.flag(named, blank & pl.col("sink").is_not_null(), cause + " when a sink is named")
    problems.flag(
        named,
        blank & ~(pl.col("alike") & pl.col("part").is_finite()),
        cause + ": the loads of '{supplier}' need one profile and positive mw for that",
    )
    return named.with_columns(pl.col("share").fill_null(pl.col("part").fill_nan(None))).select(rows.columns)
