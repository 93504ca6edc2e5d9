"""Auction prices against expected payouts as the bid quantities grow, after Deng, Oren and Meliopoulos."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats
from ftr_assets.clearing.auction import clear_auction
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import CheckError
from ftr_assets.grid.states import GridState
from ftr_assets.inputs.case import CaseLike, TableLike
from ftr_assets.inputs.problems import Problems, counted, listed
from ftr_assets.inputs.rights import read_rights
from ftr_assets.inputs.studies import read_bid_prices, study_source, unread_columns
from ftr_assets.inputs.table import Named
from ftr_assets.rights.book import book_of
from ftr_assets.rights.calendar import ALL
from ftr_assets.rights.periods import Period
from ftr_assets.studies.hours import Hours
from ftr_assets.studies.paths import chosen_paths
from ftr_assets.studies.scenarios import (
    Progress,
    Scenario,
    default_scenarios,
    dispatched,
    given_scenarios,
    scenario_table,
)
from ftr_assets.studies.study import Study, to_the_cent
from ftr_assets.studies.subject import NodePair, Subject
from ftr_assets.studies.valuation import node_means
from ftr_assets.tolerances import DECIMALS, FEASIBLE_MW, tidy

_SUPPLY = pl.col("side") == "supply"
_SIGN = pl.when(_SUPPLY).then(-1.0).otherwise(1.0)  # of what the bidder pays


def price_bias(
    case: CaseLike,
    *,
    scenarios: TableLike | None = None,
    alphas: Sequence[float] = (0.5, 0.7, 1, 1.5, 2, 3, 5),
    bid_prices: TableLike | None = None,
    paths: Sequence[NodePair] = (),
    capacity: float = 1.0,
    period: str | None = None,
    sample: int = 168,
    contingencies: TableLike | None = None,
    progress: Progress = None,
) -> Study:
    """Each bus bids its expected LMP for alpha times its expected net MW, in an auction for each alpha.

    The tables are `bias_totals`, `bias_by_bus`, `bias_by_path` and `scenarios`. The auction's contingencies
    are the scenarios' outages; `contingencies` are those of the dispatch. `bid_prices` replaces the
    expected price or quantity at some buses.
    """
    problems = Problems()
    subject = Subject.lossless(case, problems, contingencies, period, sample)
    subject.case.require(problems, "offers", "loads")
    subject.check_paths(paths, problems)
    futures = given_scenarios(case, scenarios, subject, problems)
    own_table = study_source(case, bid_prices, "bid_prices", problems)
    own = read_bid_prices(own_table, subject.case.grid.buses, problems)
    if not len(alphas) or not all(0 < each <= 1000 for each in alphas):
        problems.add("alpha", None, "needs one number or more, each above 0 and at most 1,000")
    if not 0 <= capacity <= 1:
        problems.add("capacity", None, f"{capacity} is not a share from 0 to 1")
    problems.stop_if_any()
    subject.notes.extend(unread_columns(own_table, "bid_prices"))

    network, hours = subject.case.network, subject.hours(subject.outages(planned_only=True))
    with time_limit(subject.case.settings.solver.time_limit_seconds):
        futures = futures or default_scenarios(subject, hours)
        means = [node_means(outcome) for outcome in dispatched(subject, hours, futures, progress)]
        lmp, _, supply_mw, demand_mw = np.average(means, 0, [each.probability for each in futures])
        views = _views(network.buses, lmp, supply_mw - demand_mw, own, problems)
        release = _release(subject, hours, futures, capacity)
        cleared = {float(alpha): _cleared(subject, release, views, alpha) for alpha in sorted(set(alphas))}

    ends, source, sink = chosen_paths(subject, paths)
    bid = network.node_weights @ views["bid_price"].to_numpy()
    by_bus = pl.concat(cleared.values())
    by_path = []
    for alpha, buses in cleared.items():
        prices = {
            "expected_payout": lmp,
            "bid_value": bid,
            "price": network.node_weights @ buses["price"].to_numpy(),
        }
        gaps = {name: pl.Series(tidy(price[sink] - price[source])) for name, price in prices.items()}
        by_path.append(ends.select(pl.lit(alpha).alias("alpha"), pl.all(), **gaps))
    tables = {
        "bias_totals": _totals(by_bus),
        "bias_by_bus": by_bus,
        "bias_by_path": pl.concat(by_path).with_columns(
            bias=(pl.col("price") - pl.col("expected_payout")).round(DECIMALS) + 0.0
        ),
        "scenarios": scenario_table(futures),
    }
    return _described(tables, bool(paths), [*subject.case.omissions, *subject.notes])


def _views(
    buses: tuple[str, ...], lmp: Floats, net_mw: Floats, own: pl.DataFrame, problems: Problems
) -> pl.DataFrame:
    """A row a bus: its side, the price that it bids, and its quantity at an alpha of 1."""
    net = pl.col("net_mw")
    expected = pl.DataFrame(
        {"bus": buses, "expected_price": tidy(lmp[: len(buses)]), "net_mw": net_mw[: len(buses)]}
    )
    side = pl.when(net > FEASIBLE_MW).then(pl.lit("supply")).when(net < -FEASIBLE_MW).then(pl.lit("demand"))
    views = expected.join(own, on="bus", how="left", maintain_order="left").with_columns(
        pl.col("side").fill_null(side)
    )
    cause = "bus '{bus}' is expected neither to inject nor to withdraw, so its mw needs a side"
    problems.flag(views, pl.col("side").is_null() & (pl.col("mw") > 0), cause)
    problems.stop_if_any()
    return views.select(
        "bus",
        "side",
        "expected_price",
        bid_price=pl.coalesce("price", "expected_price"),
        quantity_mw=pl.when(pl.col("side").is_null()).then(0.0).otherwise(pl.coalesce("mw", net.abs())),
    )


def _release(subject: Subject, hours: Hours, scenarios: list[Scenario], share: float) -> Release:
    """One period, on the planned grid with a contingency for each set of branches that a scenario loses."""
    network = subject.case.network
    lost = sorted(
        {tuple(sorted(name for name, left in each.factors.items() if not left)) for each in scenarios} - {()}
    )
    position = {name: at for at, name in enumerate(network.branches)}
    members = sp.lil_array((len(lost), len(network.branches)))
    for row, names in enumerate(lost):
        members[row, [position[name] for name in names]] = 1
    names = tuple(" + ".join(each) for each in lost)
    network = replace(network, contingencies=names, contingency_branches=members.tocsr())
    splitting = GridState.of(network).contingencies.splitting
    if skipped := [name for name, splits in zip(names, splitting, strict=True) if splits]:
        subject.notes.append(f"The auction skips the outages that would split the grid: {listed(skipped)}.")
    if rerated := sum(any(each.factors.values()) for each in scenarios):
        subject.notes.append(
            f"The auction does not see the ratings changed in {counted(rerated, 'scenario')}."
        )
    whole = Period(subject.case.calendar.months(hours.times)[0], ALL, hours.times, frozenset([ALL]))
    return Release(network, subject.case.planned_outages, [whole], share)


def _cleared(subject: Subject, release: Release, views: pl.DataFrame, alpha: float) -> pl.DataFrame:
    """The rows of `bias_by_bus` for one alpha. Supply sells energy forward, and demand buys it."""
    views, problems = views.with_columns(cap_mw=alpha * pl.col("quantity_mw")), Problems()
    rows = views.filter(pl.col("cap_mw") > 0).select(
        id="bus",
        participant=pl.lit("bidder"),
        kind=pl.lit("energy"),
        source=pl.when(_SUPPLY).then("bus"),
        sink=pl.when(~_SUPPLY).then("bus"),
        mw="cap_mw",
        price=_SIGN * pl.col("bid_price"),
    )
    bids = read_rights(Named("bids", rows), "bids", subject.case.vocabulary, problems)
    problems.stop_if_any()
    auction = clear_auction(release, bids.with_columns(right_id="id"), book_of(), {})
    if auction.oversold_mw > FEASIBLE_MW:
        raise CheckError(f"the auction at an alpha of {alpha:g} failed the feasibility test")
    awards = bids.select(bus="id", mw=pl.Series(auction.mw))
    prices = auction.prices.nodes().select(bus="node", price="price")
    return (
        views.join(awards, on="bus", how="left", maintain_order="left")
        .join(prices, on="bus", maintain_order="left")
        .select(
            pl.lit(float(alpha)).alias("alpha"),
            "bus",
            "side",
            pl.col("cap_mw").round(DECIMALS),
            pl.col("mw").fill_null(0),
            (pl.col("mw") > pl.col("cap_mw") - FEASIBLE_MW).fill_null(False).alias("at_cap"),
            "expected_price",
            "bid_price",
            "price",
            bias=(pl.col("price") - pl.col("expected_price")).round(DECIMALS) + 0.0,
        )
    )


def _totals(by_bus: pl.DataFrame) -> pl.DataFrame:
    def worth(price: str) -> pl.Expr:
        return (_SIGN * pl.col("mw") * pl.col(price)).sum().round(6) + 0.0

    return by_bus.group_by("alpha", maintain_order=True).agg(
        buses_at_cap=pl.col("at_cap").sum(),
        mw=pl.col("mw").filter(_SUPPLY).sum().round(DECIMALS),
        bid_value=worth("bid_price"),
        revenue=worth("price"),
        expected_payout=worth("expected_price"),
        bias=worth("bias"),
    )


def _described(tables: dict[str, pl.DataFrame], named: bool, notes: list[str]) -> Study:
    totals, paths = tables["bias_totals"], tables["bias_by_path"]
    ends = totals[sorted({0, totals.height - 1})].select("alpha", "revenue", "expected_payout")
    finding = " ".join(
        f"At an alpha of {alpha:g} the awards cost {revenue:z,.2f} an hour and expect {payout:z,.2f}."
        for alpha, revenue, payout in ends.rows()
    )

    def by_alpha(rows: pl.DataFrame, *key: str) -> pl.DataFrame:
        headed = rows.with_columns(pl.Series("alpha", [f"alpha {each:.10g}" for each in rows["alpha"]]))
        return headed.pivot("alpha", index=key, values="price")

    if not named:  # the reverse of a path only has the other sign
        forward = (pl.col("expected_payout") > 0) | (
            (pl.col("expected_payout") == 0) & (pl.col("source") < pl.col("sink"))
        )
        paths = paths.filter(forward).sort(-pl.col("expected_payout").round(6), maintain_order=True)
    summaries = {
        "Auctions, per hour": totals.with_columns(
            to_the_cent(pl.col("bid_value", "revenue", "expected_payout", "bias"))
        ),
        "Clearing prices of buses": by_alpha(
            tables["bias_by_bus"], "bus", "side", "expected_price", "bid_price"
        ),
        "Clearing prices of paths": by_alpha(paths, "source", "sink", "expected_payout", "bid_value"),
    }
    return Study("price_bias", tables, finding, notes, summaries)
