"""Scenarios of outages and load: the user's or the default ones, their dispatch, and statistics over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.errors import SolveError
from ftr_assets.grid import graph
from ftr_assets.grid.states import GridState, ratings_by_hour
from ftr_assets.inputs.case import CaseLike, TableLike
from ftr_assets.inputs.problems import Problems, counted
from ftr_assets.inputs.studies import read_scenarios, scenario_slips, study_source, unread_columns
from ftr_assets.studies.hours import Hours
from ftr_assets.studies.subject import Outcome, Subject, throughout
from ftr_assets.tolerances import FEASIBLE_MW, tidy

Progress = Callable[[int, int], None] | None  # called with the steps just finished and the steps in all
NO_OUTAGE = "no outage"
_BUSIEST = 10
_OUTAGE_CHANCE = 0.1  # of any one of the busiest branches being out
_LOAD_LEVELS = {0.9: 0.25, 1.0: 0.5, 1.1: 0.25}
_TAIL = 0.05


@dataclass(frozen=True)
class Scenario:
    name: str
    probability: float
    factors: dict[str, float]  # by branch, the share of its ratings left
    load_scale: float = 1.0
    bid_scale: float = 1.0


def given_scenarios(
    case: CaseLike, table: TableLike | None, subject: Subject, problems: Problems
) -> list[Scenario]:
    """Those of `table`, else of the folder's own table, else none."""
    if (source := study_source(case, table, "scenarios", problems)) is None:
        return []
    before = len(problems)
    rows = read_scenarios(source, subject.branches, problems)
    if len(problems) == before:
        subject.notes.extend([*unread_columns(source, "scenarios"), *scenario_slips(rows)])
    return [
        Scenario(
            str(name),
            each["probability"][0],
            dict(each.select("branch", "factor").drop_nulls().iter_rows()),
            each["load_scale"][0],
            each["bid_scale"][0],
        )
        for (name,), each in rows.partition_by("scenario", as_dict=True).items()
    ]


def default_scenarios(subject: Subject, hours: Hours) -> list[Scenario]:
    """The case's own unplanned outages and hourly loads where it has them, and made-up ones where not."""
    case, network = subject.case, subject.case.network
    states = ratings_by_hour(network, case.operations.outages.filter(~pl.col("planned")), subject.period)
    if any(states):
        source = "the case's unplanned outages, each as likely as its share of the hours"
        outages = [
            Scenario(
                GridState.of(network, ratings).name or NO_OUTAGE,
                len(members) / len(subject.period),
                {network.branches[branch]: share for branch, share in ratings},
            )
            for ratings, members in states.items()
        ]
    else:
        flows_mw = subject.dispatch(hours, subject.outages(planned_only=True)).flows_mw()
        outages = busiest_out(subject, hours.weight @ np.abs(flows_mw))
        source = f"a made-up {_OUTAGE_CHANCE:.0%} chance that one of the busiest branches is out"
        source = source if len(outages) > 1 else "the grid as it is, which can lose no branch in use"
    levels = {1.0: 1.0} if case.operations.loads["profile"].drop_nulls().len() else _LOAD_LEVELS
    loads = ", and made-up load levels of 90%, 100% and 110%" if len(levels) > 1 else ""
    subject.notes.append(f"No scenarios were given, so they are {source}{loads}.")
    return [
        Scenario(
            each.name + f", load {level:.0%}" * (len(levels) > 1),
            each.probability * chance,
            each.factors,
            level,
        )
        for each in outages
        for level, chance in levels.items()
    ]


def busiest_out(subject: Subject, flow_mw: Floats) -> list[Scenario]:
    """No outage, and the loss of each of the branches with the most flow that does not split the grid."""
    network = subject.case.network
    flow_mw = np.where(graph.bridges(len(network.buses), network.branch_ends), 0, flow_mw.round(6))
    lost = [network.branches[at] for at in np.argsort(-flow_mw, kind="stable")[:_BUSIEST] if flow_mw[at] > 0]
    return [
        Scenario(NO_OUTAGE, 1 - _OUTAGE_CHANCE * bool(lost), {}),
        *(Scenario(f"{name} out", _OUTAGE_CHANCE / len(lost), {name: 0.0}) for name in lost),
    ]


def dispatched(
    subject: Subject, hours: Hours, scenarios: list[Scenario], progress: Progress
) -> Iterator[Outcome]:
    """Each scenario in turn. Its outages come on top of the planned ones, in place of the unplanned."""
    planned, strained = subject.outages(planned_only=True), 0
    rent = np.zeros(len(hours.times))
    for each in scenarios:
        outages = throughout(planned, each.factors, hours.times)
        try:
            outcome = subject.dispatch(hours, outages, each.load_scale, each.bid_scale)
        except SolveError as error:
            raise type(error)(f"scenario '{each.name}': {error}") from error
        totals = outcome.tables["hours"]
        strained += ((totals["unserved_mw"] + totals["overload_mw"]) > FEASIBLE_MW).any()
        rent += each.probability * totals["rent"].to_numpy()
        yield outcome
        if progress:
            progress(1, len(scenarios))
    if hours.is_sample and len(rent) > 1:
        error_size = np.linalg.norm(hours.weight * (rent - hours.weight @ rent))
        subject.notes.append(
            f"As a random sample, its standard error of the rent would be {error_size:,.2f} an hour."
        )
    if strained:
        subject.notes.append(
            f"In {counted(strained, 'scenario')} penalties for dropped load or exceeded limits set prices."
        )


def scenario_table(scenarios: list[Scenario]) -> pl.DataFrame:
    """Laid out as the input is, so that the default ones can be edited."""
    schema = {"scenario": pl.String, "probability": pl.Float64, "branch": pl.String}
    return pl.DataFrame(
        [
            (each.name, each.probability, branch, factor, each.load_scale, each.bid_scale)
            for each in scenarios
            for branch, factor in each.factors.items() or [(None, None)]
        ],
        schema | dict.fromkeys(["factor", "load_scale", "bid_scale"], pl.Float64),
        orient="row",
    )


def spread(payout: Floats, scenarios: list[Scenario]) -> pl.DataFrame:
    """A row of statistics for each column of scenarios x anything."""
    probability = np.array([each.probability for each in scenarios])
    mean, order = probability @ payout, np.argsort(payout.round(6), axis=0, kind="stable")
    in_tail = np.diff(probability[order].cumsum(axis=0).clip(max=_TAIL), axis=0, prepend=0)
    return pl.DataFrame(
        {
            "mean": tidy(mean),
            "std": tidy(np.sqrt(probability @ (payout - mean) ** 2)),
            "tail_mean": tidy((in_tail * np.take_along_axis(payout, order, axis=0)).sum(axis=0) / _TAIL),
            "worst": tidy(payout.min(axis=0)),
            "best": tidy(payout.max(axis=0)),
            "worst_scenario": pl.Series([each.name for each in scenarios]).gather(order[0]),
        }
    )
