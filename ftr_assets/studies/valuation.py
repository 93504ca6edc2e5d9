"""What paths and portfolios pay over scenarios of outages and load."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints, chunks
from ftr_assets.clearing.progress import time_limit
from ftr_assets.inputs.case import CaseLike, TableLike
from ftr_assets.inputs.problems import Problems, counted
from ftr_assets.studies.paths import chosen_paths
from ftr_assets.studies.portfolio import Portfolio, read_book
from ftr_assets.studies.scenarios import (
    Progress,
    Scenario,
    default_scenarios,
    dispatched,
    given_scenarios,
    scenario_table,
    spread,
)
from ftr_assets.studies.study import Study, to_the_cent
from ftr_assets.studies.subject import NodePair, Outcome, Subject
from ftr_assets.tolerances import DECIMALS, tidy

_BY_NODE = ("lmp", "congestion", "generation_mw", "load_mw")


def valuation(
    case: CaseLike,
    *,
    scenarios: TableLike | None = None,
    holdings: TableLike | None = None,
    paths: Sequence[NodePair] = (),
    period: str | None = None,
    sample: int = 168,
    contingencies: TableLike | None = None,
    network: str | None = None,
    progress: Progress = None,
) -> Study:
    """Dispatches each scenario, and gives the mean, spread and worst cases of what paths and rights pay.

    The tables are `path_values`, `right_values`, `portfolio_values`, `node_values`, `scenario_prices`,
    `scenario_totals` and `scenarios`. `paths` are pairs of source and sink; by default, all of them.
    At most `sample` hours of `period` are dispatched.
    """
    problems = Problems()
    subject = Subject.read(case, problems, contingencies, period, sample, network)
    subject.case.require(problems, "offers", "loads")
    subject.check_paths(paths, problems)
    book = read_book(case, holdings, subject, problems)
    futures = given_scenarios(case, scenarios, subject, problems)
    problems.stop_if_any()

    hours = subject.hours(subject.outages(planned_only=True))
    held, (ends, source, sink) = Portfolio.of(book, subject, hours), chosen_paths(subject, paths)
    by_node, by_path, by_right, totals = [], [], [], []
    with time_limit(subject.case.settings.solver.time_limit_seconds):
        futures = futures or default_scenarios(subject, hours)
        for outcome in dispatched(subject, hours, futures, progress):
            by_node.append(node_means(outcome))
            by_path.append(_path_payouts(outcome, source, sink))
            by_right.append(held.targets(outcome))
            totals.append(held.funding(outcome, by_right[-1]))

    kinds = pl.concat(ends.with_columns(kind=pl.lit(kind)) for kind in ("obligation", "option"))
    tables = {
        "path_values": kinds.hstack(spread(np.array(by_path), futures)),
        **_held_values(held, hours.count * np.array(by_right), futures),
        **_node_tables(subject.case.network.nodes, np.array(by_node), futures),
        "scenario_totals": _totals(pl.DataFrame(totals), futures),
        "scenarios": scenario_table(futures),
    }
    return _described(tables, bool(paths), hours.count, [*subject.case.omissions, *subject.notes])


def node_means(outcome: Outcome) -> Floats:
    """LMP, congestion, generation and load x nodes, as means over the hours. A hub has no MW."""
    prices, hubs = outcome.prices, len(outcome.inputs.network.hubs)
    mw = [np.pad(outcome.by_bus(table), ((0, 0), (0, hubs))) for table in ("dispatch", "served_load")]
    return np.array([outcome.weight @ each for each in (prices.lmp, prices.congestion, *mw)])


def _path_payouts(outcome: Outcome, source: Ints, sink: Ints) -> Floats:
    """Per MWh, of obligations and then of options, which are exercised hour by hour."""
    congestion, payout = outcome.prices.congestion, np.empty((2, len(source)))
    for part in chunks(len(source), len(congestion)):
        gap = congestion[:, sink[part]] - congestion[:, source[part]]
        payout[:, part] = outcome.weight @ gap, outcome.weight @ gap.clip(0)
    return payout.ravel()


def _held_values(held: Portfolio, payout: Floats, scenarios: list[Scenario]) -> dict[str, pl.DataFrame]:
    """From scenarios x rights, in money over the whole period."""
    rights, mwh = held.rights, held.mean_mw * held.hours.count
    holders = rights.group_by("participant").len("rights").sort("participant")
    holder = rights["participant"].rank("dense").cast(pl.Int64).to_numpy() - 1
    adding = sp.csr_array(
        (np.ones(rights.height), (np.arange(rights.height), holder)), shape=(rights.height, holders.height)
    )
    values = rights.select("right_id", "participant", "kind", "source", "sink", "tou").with_columns(
        *spread(payout, scenarios), mwh=pl.Series(tidy(mwh))
    )
    return {
        "right_values": values.with_columns(mean_per_mwh=(pl.col("mean") / pl.col("mwh")).round(DECIMALS)),
        "portfolio_values": holders.hstack(spread(payout @ adding, scenarios)),
    }


def _node_tables(nodes: tuple[str, ...], means: Floats, scenarios: list[Scenario]) -> dict[str, pl.DataFrame]:
    """From scenarios x `_BY_NODE` x nodes."""
    expected = np.average(means, axis=0, weights=[each.probability for each in scenarios])
    labels = {"scenario": [each.name for each in scenarios for _ in nodes], "node": nodes * len(scenarios)}
    figures = {name: tidy(means[:, at]).ravel() for at, name in enumerate(_BY_NODE)}
    return {
        "node_values": pl.DataFrame({"node": nodes, **dict(zip(_BY_NODE, tidy(expected), strict=True))}),
        "scenario_prices": pl.DataFrame(labels | figures),
    }


def _totals(means: pl.DataFrame, scenarios: list[Scenario]) -> pl.DataFrame:
    figures = means.select("cost", "rent", "target", "surplus", "unserved_mw", "overload_mw")
    names = {
        "scenario": [each.name for each in scenarios],
        "probability": [each.probability for each in scenarios],
    }
    return pl.DataFrame(names).hstack(figures.select(pl.all().round(DECIMALS) + 0.0))


def _described(tables: dict[str, pl.DataFrame], named: bool, hours: int, notes: list[str]) -> Study:
    totals, paths = tables["scenario_totals"], tables["path_values"]
    rent, target = (totals["probability"].dot(totals[name]) for name in ("rent", "target"))
    finding = f"Over {counted(totals.height, 'scenario')} the expected rent is {rent:z,.2f} an hour."
    if tables["right_values"].height:
        short = totals.filter(pl.col("surplus") < -0.005)["probability"].sum()
        finding += (
            f" The rights held expect {target:z,.2f}, and the rent falls short with probability {short:.3g}."
        )
    else:
        totals = totals.drop("target", "surplus")
    if not named:
        paths = paths.filter(kind="obligation").sort(-pl.col("mean").round(6), maintain_order=True)
    money = to_the_cent(pl.col(pl.Float64).exclude("probability", "unserved_mw", "overload_mw"))
    summaries = {
        "Paths, per MWh": paths,
        f"Portfolios, over {counted(hours, 'hour')}": tables["portfolio_values"]
        .sort("mean", descending=True, maintain_order=True)
        .with_columns(money),
        "Rights, the largest first": tables["right_values"]
        .sort(-pl.col("mean").abs().round(6), maintain_order=True)
        .select("right_id", "participant", "kind", "mean_per_mwh", "mean", "std", "worst", "worst_scenario")
        .with_columns(to_the_cent(pl.col("mean", "std", "worst"))),
        "Expected prices and quantities": tables["node_values"],
        "Scenarios, per hour": totals.with_columns(money),
    }
    return Study("valuation", tables, finding, notes, summaries)
