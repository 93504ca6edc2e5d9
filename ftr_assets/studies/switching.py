"""The branches whose opening lowers the cost of the dispatch or restores revenue adequacy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import SolveError, TimeLimitError
from ftr_assets.grid import graph
from ftr_assets.grid.network import Network
from ftr_assets.grid.states import HOUR
from ftr_assets.inputs.case import CaseLike, TableLike
from ftr_assets.inputs.problems import Problems, counted, listed
from ftr_assets.inputs.studies import read_candidates, study_source, unread_columns
from ftr_assets.rights.uses import Uses
from ftr_assets.studies.portfolio import Portfolio, read_book
from ftr_assets.studies.scenarios import Progress
from ftr_assets.studies.study import Study, to_the_cent
from ftr_assets.studies.subject import Outcome, Subject, check_names, throughout, with_outages

HALF_CENT = 0.005
# By default, candidates x buses x solves stay near this, which takes some tens of seconds.
_WORK = 30_000
_FEWEST = 20


def switching(
    case: CaseLike,
    *,
    holdings: TableLike | None = None,
    candidates: TableLike | None = None,
    most: int | None = None,
    without: Sequence[str] = (),
    period: str | None = None,
    sample: int = 24,
    contingencies: TableLike | None = None,
    network: str | None = None,
    progress: Progress = None,
) -> Study:
    """Dispatches the case with each branch open in turn, and each bundle of parallel circuits.

    The table `switching` has a first row for the grid as it is, which has the case's outages and lacks the
    branches in `without`. Only the `most` promising candidates are tried: by default, as many as are quick.
    """
    problems = Problems()
    subject = Subject.read(case, problems, contingencies, period, sample, network)
    subject.case.require(problems, "offers", "loads")
    book = read_book(case, holdings, subject, problems)
    source = study_source(case, candidates, "candidates", problems)
    groups = read_candidates(source, subject.branches, problems) if source else {}
    check_names("without", without, subject.branches, "a branch", problems)
    if most is not None and most < 1:
        problems.add("most", None, f"{most} is not a positive number of candidates")
    problems.stop_if_any()
    subject.notes.extend(unread_columns(source, "candidates"))

    grid = subject.case.network
    outages = throughout(subject.outages(planned_only=False), dict.fromkeys(without, 0.0), subject.period)
    hours = subject.hours(outages)
    held = Portfolio.of(book, subject, hours)
    uses, position = Uses.of(held.rights, grid), {name: at for at, name in enumerate(grid.branches)}
    with time_limit(subject.case.settings.solver.time_limit_seconds):
        base = subject.dispatch(hours, outages)
        rows, failed = [_row(None, base, base, held, uses)], []
        members = {name: np.array([position[each] for each in names]) for name, names in groups.items()}
        solves = len(base.states) + len(hours.times) // 8  # further hours on one state are cheap
        by_default = len(groups) or max(_FEWEST, _WORK // (len(grid.buses) * solves))
        tried = _shortlist(members or _circuits(base), base, most or by_default, subject.notes)
        for name, (branches, when) in tried.items():
            opened, starts = {grid.branches[at]: 0.0 for at in branches}, hours.times[when]
            try:
                outcome = subject.dispatch(hours, with_outages(outages, opened, starts, starts + HOUR))
                rows.append(_row(name, outcome, base, held, uses))
            except TimeLimitError:
                raise
            except SolveError:
                failed.append(name)
            if progress:
                progress(1, len(tried))
    if base.tables["binding_constraints"].is_empty():
        subject.notes.append("No rating binds on the grid as it is, so an opening has none to relieve.")
    if failed:
        subject.notes.append(
            f"No dispatch was found with these open, so they are left out: {listed(failed)}."
        )
    return _described(_table(rows), held.rights.height > 0, [*subject.case.omissions, *subject.notes])


def _circuits(base: Outcome) -> dict[str, Ints]:
    """Each branch, and each set of parallel ones: opening one of them alone mostly overloads the others."""
    network = base.inputs.network
    live = np.flatnonzero(np.any([state.topology.in_service for state, _ in base.states], axis=0))
    bundles: dict[frozenset[int], list[int]] = {}
    for branch in live.tolist():
        bundles.setdefault(frozenset(network.branch_ends[branch].tolist()), []).append(branch)
    sets = [*([branch] for branch in live.tolist()), *(each for each in bundles.values() if len(each) > 1)]
    return {" + ".join(network.branches[at] for at in each): np.array(each) for each in sets}


def _shortlist(
    candidates: dict[str, Ints], base: Outcome, most: int, notes: list[str]
) -> dict[str, tuple[Ints, Bools]]:
    """Those to try, each with its branches and the hours in which opening them cuts off no bus."""
    network = base.inputs.network
    when = {name: np.zeros(len(base.weight), dtype=bool) for name in candidates}
    relief, flows_mw = np.zeros(len(network.branches)), base.flows_mw()
    for each in base.shadow:
        topology, live = each.state.topology, each.state.topology.in_service
        meshed = live.copy()
        meshed[live] = ~graph.bridges(len(network.buses), network.branch_ends[live])
        for name, branches in candidates.items():
            lost = branches[live[branches]]
            whole = meshed[lost].all() and (
                len(lost) < 2 or _islands(network, live, lost) == len(topology.references)
            )
            when[name][each.hours] = whole and len(lost) > 0
        if len(candidates) > most and len(each.constraints):
            # To first order: the shadow prices times the flow that the opening takes off their constraints.
            by_element = each.price @ each.state.contingencies.weights(each.constraints)
            for part in chunks(int(meshed.sum()), topology.element_count):
                branches = np.flatnonzero(meshed)[part]
                response = topology.shift_columns(branches)
                per_mw = by_element @ response / response[branches, np.arange(len(branches))]
                relief[branches] += base.weight[each.hours] @ (
                    per_mw * flows_mw[np.ix_(each.hours, branches)]
                )
    ever_live = np.any([state.topology.in_service for state, _ in base.states], axis=0)
    untried = [name for name in candidates if not when[name].any()]
    if radial := [name for name in untried if ever_live[candidates[name]].any()]:
        notes.append(f"Not tried, as opening them would split the grid: {listed(radial)}.")
    if out := [name for name in untried if name not in radial]:
        notes.append(f"Not tried, as they are out already: {listed(out)}.")
    ranked = sorted(
        set(candidates) - set(untried), key=lambda name: (-relief[candidates[name]].sum().round(6), name)
    )
    if len(ranked) > most:
        notes.append(
            f"Tried the {most:,} of {len(ranked):,} candidates that most relieve the binding constraints."
        )
    return {name: (candidates[name], when[name]) for name in ranked[:most]}


def _islands(network: Network, live: Bools, lost: Ints) -> int:
    left = live.copy()
    left[lost] = False
    return int(graph.islands(len(network.buses), network.branch_ends[left]).max()) + 1


def _skipped_contingencies(outcome: Outcome) -> Floats:
    skipped = np.zeros(len(outcome.weight))
    for state, members in outcome.states:
        skipped[members] = state.contingencies.splitting.sum()
    return skipped


def _row(name: str | None, outcome: Outcome, base: Outcome, held: Portfolio, uses: Uses) -> dict[str, Any]:
    saving = base.burden() - outcome.burden()
    return {
        "opened": name,
        "saving": base.weight @ saving,
        "saving_if_timed": base.weight @ saving.clip(0),
        **held.funding(outcome, held.targets(outcome)),
        "feasible": held.rights.is_empty() or held.fits(outcome, uses),
        "unsecured": int((_skipped_contingencies(outcome) - _skipped_contingencies(base)).max().clip(0)),
    }


def _table(rows: list[dict[str, Any]]) -> pl.DataFrame:
    table = pl.DataFrame(rows, schema_overrides={"opened": pl.String}, infer_schema_length=None)
    surplus = pl.col("surplus")
    return (
        table.select(
            "opened",
            "cost",
            "saving",
            "saving_if_timed",
            "rent",
            "target",
            "surplus",
            "feasible",
            ((surplus.first() < -HALF_CENT) & (surplus >= -HALF_CENT)).alias("restores_adequacy"),
            "unsecured",
            "unserved_mw",
            "overload_mw",
        )
        .with_columns(pl.col(pl.Float64).round(6) + 0.0)
        .sort(pl.col("opened").is_not_null(), -pl.col("saving").round(2), "opened")
    )


def _described(table: pl.DataFrame, has_rights: bool, notes: list[str]) -> Study:
    before, tried = table.row(0, named=True), table[1:]
    savers, restorers = tried.filter(pl.col("saving") > HALF_CENT), tried.filter("restores_adequacy")
    finding = f"Of {counted(tried.height, 'opening')} tried, "
    if tried.is_empty():
        finding = "There is no opening to try."
    elif savers.is_empty():
        finding += "none lowers the cost."
    else:
        best = savers.row(0, named=True)
        finding += f"{savers.height:,} would lower the cost."
        finding += f" The best, {best['opened']}, saves {best['saving']:,.2f} an hour"
        moved = f" and takes the surplus from {before['surplus']:z,.2f} to {best['surplus']:z,.2f}"
        finding += moved * has_rights + "."
        if best["unsecured"]:
            secure = savers.filter(unsecured=0)["opened"]
            finding += " It leaves the grid less secure"
            finding += f"; the best that does not is {secure[0]}." if len(secure) else ", as they all do."
    if has_rights and tried.height and before["surplus"] < -HALF_CENT:
        names = listed(restorers["opened"].to_list(), 5)
        finding += f" Adequacy is restored by opening {names}." if names else " None restores adequacy."
    if before["unserved_mw"] or before["overload_mw"]:
        finding += " The grid as it is drops load or exceeds limits, so the savings include those penalties."
    if (savers["unsecured"] > 0).any():
        notes.append(
            "The column 'unsecured' counts the further contingencies that would then split the grid. "
            "They are skipped, so a saving may come from less security."
        )
    idle = [name for name in ("unsecured", "unserved_mw", "overload_mw") if not table[name].abs().max()]
    idle += [] if has_rights else ["target", "surplus", "feasible", "restores_adequacy"]
    idle += ["saving_if_timed"] * (table["saving_if_timed"] == table["saving"].clip(0)).all()
    shown = table.drop(idle).with_columns(
        pl.col("opened").fill_null("(nothing)"), to_the_cent(pl.col(pl.Float64))
    )
    return Study("switching", {"switching": table}, finding, notes, {"Openings, per hour": shown})
