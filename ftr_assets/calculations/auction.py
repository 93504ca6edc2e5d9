"""One auction."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from ftr_assets.calculations.common import Tables, conformed, note_local_optimum, release_for, term_of
from ftr_assets.clearing.auction import clear_auction
from ftr_assets.clearing.explain import price_parts
from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import CheckError
from ftr_assets.grid.models import NetworkModel
from ftr_assets.inputs.allocation import contracts_of
from ftr_assets.inputs.case import CaseLike, TableLike, read_case, source_of
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems, listed
from ftr_assets.inputs.rights import read_rights
from ftr_assets.inputs.terms import resolved_bids, within_term
from ftr_assets.rights.book import book_of, path_ends
from ftr_assets.settlement.awards import awards_of, inconsistent, revenue_gap
from ftr_assets.tolerances import FEASIBLE_MW


def auction(
    case: CaseLike,
    bids: TableLike,
    *,
    holdings: TableLike | None = None,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
    explain: Sequence[str] = (),
    quote: TableLike | None = None,
    network: NetworkModel | None = None,
) -> Tables:
    """Clears one auction: `awards`, `auction_prices`, `auction_constraints` and `raised_limits`.

    `holdings` defaults to the case's own. With `explain` (ids of bids) or `quote` (rights that nobody need
    have bid for), `price_parts` lists what each binding constraint adds to the price of each.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies, network)
    held = read_holdings(source_of(holdings, "holdings") or inputs.sources.get("holdings"), inputs, problems)
    held = book_of([held, contracts_of(case, inputs, problems).rights])
    offered = read_rights(source_of(bids, "bids"), "bids", inputs.vocabulary, problems).with_columns(
        right_id="id"
    )
    quoted = read_rights(source_of(quote, "quote"), "holdings", inputs.vocabulary, problems)
    months = term_of(inputs, bids, offered, held)
    offered, quoted = (
        resolved_bids(offered, held, months, problems),
        within_term(quoted, months, problems),
    )
    for name in sorted(set(explain) - set(offered["id"])):
        problems.add(
            bids if isinstance(bids, str | Path) else "bids", None, f"has no bid '{name}' to explain"
        )
    release = release_for(inputs, months, capacity, problems, offered, held, quoted if not months else held)

    with time_limit(inputs.settings.solver.time_limit_seconds):
        outcome = clear_auction(release, offered, held, inputs.credit_limits)
    awards = awards_of(offered, outcome)
    if outcome.oversold_mw > FEASIBLE_MW:
        raise CheckError(f"the auction's awards exceed a limit by {outcome.oversold_mw:.3g} MW")
    if contrary := inconsistent(awards)["id"].to_list():
        raise CheckError(f"the auction's awards contradict the price of these bids: {listed(contrary)}")
    if gap := revenue_gap(awards, outcome):
        raise CheckError(f"the auction's revenue is {gap:,.2f} off the value of the capacity sold")
    note_local_optimum(release)
    prices, constraints = outcome.prices.nodes(), outcome.prices.constraints()
    raised = outcome.raised_limits.with_columns(stage=pl.lit("auction"))
    tables = conformed(
        {
            "awards": awards,
            "auction_prices": prices,
            "auction_constraints": constraints,
            "raised_limits": raised,
        }
        | outcome.prices.model_tables()
    )
    if (losses := outcome.prices.losses()).height:
        tables |= conformed({"auction_loss_prices": losses})
    if explain or quote is not None:
        asked = pl.concat([offered.filter(pl.col("id").is_in(list(explain))), quoted], how="diagonal")
        factors = tables.get("auction_factors")
        tables["price_parts"] = price_parts(
            inputs.network, inputs.calendar, release.outages, prices, constraints, asked, losses, factors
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
