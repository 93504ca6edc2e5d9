"""The MW on two paths that pass the feasibility test, as obligations and as options."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.clearing.capacity import Capacity, Window
from ftr_assets.clearing.contracts import WITHHELD
from ftr_assets.clearing.feasibility import best_loading, overloaded
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.progress import time_limit
from ftr_assets.clearing.relaxation import relax
from ftr_assets.clearing.solver import Solver
from ftr_assets.errors import InfeasibleError
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.grid.states import GridState, ratings_by_hour
from ftr_assets.inputs.case import CaseLike, TableLike
from ftr_assets.inputs.problems import Problems, counted
from ftr_assets.rights.book import LEG, book_of
from ftr_assets.rights.calendar import ALL
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.periods import Period
from ftr_assets.rights.uses import Uses
from ftr_assets.studies.hours import hours_in, on_the_clock
from ftr_assets.studies.portfolio import Portfolio, read_book
from ftr_assets.studies.study import Study
from ftr_assets.studies.subject import NodePair, Subject, check_names, throughout
from ftr_assets.tolerances import FEASIBLE_MW, ZERO_PRICE

_KINDS = ("obligation", "option")
_BOUNDLESS_MW = 1e6
_NO_LIMIT = "no limit"
_CORNERS = pl.Schema(
    {"kind": pl.String(), "first_mw": pl.Float64(), "second_mw": pl.Float64()}
    | dict.fromkeys(CONSTRAINT_KEY, pl.String())
)
Limit = tuple[str | None, ...]  # element, direction and contingency
Corner = tuple[Floats, Limit]  # with what bounds the edge to the next corner


def feasible_region(
    case: CaseLike,
    paths: Sequence[NodePair] = (),
    *,
    holdings: TableLike | None = None,
    held: tuple[float, float] | None = None,
    with_others: bool = False,
    capacity: float = 1.0,
    without: Sequence[str] = (),
    hour: str | None = None,
    contingencies: TableLike | None = None,
) -> Study:
    """The regions of two `paths` on the grid of one `hour` (the case's first), less the branches `without`.

    The tables are `region_corners` and `held_point`. What is held on the two paths is the point, unless
    `held` gives its MW. Only `with_others` do all other rights take their capacity first.
    `paths` defaults to the two with the most MW held.
    """
    problems = Problems()
    subject = Subject.lossless(case, problems, contingencies, None, 1)
    subject = replace(subject, period=hours_in(subject.case, hour, problems, "hour")[:1])
    subject.check_paths(paths, problems)
    check_names("without", without, subject.branches, "a branch", problems)
    book = read_book(case, holdings, subject, problems)
    if len(paths) not in (0, 2):
        problems.add("path", None, f"the region is of two paths, not of {len(paths)}")
    if len(paths) == 2 and tuple(paths[0]) == tuple(paths[1]):
        problems.add("path", None, "the region is of two paths, and these are the same")
    if held is not None and (len(held) != 2 or not all(0 <= each < _BOUNDLESS_MW for each in held)):
        problems.add("held", None, "needs the MW on each of the two paths, and neither can be negative")
    if not 0 <= capacity <= 1:
        problems.add("capacity", None, f"{capacity} is not a share from 0 to 1")
    problems.stop_if_any()

    network, when = subject.case.network, subject.period
    outages = throughout(subject.outages(planned_only=False), dict.fromkeys(without, 0.0), when)
    state = GridState.of(network, next(iter(ratings_by_hour(network, outages, when)))).released(capacity)
    hours = subject.hours(outages)
    portfolio = Portfolio.of(book_of([book, subject.contracts.rights.filter(WITHHELD)]), subject, hours)
    rights = portfolio.rights.with_columns(mw=pl.Series(portfolio.mw[0]))
    paths = [(source, sink) for source, sink in paths or portfolio.largest_paths()[:2]]
    at_hour = f" at {on_the_clock(when, subject.case.calendar)[0]}" * hours.is_dated
    if len(paths) < 2:
        problems.add("path", None, f"name two, as rights are held on fewer than that{at_hour}")
        problems.stop_if_any()
    on_path = [(pl.col("source") == source) & (pl.col("sink") == sink) & ~WITHHELD for source, sink in paths]
    point = np.array(held or [rights.filter(each)["mw"].sum() for each in on_path], dtype=float)
    others = rights.filter(~pl.any_horizontal(on_path).fill_null(False))
    if others.height:
        verb = "are what is left by" if with_others else "do not count"
        subject.notes.append(f"The regions {verb} the {counted(others.height, 'other right')} held.")
    others = others if with_others else others.clear()

    with time_limit(subject.case.settings.solver.time_limit_seconds):
        regions = {kind: _Region(state, book_of([others]), _rights(kind, paths), point) for kind in _KINDS}
        corners = {kind: region.corners(_BOUNDLESS_MW) for kind, region in regions.items()}
        reach = np.array([point, *(at for each in corners.values() for at, _ in each)]).ravel()
        if reach.max() > _BOUNDLESS_MW - 1:
            most_mw = float(np.ceil(2 * reach[reach < _BOUNDLESS_MW / 10].max(initial=0) or 1000))
            corners = {kind: region.corners(most_mw) for kind, region in regions.items()}
            subject.notes.append(f"A region has no end, so it is cut off at {most_mw:,.0f} MW.")

    rows = [(kind, *at.round(7) + 0.0, *limit) for kind, each in corners.items() for at, limit in each]
    names = {
        f"{which}_{end}": node
        for which, path in zip(("first", "second"), paths, strict=True)
        for end, node in zip(("source", "sink"), path, strict=True)
    }
    inside = [regions[kind].has_point for kind in _KINDS]
    tables = {
        "region_corners": pl.DataFrame(rows, _CORNERS, orient="row"),
        "held_point": pl.DataFrame(
            {"kind": _KINDS, **names, "first_mw": point[0], "second_mw": point[1], "feasible": inside}
        ),
    }
    grid = f" with {state.name}" if state.name else ""
    return _described(tables, grid + at_hour, [*subject.case.omissions, *subject.notes])


def _rights(kind: str, paths: Sequence[NodePair]) -> pl.DataFrame:
    legs = pl.Series("legs", [[{"source": source, "sink": sink}] for source, sink in paths], pl.List(LEG))
    return legs.to_frame().with_columns(kind=pl.lit(kind))


class _Region:
    """The awards of an auction with two bids. Links make it a shadow of a larger set, so it takes solves."""

    def __init__(self, state: GridState, others: pl.DataFrame, two: pl.DataFrame, point: Floats) -> None:
        network, shift_mw = state.network, state.topology.shift_flow_mw
        every = Uses.of(pl.concat([others.select(two.columns), two]), network)
        others_mw = np.append(others["mw"].to_numpy(), [0, 0])
        with_point = best_loading(state, every, np.append(others_mw[:-2], point))
        self.has_point = not len(overloaded(with_point))
        # A limit rises to the held point only by the little that the feasibility test forgives.
        tolerated = with_point if self.has_point else Loading(state, every, 0 * others_mw)
        hour = Period(None, ALL, np.zeros(1, "datetime64[us]"), frozenset([ALL]))
        fixed = Loading(state, every, others_mw, shift_mw)
        self._window = Window((hour,), state, 1.0, np.ones(2, dtype=bool), fixed, tolerated)
        self._uses = Uses.of(two, network)

    def corners(self, most_mw: float) -> list[Corner]:
        award = cp.Variable(2, bounds=[0, most_mw])
        program = Program(-cp.sum(award))
        watch = Capacity(program, self._window, self._uses, award, np.ones(2))

        def furthest(direction: Floats) -> Corner:
            program.cost[program.columns(award)] = -direction
            outcome = relax(Solver(program), [watch], prices=False, ties=False)
            at, price = outcome.values[0, program.columns(award)], outcome.duals[0, watch.rows]
            if price.max(initial=0) > ZERO_PRICE:
                return at, watch.state.topology.describe(watch.constraints[[price.argmax()]]).row(0)
            return at, (_NO_LIMIT if direction.max() > 0.5 else None, None, None)

        try:
            return polygon(furthest)
        except InfeasibleError:
            return []


def polygon(furthest: Callable[[Floats], Corner]) -> list[Corner]:
    """A convex polygon from its furthest point in any direction: anticlockwise, from nearest the origin."""
    points: list[Floats] = []
    for direction in np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]]):
        at = furthest(direction)[0]
        if not any(np.abs(at - each).max() <= FEASIBLE_MW for each in points):
            points.append(at)
    if len(points) == 1:
        return [(points[0], (None, None, None))]
    limits: list[Limit] = []
    outwards: list[Floats] = []
    while (edge := len(limits)) < len(points):
        along = points[(edge + 1) % len(points)] - points[edge]
        outward = np.array([along[1], -along[0]]) / np.hypot(*along)
        at, limit = furthest(outward)
        if outward @ (at - points[edge]) > FEASIBLE_MW:
            points.insert(edge + 1, at)
        else:
            limits.append(limit)
            outwards.append(outward)
    turns = np.abs(np.array(outwards) - np.roll(outwards, 1, axis=0)).max(axis=1) > 1e-9
    corners = [(points[at], limits[at]) for at in np.flatnonzero(turns)]
    first = min(range(len(corners)), key=lambda at: (corners[at][0].sum().round(6), corners[at][0][1]))
    return corners[first:] + corners[:first]


def _described(tables: dict[str, pl.DataFrame], grid: str, notes: list[str]) -> Study:
    corners, held = tables["region_corners"], tables["held_point"]
    row = held.row(0, named=True)
    point = " and ".join(
        f"{row[f'{each}_mw']:,g} MW from {row[f'{each}_source']} to {row[f'{each}_sink']}"
        for each in ("first", "second")
    )
    verdicts = [
        f"{'fit' if fits else 'do not fit'} as {kind}s" for kind, fits in held["kind", "feasible"].rows()
    ]
    finding = f"On the grid{grid}, {point} {verdicts[0]} and {verdicts[1]}."
    if not (row["first_mw"] or row["second_mw"]) and held["feasible"].all():
        most = corners.group_by("kind", maintain_order=True).agg(
            (pl.col("first_mw") + pl.col("second_mw")).max(), (pl.col("element") == _NO_LIMIT).any()
        )
        totals = " or ".join(
            f"{'any MW' if endless else f'up to {mw:,g} MW'} as {kind}s" for kind, mw, endless in most.rows()
        )
        finding = f"On the grid{grid}, the two paths together take {totals}."
    notes += [
        f"No MW of {kind}s would fit: without them the grid is overloaded, and they cannot relieve it."
        for kind in _KINDS
        if kind not in corners["kind"]
    ]
    shown = corners.select(each.name for each in corners if each.null_count() < corners.height)
    return Study(
        "feasible_region", tables, finding, notes, {"Corners, and the limit that leads to the next": shown}
    )
