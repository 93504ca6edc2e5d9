"""Puts a market's report together."""

from importlib.metadata import version

import duckdb

from ftr_assets.errors import InputError, MarketError
from ftr_assets.inputs.market import read_market
from ftr_assets.report import verdict
from ftr_assets.report.congestion import constraints_and_outages
from ftr_assets.report.funding import carried_balances, rent_against_targets
from ftr_assets.report.page import Page
from ftr_assets.report.prices import prices_on_the_grid
from ftr_assets.report.results import Results, staleness
from ftr_assets.report.trading import price_against_payout, profit_by_participant
from ftr_assets.report.words import span
from ftr_assets.store import catalog
from ftr_assets.store.store import Store

_MODELS = {"dc": "DC dispatch", "dc-losses": "DC dispatch with losses", "ac": "AC dispatch (a local optimum)"}


def market_report(store: Store) -> Page:
    """From the results as they are published, which stay readable while the inputs are broken."""
    folder = store.root.parent
    try:
        market = read_market(folder)
        warnings, timezone = staleness(market, store), market.case.calendar.timezone
    except InputError:
        market, timezone = None, "UTC"
        warnings = [
            "The market's files have problems, which ftr check lists. The results are shown as last "
            "published, and may be out of date."
        ]
    clock = "on the market's clock" if market else "in UTC"
    try:
        with catalog.connect(store.root, timezone) as connection:
            return _page(Results(connection, market), folder.name, warnings, _footer(store, clock))
    except duckdb.Error as error:
        raise MarketError(f"the results cannot be read; `ftr audit` finds damaged files: {error}") from error


def _page(results: Results, name: str, warnings: list[str], footer: str) -> Page:
    months = results.months["month"].to_list()
    models = [_MODELS[each] for each in results.months["network"].unique(maintain_order=True)]
    sections = (
        (rent_against_targets, carried_balances, prices_on_the_grid, constraints_and_outages)
        if months
        else (prices_on_the_grid,)
    )
    return Page(
        verdict.headline(results),
        [section(results) for section in (*sections, price_against_payout, profit_by_participant)],
        subject=" · ".join([name, *([span(months), *models] if months else [])]),
        lead=verdict.lead(results),
        facts=verdict.facts(results),
        warnings=warnings,
        footer=footer,
    )


def _footer(store: Store, clock: str) -> str:
    times = [revision.published_at for revision in store.published().values()]
    published = f" from results published up to {max(times)[:16].replace('T', ' ')} UTC" if times else ""
    return (
        f"Written by ftr-market {version('ftr-market')}{published}. Money is in the market's currency; on "
        f"plots, k is a thousand, M a million and B a billion. Times are {clock}."
    )
