"""Single calculations: no store and no Dagster. Each takes files or frames and returns its tables."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.arrays import Times
from ftr_assets.clearing import allocation
from ftr_assets.clearing.auction import clear_auction
from ftr_assets.clearing.day_ahead import dispatch_hours
from ftr_assets.clearing.explain import price_parts
from ftr_assets.clearing.feasibility import Release, violations
from ftr_assets.errors import CheckError
from ftr_assets.inputs.case import Case, CaseLike, TableLike, read_case, source_of
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import read_rights
from ftr_assets.inputs.terms import resolved_bids, within_term
from ftr_assets.inputs.timeline import Timeline
from ftr_assets.rights.book import book_of, path_ends
from ftr_assets.rights.months import month_range
from ftr_assets.rights.periods import UNDATED_HOUR, periods_of
from ftr_assets.settlement.awards import awards_of, inconsistent, revenue_gap
from ftr_assets.store.tables import TABLES
from ftr_assets.tolerances import FEASIBLE_MW

Tables = dict[str, pl.DataFrame]


def dispatch(
    case: CaseLike,
    *,
    contingencies: TableLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tables:
    """Dispatches every hour of `case`: `prices`, `dispatch`, `binding_constraints`, `hours` and more.

    `case` is a folder, a grid file, or frames by table name. `contingencies` is "n-1", "none" or a table.
    `progress` is called with the hours just finished and the hours in all.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies)
    inputs.require(problems, "offers", "loads")
    hours = _hours(inputs)
    inputs.operations.check_hours(hours, inputs.calendar.timezone, problems)
    problems.stop_if_any()
    return _conformed(
        dispatch_hours(inputs.day_ahead(hours), lambda done: progress(done, len(hours)) if progress else None)
    )


def auction(
    case: CaseLike,
    bids: TableLike,
    *,
    holdings: TableLike | None = None,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
    explain: Sequence[str] = (),
    quote: TableLike | None = None,
) -> Tables:
    """Clears one auction: `awards`, `auction_prices`, `auction_constraints` and `raised_limits`.

    `holdings` defaults to the case's own. With `explain` (ids of bids) or `quote` (rights that nobody need
    have bid for), `price_parts` lists what each binding constraint adds to the price of each.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies)
    held = read_holdings(source_of(holdings, "holdings") or inputs.sources.get("holdings"), inputs, problems)
    offered = read_rights(source_of(bids, "bids"), "bids", inputs.vocabulary, problems).with_columns(
        right_id="id"
    )
    quoted = read_rights(source_of(quote, "quote"), "holdings", inputs.vocabulary, problems)
    months = _term(inputs, bids, offered, held)
    offered, quoted = (
        resolved_bids(offered, book_of([held]), months, problems),
        within_term(quoted, months, problems),
    )
    for name in sorted(set(explain) - set(offered["id"])):
        problems.add(
            bids if isinstance(bids, str | Path) else "bids", None, f"has no bid '{name}' to explain"
        )
    release = _release(inputs, months, capacity, problems, offered, held, quoted if not months else held)

    outcome = clear_auction(release, offered, book_of([held]), inputs.credit_limits)
    awards = awards_of(offered, outcome)
    if outcome.oversold_mw > FEASIBLE_MW or inconsistent(awards).height or revenue_gap(awards, outcome):
        raise CheckError("the auction's result failed its checks of feasibility, prices and revenue")
    prices, constraints = outcome.prices.nodes(), outcome.prices.constraints()
    raised = outcome.raised_limits.with_columns(stage=pl.lit("auction"))
    tables = _conformed(
        {
            "awards": awards,
            "auction_prices": prices,
            "auction_constraints": constraints,
            "raised_limits": raised,
        }
    )
    if explain or quote is not None:
        asked = pl.concat([offered.filter(pl.col("id").is_in(list(explain))), quoted], how="diagonal")
        tables["price_parts"] = price_parts(
            inputs.network, inputs.calendar, release.outages, prices, constraints, asked
        )
        if quote is not None:
            tables["quotes"] = quotes(quoted, tables["price_parts"])
    return tables


def quotes(rights: pl.DataFrame, parts: pl.DataFrame) -> pl.DataFrame:
    prices = parts.group_by("id").agg(price=pl.col("adds").sum())
    described = rights.select("id", "kind", *path_ends(), "tou", "first_month", "last_month")
    return described.join(prices, on="id", how="left", maintain_order="left").with_columns(
        pl.col("price").fill_null(0)
    )


def allocate(
    case: CaseLike,
    nominations: TableLike,
    *,
    holdings: TableLike | None = None,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
) -> Tables:
    """Allocates `nominations` by least squares, priority by priority: `allocations` and `raised_limits`."""
    problems = Problems()
    inputs = read_case(case, problems, contingencies)
    held = read_holdings(source_of(holdings, "holdings") or inputs.sources.get("holdings"), inputs, problems)
    asked = read_rights(source_of(nominations, "nominations"), "nominations", inputs.vocabulary, problems)
    months = _term(inputs, nominations, asked, held)
    asked = within_term(asked, months, problems)
    outcome = allocation.allocate(
        _release(inputs, months, capacity, problems, asked, held), asked, book_of([held])
    )
    if outcome.oversold_mw > FEASIBLE_MW:
        raise CheckError("the allocation failed the feasibility test")
    allocations = asked.with_columns(*path_ends(), right_id="id", requested_mw="mw", mw=pl.Series(outcome.mw))
    return _conformed(
        {
            "allocations": allocations,
            "raised_limits": outcome.raised_limits.with_columns(stage=pl.lit("allocation")),
        }
    )


def sft(
    case: CaseLike, rights: TableLike, *, capacity: float = 1.0, contingencies: TableLike | None = None
) -> Tables:
    """The simultaneous feasibility test: `violations` has no rows if `rights` pass."""
    problems = Problems()
    inputs = read_case(case, problems, contingencies)
    held = read_holdings(source_of(rights, "rights"), inputs, problems)
    release = _release(inputs, _term(inputs, rights, held, held), capacity, problems, held)
    return _conformed({"violations": violations(release, book_of([held]))})


def _release(
    case: Case, months: list[str], share: float, problems: Problems, *rights: pl.DataFrame
) -> Release:
    if not 0 <= share <= 1:
        problems.add("capacity", None, f"{share} is not a share from 0 to 1")
    problems.stop_if_any()
    periods = periods_of(case.calendar, months, pl.concat([each["tou"] for each in rights]).unique())
    return Release(case.network, case.planned_outages, periods, share)


def _term(case: Case, file: TableLike, requests: pl.DataFrame, held: pl.DataFrame) -> list[str]:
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
    return month_range(min(named), max(named)) if named else []


def _months_named(rights: pl.DataFrame) -> list[str]:
    return pl.concat([rights["first_month"], rights["last_month"]]).drop_nulls().unique().to_list()


def _hours(case: Case) -> Times:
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
    return np.arange(start, dated["end"].to_numpy().max(), np.timedelta64(1, "h"))


def _conformed(tables: Tables) -> Tables:
    return {
        name: TABLES[name].conform(rows.with_columns(event=pl.lit(None, pl.String)))
        for name, rows in tables.items()
    }
