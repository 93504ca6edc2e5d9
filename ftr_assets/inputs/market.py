"""A market folder, read and checked as a whole."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.clearing.contracts import WITHHELD, Contracts
from ftr_assets.clearing.nominations import Rules
from ftr_assets.errors import InputError
from ftr_assets.inputs.allocation import allocation_sources
from ftr_assets.inputs.case import SETTINGS_FILE, Case, read_case, tables_in
from ftr_assets.inputs.contracts import check_schedules, read_contracts
from ftr_assets.inputs.entitlements import read_rules
from ftr_assets.inputs.migrations import read_migrations
from ftr_assets.inputs.owners import read_owners
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import read_rights, read_trades
from ftr_assets.inputs.table import Source
from ftr_assets.inputs.terms import resolved_bids, with_what_is_sold, within_term
from ftr_assets.inputs.timeline import Event, Timeline
from ftr_assets.rights.book import book_of, held_in
from ftr_assets.rights.migration import followed
from ftr_assets.rights.months import month_range
from ftr_assets.rights.trades import OVERDRAWN, overdrawn

# In the order in which an event takes them, with how each marks the `right_id` of its rights.
_REQUESTS = {"nominations": "allocated/", "trades": "traded/", "bids": ""}


@dataclass(frozen=True, eq=False)
class Market:
    folder: Path
    case: Case
    timeline: Timeline
    holdings: pl.DataFrame
    filed: dict[tuple[str, str], pl.DataFrame]  # by (nominations, trades or bids; event)
    blank: dict[str, pl.DataFrame]
    rules: Rules
    contracts: Contracts
    migrations: pl.DataFrame
    owners: pl.DataFrame
    unopened: frozenset[str] = frozenset()  # annual rounds whose date has not come

    def migrations_through(self, month: str) -> pl.DataFrame:
        """Those that the annual allocation has to follow by `month`: of the same planning year."""
        first = self.timeline.months_of(self.timeline.year_of(month))[0]
        return self.migrations.filter(pl.col("month") >= first, pl.col("month") <= month)

    def requests(self, table: str, event: Event) -> pl.DataFrame:
        """An event's nominations, trades or bids; no rows if it has no file."""
        return self.filed.get((table, event.name), self.blank[table])

    def event(self, name: str) -> Event:
        if (event := self.timeline.event(name)) is None:
            raise InputError.at(self.folder, f"has no event '{name}'")
        return event

    def annual_rounds(self, year: str) -> list[Event]:
        """As many as the setting says, or else as the highest round that has a file."""
        filed = [self.event(name) for _, name in self.filed]
        highest = max(
            (each.round for each in filed if each.stage == "annual" and each.partition == year), default=1
        )
        count = self.case.settings.auction.annual_rounds or highest
        return [self.event(f"{year}-r{number}") for number in range(1, count + 1)]


def read_market(folder: str | Path) -> Market:
    """Raises an `InputError` with every problem found."""
    folder, problems = Path(folder), Problems()
    if not folder.is_dir():
        raise InputError.at(folder, "is not a folder" if folder.exists() else "does not exist")
    if not (folder / SETTINGS_FILE).exists():
        problems.add(folder, None, f"has no {SETTINGS_FILE}; `ftr init` writes a market to start from")
    case = read_case(folder, problems)
    case.require(problems, "offers", "loads")
    holdings = read_holdings(case.sources.get("holdings"), case, problems)
    sources = allocation_sources(folder, problems)
    rules, contracts = read_rules(sources, case, problems), read_contracts(sources, case, problems)
    migrations = read_migrations(sources.get("migrations"), case, problems)
    owners = read_owners(sources.get("owners"), case, problems)
    _check_free(contracts.terms, holdings, problems)
    if case.settings.first_month is None:
        settings = str(folder / SETTINGS_FILE)
        if Path(settings).exists() and not any(
            each.file == settings and ("first_month" in each.cause or "TOML" in each.cause)
            for each in problems.found
        ):
            problems.add(settings, None, 'first_month is missing; write it like first_month = "2020-01"')
        problems.stop_if_any()
    timeline = Timeline(str(case.settings.first_month), case.settings.months)
    if timeline.last_month:
        months = month_range(timeline.first_month, timeline.last_month)
        hours = np.concatenate([case.calendar.hours(month) for month in months])
        case.operations.check_hours(hours, case.calendar.timezone, problems)
        check_schedules(contracts, case, hours, problems)

    # A sale may name any right that an earlier event could award, so events are read in order.
    filed, sellable = {}, book_of([holdings, contracts.rights.filter(~WITHHELD)])
    for event, table, path in _event_files(folder, timeline, case, problems):
        filed[table, event.name] = requests = _read_requests(path, table, event, case, sellable, problems)
        new = requests.filter(pl.col("side") != "sell") if table == "bids" else requests
        _check_free(new, sellable, problems)
        if table == "trades":  # the MW of awarded rights are known only when the event runs
            known = holdings.filter(pl.col("mw") >= 0)
            of_holdings = requests.join(known, left_on="sells", right_on="right_id", how="semi")
            problems.flag(overdrawn(of_holdings, known), True, OVERDRAWN)
        if table == "nominations" and event.stage == "annual":
            new = book_of([new, _migrating(new, migrations, event, problems)])
        if table == "bids":
            if event.round > 1:  # self-scheduled ARRs bid under the same id in every round
                allocated = requests.filter(pl.col("id").str.starts_with(_REQUESTS["nominations"]))
                _check_free(
                    allocated.with_columns(right_id=f"{event.partition}/" + pl.col("id")), sellable, problems
                )
            new = new.with_columns(mw=pl.when(pl.col("side") == "short").then(-1.0).otherwise("mw"))
        sellable = book_of([sellable, new])
    problems.stop_if_any()
    nothing = Event("", (timeline.first_month,), "monthly")
    blank = {table: _read_requests(None, table, nothing, case, book_of(), problems) for table in _REQUESTS}
    return Market(folder, case, timeline, holdings, filed, blank, rules, contracts, migrations, owners)


def _check_free(new: pl.DataFrame, known: pl.DataFrame, problems: Problems) -> None:
    taken = pl.col("right_id").is_in(known["right_id"].implode())
    problems.flag(new, taken, "the right_id that this would get, '{right_id}', is taken")


def _migrating(
    nominations: pl.DataFrame, migrations: pl.DataFrame, event: Event, problems: Problems
) -> pl.DataFrame:
    """The rights that new suppliers may come to hold, each from the first month in which it can."""
    migrations, found = migrations.filter(pl.col("month").is_in(event.months)), []
    for month in migrations["month"].unique().sort():
        rights = followed(
            held_in(nominations, [month, event.months[-1]]), migrations.filter(pl.col("month") <= month)
        )
        found.append(rights.filter(pl.col("id") != pl.col("right_id")))
    gained = book_of(found).unique("right_id", keep="first", maintain_order=True)
    _check_free(nominations, gained, problems)
    return gained


def read_holdings(source: Source | None, case: Case, problems: Problems) -> pl.DataFrame:
    rights = read_rights(source, "holdings", case.vocabulary, problems)
    return within_term(rights, (), problems).with_columns(right_id="id")


def _read_requests(
    path: Path | None, table: str, event: Event, case: Case, sellable: pl.DataFrame, problems: Problems
) -> pl.DataFrame:
    right_id = (pl.lit(f"{event.name}/{_REQUESTS[table]}") + pl.col("id")).alias("right_id")
    if table == "trades":
        trades = read_trades(path, case.vocabulary, problems).with_columns(right_id, participant="buyer")
        return within_term(
            with_what_is_sold(trades, "seller", sellable, event.months, problems), event.months, problems
        )
    rights = read_rights(path, table, case.vocabulary, problems).with_columns(right_id)
    if table == "bids":
        return resolved_bids(rights, sellable, event.months, problems)
    return within_term(rights, event.months, problems)


def _event_files(
    folder: Path, timeline: Timeline, case: Case, problems: Problems
) -> list[tuple[Event, str, Path]]:
    found: dict[tuple[Event, str], Path] = {}
    rounds = case.settings.auction.annual_rounds
    for table in _REQUESTS:
        for name, path in tables_in(folder / table, problems).items():
            event = timeline.event(name)
            if event is None and timeline.last_month and Timeline(timeline.first_month, None).event(name):
                continue  # for after the market's end: shortening a market should not mean deleting files
            if event is None:
                year = timeline.first_month[:4]
                examples = f"{year}, {year}-r2, {year}-early or {timeline.first_month}"
                problems.add(path, None, f"is not named after an event of this market, such as {examples}")
            elif table == "nominations" and (event.stage == "early" or event.round > 1):
                problems.add(path, None, "is named after an auction that has no allocation")
            elif rounds and event.round > rounds:
                problems.add(path, None, f"is for round {event.round}, but auction.annual_rounds is {rounds}")
            elif (event, table) in found:
                problems.add(path, None, f"is for the same event as {found[event, table].name}; keep one")
            else:
                found[event, table] = path
    ordered = sorted(found, key=lambda key: (key[0].order, list(_REQUESTS).index(key[1])))
    return [(event, table, found[event, table]) for event, table in ordered]
