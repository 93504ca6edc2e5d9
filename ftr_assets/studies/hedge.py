"""The flowgate portfolio that equals a path, and how each covers a schedule when the topology changes."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.progress import time_limit
from ftr_assets.grid.network import CONSTRAINT_KEY, INTACT, NORMAL
from ftr_assets.grid.states import GridState, ratings_by_hour
from ftr_assets.inputs.case import CaseLike, TableLike
from ftr_assets.inputs.problems import Problems, counted
from ftr_assets.studies.portfolio import Portfolio, read_book
from ftr_assets.studies.scenarios import (
    Progress,
    Scenario,
    busiest_out,
    dispatched,
    given_scenarios,
    scenario_table,
)
from ftr_assets.studies.study import Study, to_the_cent
from ftr_assets.studies.subject import NodePair, Outcome, Subject
from ftr_assets.tolerances import DECIMALS, ZERO_FACTOR, tidy

_MONEY = ("charge", "funding_ratio", "flowgate_payout", "long_legs_payout")


def hedge(
    case: CaseLike,
    path: NodePair | None = None,
    *,
    mw: float = 1.0,
    scenarios: TableLike | None = None,
    holdings: TableLike | None = None,
    period: str | None = None,
    sample: int = 168,
    contingencies: TableLike | None = None,
    progress: Progress = None,
) -> Study:
    """Hedges a schedule of `mw` on `path` with an obligation, and with its flowgates on the grid as built.

    The tables are `hedge_portfolio`, `hedge_results` and `scenarios`. The obligation is paid pro rata with
    `holdings` if the rent falls short of them. `path` defaults to the one with the most MW held.
    """
    problems = Problems()
    subject = Subject.lossless(case, problems, contingencies, period, sample)
    subject.check_paths([path] if path else [], problems)
    book, futures = (
        read_book(case, holdings, subject, problems),
        given_scenarios(case, scenarios, subject, problems),
    )
    if not 0 < mw < np.inf:
        problems.add("mw", None, f"{mw:g} is not a positive number")
    problems.stop_if_any()
    network, hours = subject.case.network, subject.hours(subject.outages(planned_only=True))
    held = Portfolio.of(book, subject, hours)
    if not (path := path or next(iter(held.largest_paths()), None)):
        problems.add("path", None, "name a source and a sink, as no obligation or option is held")
        problems.stop_if_any()
    source, sink = (network.nodes.index(end) for end in path or ())

    built = GridState.of(network)
    injection = (network.node_weights[[source]] - network.node_weights[[sink]]).toarray()[0]
    flow = built.topology.flows(injection)
    if np.abs(flow[len(network.elements) :]).max() > ZERO_FACTOR:
        problems.add("path", None, "its ends are in different islands, so no flowgates on branches equal it")
        problems.stop_if_any()
    if not futures:
        futures = busiest_out(subject, np.abs(flow[: len(network.branches)]))
        subject.notes.append(
            "No scenarios were given, so they are outages of the path's main branches, at made-up odds."
        )
    rated = np.flatnonzero(np.isfinite(network.limits_mw[NORMAL, : network.first_link]).any(axis=1))
    rated = rated if len(rated) else np.arange(network.first_link)  # many RAW files have no ratings
    legs, rows = network.encode(rated, 0, INTACT), []
    if {"offers", "loads"} <= set(subject.case.sources):
        with time_limit(subject.case.settings.solver.time_limit_seconds):
            for outcome in dispatched(subject, hours, futures, progress):
                congestion = outcome.weight @ outcome.prices.congestion
                rows.append(
                    [
                        congestion[sink] - congestion[source],
                        _funding_ratio(held, outcome),
                        *_payouts(outcome, built, flow),
                    ]
                )
                legs = np.union1d(legs, np.concatenate([each.constraints for each in outcome.shadow]))
        if any(ratings_by_hour(network, subject.outages(planned_only=True), hours.times)):
            subject.notes.append("Planned outages count in every scenario's payouts, and not in its gap.")
    else:
        subject.notes.append("The case lacks offers or loads, so there are flows to compare but no payouts.")

    figures = np.array(rows) * [mw, 1, mw, mw] if rows else np.full((len(futures), len(_MONEY)), np.nan)
    gaps_mw = [mw * _largest_gap(built, each, injection, rated) for each in futures]
    tables = {
        "hedge_portfolio": _portfolio(built, legs, flow, mw),
        "hedge_results": _results(
            futures, pl.DataFrame(figures, _MONEY, orient="row").fill_nan(None), gaps_mw
        ),
        "scenarios": scenario_table(futures),
    }
    what = f"{mw:,g} MW from {network.nodes[source]} to {network.nodes[sink]}"
    return _described(tables, what, [*subject.case.omissions, *subject.notes])


def _weights(built: GridState, constraints: Ints, flow: Floats) -> Floats:
    """The path's shift factor on each constraint, on the grid as built."""
    weights = built.contingencies.weights(constraints) @ flow
    return np.where(built.contingencies.exists(constraints) & (np.abs(weights) > ZERO_FACTOR), weights, 0)


def _payouts(outcome: Outcome, built: GridState, flow: Floats) -> Floats:
    """Per MWh, of the whole portfolio and of its long legs alone."""
    total = np.zeros(2)
    for each in outcome.shadow:
        price, weights = outcome.weight[each.hours] @ each.price, _weights(built, each.constraints, flow)
        total += price @ weights, price @ weights.clip(0)
    return total


def _funding_ratio(held: Portfolio, outcome: Outcome) -> float:
    targets = held.targets(outcome)
    owed, available = targets.clip(0).sum(), outcome.means()["rent"] - targets.clip(max=0).sum()
    return float(np.clip(available / owed, 0, 1)) if owed > 1e-6 else 1.0


def _largest_gap(built: GridState, scenario: Scenario, injection: Floats, rated: Ints) -> float:
    """Per MW, the most by which the path's flow on a rated element in service differs from its leg."""
    network = built.network
    out = sorted(network.branches.index(name) for name, left in scenario.factors.items() if not left)
    changed = GridState.of(network, tuple((branch, 0.0) for branch in out)).topology
    live = np.setdiff1d(rated, out)
    return float(
        np.abs(changed.flows(injection)[live] - built.topology.flows(injection)[live]).max(initial=0)
    )


def _portfolio(built: GridState, constraints: Ints, flow: Floats, mw: float) -> pl.DataFrame:
    """One flowgate right, laid out as holdings are. An obligation is long one way and short the other."""
    network = built.network
    element, _, contingency = network.decode(constraints)
    both = np.unique(np.concatenate([network.encode(element, way, contingency) for way in (0, 1)]))
    weights = _weights(built, both, flow)
    legs = built.topology.describe(both).with_columns(weight=weights.round(12), leg_mw=tidy(mw * weights))
    return (
        legs.filter(pl.col("weight") != 0)
        .sort(
            pl.col("contingency").is_not_null(),
            -pl.col("weight").abs().round(DECIMALS),
            "element",
            "contingency",
            -pl.col("weight"),
        )
        .with_columns(id=pl.lit("hedge"), participant=pl.lit("hedger"), kind=pl.lit("flowgate"), mw=float(mw))
        .select("id", "participant", "kind", "mw", *CONSTRAINT_KEY, "weight", "leg_mw")
    )


def _results(scenarios: list[Scenario], figures: pl.DataFrame, gaps_mw: list[float]) -> pl.DataFrame:
    charge = pl.col("charge")
    paid = pl.when(charge > 0).then(charge * pl.col("funding_ratio")).otherwise(charge)
    return figures.select(
        pl.Series("scenario", [each.name for each in scenarios]),
        pl.Series("probability", [each.probability for each in scenarios]),
        "charge",
        paid.alias("path_payout"),
        "flowgate_payout",
        "long_legs_payout",
        (charge - paid).alias("path_uncovered"),
        (charge - pl.col("flowgate_payout")).alias("flowgate_uncovered"),
        "funding_ratio",
        pl.Series("largest_gap_mw", gaps_mw),
    ).with_columns(pl.col(pl.Float64).exclude("probability").round(DECIMALS) + 0.0)


def _described(tables: dict[str, pl.DataFrame], what: str, notes: list[str]) -> Study:
    results, legs = tables["hedge_results"], tables["hedge_portfolio"].filter(pl.col("weight") > 0)
    finding = f"{what} equals flowgate rights on {counted(legs.height, 'constraint')}."
    if results["charge"].has_nulls():
        results = results.select("scenario", "largest_gap_mw")
    else:
        for column, name in (("flowgate_uncovered", "That portfolio"), ("path_uncovered", "The obligation")):
            worst = results.sort(-pl.col(column).abs().round(6), maintain_order=True).row(0, named=True)
            if (missed := abs(worst[column])) < 0.005:
                finding += f" {name} pays the congestion charge in every scenario."
            else:
                finding += f" {name} misses the congestion charge by up to {missed:,.2f} an hour"
                finding += f" ({worst['scenario']})."
            results = results.drop(column)
        results = results.with_columns(
            to_the_cent(pl.col(pl.Float64).exclude("probability", "funding_ratio", "largest_gap_mw"))
        )
    shown = legs.select(*CONSTRAINT_KEY, factor="weight", mw="leg_mw")
    summaries = {
        "Long legs; each has an equal short leg in the other direction": shown.select(
            each.name for each in shown if each.null_count() < shown.height
        ),
        "Scenarios, per hour": results,
    }
    return Study("hedge", tables, finding, notes, summaries)
