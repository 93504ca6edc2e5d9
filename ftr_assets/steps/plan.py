"""The order in which a market's steps run, and which of them the clock has reached."""

from collections.abc import Collection
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ftr_assets.errors import InputError
from ftr_assets.inputs.market import Market
from ftr_assets.rights.months import add_months, month_range
from ftr_assets.steps.auction import ANNUAL_AUCTION, EARLY_AUCTION
from ftr_assets.steps.order import ANNUAL_STEPS, MONTHLY_STEPS
from ftr_assets.steps.phases import AUCTION_YEAR, CLOSING_STEPS, PHASE_OF
from ftr_assets.steps.step import Step
from ftr_assets.store.store import Store

Stage = tuple[tuple[Step, ...], str]  # steps that share a partition, in order


def plan(market: Market, through: str | None = None) -> list[Stage]:
    """Every step up to `through` or the market's end. With neither, those that are due today."""
    timeline = market.timeline
    if through is not None and through not in timeline:
        span = (
            f"{timeline.first_month} to {timeline.last_month}"
            if timeline.last_month
            else f"from {timeline.first_month}"
        )
        raise InputError.at(market.folder, f"has no month {through}; it runs {span}")
    last = through or timeline.last_month
    return _stages(market, last) if last else due(market, datetime.now(UTC))[1]


def due(market: Market, now: datetime, paused: Collection[str] = ()) -> tuple[Market, list[Stage]]:
    """The steps whose date has come or that are published already, and the market to run them on.

    Unpublished steps of the `paused` phases wait, and so does whatever needs them.
    """
    store, timeline = Store(market.folder), market.timeline
    published = set(store.published())
    lead = timedelta(days=market.case.settings.schedule.early_auction_days_before + 1)
    starts = (key + timeline.first_month[4:] if key.isdigit() else key for _, key in published)
    horizon = max([_month_at(market, now + lead), *starts])
    stages = _stages(market, min(horizon, timeline.last_month or horizon))
    wanted = _wanted(market, stages, now, published)
    kept: set[tuple[str, str]] = set()
    for steps, key in stages:
        for step in steps:
            phase = PHASE_OF[step.name]
            on_time = (
                (step.name, key) in wanted and phase.name not in paused and phase.due_at(market, key) <= now
            )
            if (on_time or (step.name, key) in published) and all(
                (need.step, need.partition) in kept for need in step.needs(market, key)
            ):
                kept.add((step.name, key))
    stages = [(tuple(step for step in steps if (step.name, key) in kept), key) for steps, key in stages]
    years = {key for name, key in kept if name == ANNUAL_AUCTION.name}
    waiting = _rounds_to_come(market, store, years, None if AUCTION_YEAR.name in paused else now)
    return replace(market, unopened=waiting) if waiting else market, [each for each in stages if each[0]]


def _stages(market: Market, last_month: str) -> list[Stage]:
    timeline, stages = market.timeline, list[Stage]()
    for month in month_range(timeline.first_month, last_month):
        year = timeline.year_of(month)
        months, next_year = timeline.months_of(year), str(int(year) + 1)
        if month == months[0]:
            stages.append((ANNUAL_STEPS, year))
            if any(event == f"{next_year}-early" for _, event in market.filed):
                stages.append(((EARLY_AUCTION,), next_year))
        stages.append((MONTHLY_STEPS, month))
        if month == months[-1]:
            stages.append((CLOSING_STEPS, year))
    return stages


def _wanted(
    market: Market, stages: list[Stage], now: datetime, published: set[tuple[str, str]]
) -> set[tuple[str, str]]:
    """A month waits for its profiles. Where they have run out, only events that have a file go on."""
    parts = [(step, key) for steps, key in stages for step in steps]
    covered = _last_month_covered(market)
    if covered is None:
        return {(step.name, key) for step, key in parts}
    running = add_months(_month_at(market, now), -2) <= covered
    filed = {market.event(name).partition for _, name in market.filed}
    wanted = set(published)
    for step, key in reversed(parts):
        months = market.timeline.months_of(key) if step.yearly else (key,)
        ahead = PHASE_OF[step.name].is_ahead
        if (months[0] <= covered or running or key in filed) if ahead else months[-1] <= covered:
            wanted.add((step.name, key))
        if (step.name, key) in wanted:
            wanted |= {(need.step, need.partition) for need in step.needs(market, key)}
    return wanted


def _rounds_to_come(market: Market, store: Store, years: set[str], now: datetime | None) -> frozenset[str]:
    waiting: set[str] = set()
    for year in years:
        if later := {
            event.name
            for event in market.annual_rounds(year)[1:]
            if now is None or AUCTION_YEAR.due_at(market, year, event.round) > now
        }:
            waiting |= later - set(store.read("auction_prices", ANNUAL_AUCTION.name, year)["event"].unique())
    return frozenset(waiting)


def _month_at(market: Market, time: datetime) -> str:
    return time.astimezone(ZoneInfo(market.case.calendar.timezone)).strftime("%Y-%m")


def _last_month_covered(market: Market) -> str | None:
    """The last month that the profiles reach the end of; None if no profile is in use."""
    operations = market.case.operations
    if not operations.profile_names:
        return None
    if operations.profiles.is_empty():
        return add_months(market.timeline.first_month, -1)
    after_last = operations.profiles["time"].to_numpy()[-1:] + np.timedelta64(1, "h")
    return add_months(market.case.calendar.months(after_last)[0], -1)
