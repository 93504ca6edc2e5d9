"""The simultaneous feasibility test: would these rights, as power flows, fit on the grid at once?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.relaxation import relax
from ftr_assets.clearing.solver import Solver
from ftr_assets.clearing.watch import Watch
from ftr_assets.grid.models import NetworkModel
from ftr_assets.grid.network import CONSTRAINT_KEY, NORMAL, Network
from ftr_assets.grid.screening import suspects
from ftr_assets.grid.states import GridState, Ratings, ratings_by_hour
from ftr_assets.rights.energy_losses import less_losses, with_losses
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.periods import Period
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW, tidy

VIOLATIONS = pl.Schema(
    dict.fromkeys(["month", "tou", *CONSTRAINT_KEY], pl.String())
    | {"limit_mw": pl.Float64(), "flow_mw": pl.Float64(), "outages": pl.String()}
)


@dataclass(frozen=True, eq=False)
class Release:
    """The capacity on offer: `share` of every limit, in each planned state of each period."""

    network: Network
    outages: pl.DataFrame  # the planned ones
    periods: Sequence[Period]
    share: float = 1.0
    part: float = 1.0  # how much of what earlier rights have left is on offer now
    network_model: NetworkModel = "dc"

    def states(self) -> Iterator[tuple[Period, Ratings]]:
        for period in self.periods:
            dated = self.outages if period.month else self.outages.clear()
            yield from ((period, ratings) for ratings in ratings_by_hour(self.network, dated, period.hours))

    def state(self, ratings: Ratings) -> GridState:
        state = GridState.of(self.network, ratings).released(self.share)
        return with_losses(state) if self.network_model == "dc-losses" else state


def violations(release: Release, book: pl.DataFrame, controls: pl.DataFrame | None = None) -> pl.DataFrame:
    """Every constraint that the rights in `book` exceed, by period and planned state.

    The AC model tries the settings in `controls`, from `feasibility_controls`, before it searches for one.
    """
    if release.network_model == "ac":
        from ftr_assets.clearing.ac_rights.feasibility import fit_book, violations_of

        return violations_of(fit_book(release, book, controls))
    uses, mw = Uses.of(book, release.network), book["mw"].to_numpy()
    tested: dict[tuple[Ratings, bytes], pl.DataFrame] = {}
    found = [VIOLATIONS.to_frame()]
    for period, ratings in release.states():
        covered = period.covered_by(book)
        key = ratings, covered.tobytes()
        if key not in tested:
            tested[key] = exceeded(best_loading(release.state(ratings), uses, mw * covered), every_echo=True)
        found.append(in_period(tested[key], period))
    return pl.concat(found)


def in_period(rows: pl.DataFrame, period: Period) -> pl.DataFrame:
    labelled = rows.with_columns(month=pl.lit(period.month, pl.String), tou=pl.lit(period.tou))
    return labelled.select("month", "tou", *rows.columns)


def exceeded(loading: Loading, every_echo: bool = False) -> pl.DataFrame:
    """The constraints that a loading exceeds, with `limit_mw`, `flow_mw` and `outages`."""
    state = loading.state
    constraints = overloaded(loading, every_echo)
    return state.topology.describe(constraints).with_columns(
        limit_mw=tidy(state.limit_mw(constraints)),
        flow_mw=tidy(loading.on(constraints)),
        outages=pl.lit(state.name, pl.String),
    )


def overloaded(loading: Loading, every_echo: bool = False) -> Ints:
    state = loading.state
    found = suspects(
        state, loading.reach_mw, FEASIBLE_MW, named=loading.uses.flowgates, every_echo=every_echo
    )
    return found[loading.on(found) > state.limit_mw(found) + FEASIBLE_MW]


def best_loading(state: GridState, uses: Uses, mw: Floats) -> Loading:
    """The rights' use of the grid with its phase shifts, and with its links set to the least total excess."""
    loading = less_losses(Loading(state, uses, mw, state.topology.shift_flow_mw))
    if state.network.links and len(overloaded(loading)):
        return loading.with_links(LinkSetting(loading).solve())
    return loading


class LinkSetting(Watch):
    """Minimise the sum of the excesses over one setting of the links, each within its limits."""

    def __init__(self, loading: Loading) -> None:
        state, self._loading = loading.state, loading
        limits = state.limits_mw[NORMAL, state.network.first_link : len(state.network.elements)]
        self.link_mw = cp.Variable(len(limits), bounds=[-limits[:, 1], limits[:, 0]])
        super().__init__(Program(0 * cp.sum(self.link_mw), dense=True), state, loading.uses.flowgates)
        self.program.break_ties(self.link_mw, 0, 1)

    def solve(self) -> Floats:
        return relax(Solver(self.program), [self], prices=False).values[0, self.program.columns(self.link_mw)]

    def flows(self, values: Floats) -> "_Excess":
        return _Excess(self._loading.with_links(values[0, self.program.columns(self.link_mw)]))

    def add_rows(self, constraints: Ints) -> cp.Constraint:
        excess_mw = cp.Variable(len(constraints), nonneg=True)
        room_mw = self.state.limit_mw(constraints) - self._loading.on(constraints)
        limit = self.state.factors(constraints)[1] @ self.link_mw - excess_mw <= room_mw
        self.program.add([limit], cp.sum(excess_mw))
        return limit


@dataclass(frozen=True)
class _Excess:
    loading: Loading

    @property
    def reach_mw(self) -> Floats:
        return self.loading.reach_mw

    def excess_mw(self, constraints: Ints) -> Floats:
        return np.atleast_2d(self.loading.on(constraints) - self.loading.state.limit_mw(constraints)).T
