"""Existing transmission contracts and their schedules."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ftr_assets.arrays import Times
from ftr_assets.clearing.contracts import TREATMENTS, WITHHOLDER, Contracts
from ftr_assets.inputs.case import Case
from ftr_assets.inputs.operations import spelt_profile
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import TERM, TOU, check_classes, check_participants
from ftr_assets.inputs.table import Column, Source, needed, read_table
from ftr_assets.inputs.terms import within_term
from ftr_assets.rights.book import BOOK, LEG
from ftr_assets.rights.calendar import ALL

CONTRACT_TABLES = {
    "contracts": (
        needed("contract", meaning="Name; rows that share one are its alternative paths"),
        Column("participant", required=True, meaning="Its holder"),
        needed("source", meaning="Bus or hub of injection"),
        needed("sink", meaning="Bus or hub of withdrawal"),
        Column("mw", "number", required=True, least=0, meaning="The most that it covers"),
        TOU,
        *TERM,
        Column("treatment", "word", meaning="Overrides the setting `allocation.contracts`"),
        Column("kind", "word", meaning="`obligation`, the default, or `option`"),
        Column("owner", meaning="Transmission owner that gets the converted right in the holder's place"),
    ),
    "contract_schedules": (
        needed("contract", meaning="Contract that it runs under"),
        needed("mw", "number", least=0, meaning="Power sent"),
        Column("source", meaning="Needed only to tell the contract's paths apart"),
        Column("sink", meaning="Needed only to tell the contract's paths apart"),
        Column("profile", meaning="Column of `profiles` that multiplies `mw`"),
        *TERM,
    ),
}
_WHOLE = ("participant", "mw", "tou", "first_month", "last_month", "treatment", "kind", "owner")
_CURTAILMENT_RATIO = 10


def read_contracts(sources: Mapping[str, Source], case: Case, problems: Problems) -> Contracts:
    before = len(problems)
    paths = _paths(sources.get("contracts"), case, problems)
    unreadable = len(problems) > before and paths.is_empty()
    schedules = read_table(sources.get("contract_schedules"), CONTRACT_TABLES["contract_schedules"], problems)
    schedules = _schedules(schedules.clear() if unreadable else schedules, paths, case, problems)
    names = schedules["profile"].drop_nulls().unique().sort()
    price = case.settings.allocation.curtailment_price
    return Contracts(
        case.calendar,
        _terms(paths),
        schedules,
        case.operations.profiles.select("time", *names),
        price or _CURTAILMENT_RATIO * case.settings.dispatch.unserved_price,
    )


def check_schedules(contracts: Contracts, case: Case, hours: Times, problems: Problems) -> None:
    """A schedule's profile needs a value in each of `hours` in which the schedule runs."""
    terms = contracts.terms.filter(
        pl.col("treatment") != "reserve", pl.col("tou").is_in(list(case.calendar.members))
    )
    profiled = contracts.schedules.drop_nulls("profile").join(terms.select("contract", "tou"), on="contract")
    if profiled.height:
        running = np.flatnonzero(contracts.in_force(profiled, hours).any(axis=1))
        operations = case.operations
        as_loads = replace(operations, offers=operations.offers.clear(), loads=profiled)
        as_loads.check_hours(hours[running], case.calendar.timezone, problems)


def _paths(source: Source | None, case: Case, problems: Problems) -> pl.DataFrame:
    """A row for each alternative of each contract."""
    before = len(problems)
    rows = read_table(source, CONTRACT_TABLES["contracts"], problems).drop_nulls("contract")
    unreadable = problems.reported_since(before)
    rows = problems.disagreeing(rows, "contract", *_WHOLE).with_columns(
        pl.col("tou").fill_null(ALL),
        pl.col("kind").fill_null("obligation"),
        pl.col("treatment").fill_null(case.settings.allocation.contracts),
    )
    for name in ("participant", "mw"):
        problems.flag(rows, pl.col(name).is_null() & ~unreadable, f"{name} is blank")
    for name in ("participant", "owner"):
        check_participants(rows, name, problems)
    problems.repeated(rows, "contract", "source", "sink")
    for end in ("source", "sink"):
        problems.unknown(rows, end, case.grid.nodes, "a bus or a hub")
    problems.flag(rows, pl.col("source") == pl.col("sink"), "source and sink are both '{sink}'")
    problems.unknown(rows, "treatment", TREATMENTS, "reserve, convert or placeholder")
    problems.unknown(rows, "kind", ("obligation", "option"), "obligation or option")
    check_classes(rows, case.calendar, problems)
    return within_term(rows, (), problems)


def _terms(paths: pl.DataFrame) -> pl.DataFrame:
    leg = pl.struct(
        pl.col(each.name) if each.name in paths.columns else pl.lit(None, each.dtype).alias(each.name)
        for each in LEG.fields
    )
    rows = paths.sort("contract", "source", "sink").group_by("contract", maintain_order=True)
    treatment = pl.col("treatment")
    kind = pl.when(treatment == "reserve").then(pl.lit("option")).otherwise("kind")
    return (
        rows.agg(pl.col(*_WHOLE, "file").first(), pl.col("row").min(), legs=leg)
        .with_columns(
            right_id="contract/" + pl.col("contract"),
            holder="participant",
            participant=pl.when(treatment == "convert")
            .then(pl.coalesce("owner", "participant"))
            .otherwise(pl.lit(WITHHOLDER)),
            kind=pl.when(pl.col("legs").list.len() > 1).then("contingent_" + kind).otherwise(kind),
        )
        .select("contract", "holder", "treatment", *BOOK.names(), "file", "row")
    )


def _schedules(rows: pl.DataFrame, paths: pl.DataFrame, case: Case, problems: Problems) -> pl.DataFrame:
    """With each schedule's path filled in, and its months cut to its contract's."""
    problems.unknown(rows, "contract", paths["contract"], "in the contracts table")
    rows = within_term(rows, (), problems)
    profiles = case.operations.profiles
    names = [name for name in profiles.columns if name not in ("time", "file", "row")]
    spelt = spelt_profile(names)
    problems.unknown(rows.filter(spelt.is_null()), "profile", names, "a column of the profiles table")
    rows = rows.with_columns(profile=spelt)
    for name in rows["profile"].drop_nulls().unique().sort():
        report = profiles.select("file", "row").with_columns(value=profiles[name], name=pl.lit(name))
        cause = "{name} is {value}, but it scales a contract's schedule, which cannot be negative"
        problems.flag(report, pl.col("value") < 0, cause)

    terms = paths.select("contract", "source", "sink", "first_month", "last_month")
    pairs = rows.join(terms.drop_nulls(["source", "sink"]), on="contract", suffix="_of")
    fits = [(pl.col(end) == pl.col(f"{end}_of")).fill_null(True) for end in ("source", "sink")]
    fitting = pairs.filter(*fits)
    problems.flag(
        pairs.join(fitting, on="row", how="anti"),
        True,
        "source and sink are not a path of contract '{contract}'",
    )
    problems.flag(
        fitting,
        pl.col("row").is_duplicated(),
        "contract '{contract}' has several paths; give the source and sink of this schedule",
    )
    return fitting.select(
        "contract",
        source="source_of",
        sink="sink_of",
        mw="mw",
        profile="profile",
        first_month=pl.max_horizontal("first_month", "first_month_of"),
        last_month=pl.min_horizontal("last_month", "last_month_of"),
        file="file",
        row="row",
    ).sort(pl.all())
