"""Hogan's relaxation: a master problem, AC power flows and linearised limits in turn, until they agree."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from warnings import catch_warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning

from ftr_assets.arrays import Floats
from ftr_assets.clearing.ac_rights.cuts import Cuts, Rows
from ftr_assets.clearing.ac_rights.window import Point
from ftr_assets.clearing.program import Columns, Program, Solution
from ftr_assets.clearing.progress import report_round
from ftr_assets.clearing.solver import Solver, optimal
from ftr_assets.clearing.ties import least_prices, share_ties
from ftr_assets.errors import SolveError, TimeLimitError
from ftr_assets.grid.ac.power_flow import DivergedError
from ftr_assets.tolerances import AC_AGREED_MW, ZERO_PRICE

MOST_ROUNDS = 500
_FREE_ROUNDS, _FIRST_STEP_MW, _SHORTENING = 25, 4.0, 0.8
_MOST_RETREATS, _BISECTIONS = 40, 14
_FIRST_SURVEY_MW = 0.3  # how near the known constraints must be before it pays to look for others
# Moving a control costs next to nothing, so that one which helps nobody stays where it is.
_MOVE_COST = 1e-6
_TAP_STEP_PERCENT = 1.0  # in one round of a test; a longer step overshoots the setting that fits
_STUCK = 1e-9  # a gap that changes by less than this share is going nowhere
_GAP_DOUBT = 4  # how many times the gap an excess may yet fall

# States a model without the grid. It is called anew in each round.
Model = Callable[[], tuple[Program, cp.Variable]]
Box = tuple[Floats, Floats]  # the least and the most of each award, in one round


@dataclass(frozen=True)
class Tested:
    """One window at a solution of the master problem."""

    point: Point
    rows: Rows
    duals: Floats
    allowed: Floats  # by element and direction, the excess that an elastic master accepts


@dataclass(frozen=True)
class Agreed:
    award: Floats
    reduced_cost: Floats
    windows: list[Tested]
    oversold_mw: float = 0.0  # from a fresh survey of every constraint


def agree(
    model: Model,
    windows: Sequence[Cuts],
    *,
    prices: bool = False,
    elastic: bool = False,
    wanted_mw: float = np.inf,
) -> Agreed:
    """A local optimum of the model under the AC constraints of every window:

        reading_c(x0) + use_c(x0) @ (award - award0) + slope_c(x0) @ (setting - setting0) <= limit_c

    for each constraint c and each earlier solution x0 at which it was linearised. At the end no limit is
    exceeded, and each one with a price is reached. An `elastic` master may exceed limits at a cost of 1.
    It is given up, unfinished, once it has come to rest with more excess than `wanted_mw`.
    """
    settings = [(cuts.anchor or cuts.safe).setting for cuts in windows]
    survey_mw, retreats, worst, steps = _FIRST_SURVEY_MW, 0, windows[0], _Steps()
    gap = np.inf
    for round_ in range(1, MOST_ROUNDS + 1):
        solve = partial(_master, model, windows, settings, prices, elastic)
        found = _leniently(solve, windows, steps.box)
        pairs = list(zip(windows, found.windows, strict=True))
        if sum(cuts.screen(tested.point) for cuts, tested in pairs):
            continue
        before, settings = settings, [tested.point.setting for tested in found.windows]
        try:
            gaps = [cuts.refresh(each.point, each.duals, each.allowed) for cuts, each in pairs]
            last_gap, gap, worst = gap, max(gaps), windows[int(np.argmax(gaps))]
            if not elastic and gap > AC_AGREED_MW and abs(gap - last_gap) < _STUCK * gap:
                worst.back_off(found.windows[int(np.argmax(gaps))].point)
            report_round(round_, sum(len(cuts.constraints) for cuts in windows), gap)
            if _rests_above(wanted_mw, pairs, before, gap):
                return found
            if gap <= survey_mw:
                excess_mw = max(cuts.survey(each.point, each.allowed) for cuts, each in pairs)
                if max(gap, excess_mw) <= AC_AGREED_MW:
                    for cuts, tested in pairs:
                        cuts.anchor = tested.point
                    return replace(found, oversold_mw=excess_mw)
                survey_mw = AC_AGREED_MW
                steps.lengthen(excess_mw)
            if not prices:
                steps.took(found.award)
        except DivergedError as error:
            retreats += 1
            if retreats > _MOST_RETREATS or not sum(_retreat(cuts, tested) for cuts, tested in pairs):
                raise SolveError(f"{error}, and no limit stops the rights short of that") from error
    raise SolveError(f"the AC relaxation does not converge in {MOST_ROUNDS} rounds{_dispute(worst)}")


def _rests_above(
    wanted_mw: float, pairs: Sequence[tuple[Cuts, Tested]], before: Sequence[Floats], gap: float
) -> bool:
    """Whether the excess stays above `wanted_mw`, though the cuts are true and no tap took a full step."""
    excess_mw = sum(tested.allowed.sum() for _, tested in pairs)
    return excess_mw - _GAP_DOUBT * gap > wanted_mw and all(
        (
            np.abs(tested.point.setting - setting)[cuts.window.gauges.controls.links :]
            < _TAP_STEP_PERCENT / 2
        ).all()
        for (cuts, tested), setting in zip(pairs, before, strict=True)
    )


def _dispute(cuts: Cuts) -> str:
    if cuts.disputed is None:
        return ""
    element, _, lost = cuts.window.gauges.describe(np.array([cuts.disputed])).row(0)
    after, month = f" after the contingency '{lost}'" * bool(lost), cuts.window.periods[0].month
    return f": flows and limits still disagree on '{element}'{after}" + f" in {month}" * bool(month)


def _retreat(cuts: Cuts, tested: Tested) -> bool:
    """Bisects the way to a point that has no power flow, and returns whether it met a broken limit."""
    beyond = tested.point
    for _ in range(_BISECTIONS):
        before, halfway = cuts.safe, cuts.safe.halfway_to(beyond)
        try:
            if cuts.survey(halfway, tested.allowed) > AC_AGREED_MW:
                cuts.safe = before
                return True
        except DivergedError:
            beyond = halfway
    return False


class _Steps:
    """Where many awards are equally good, a linear master leaps among them and the cuts close in slowly.

    So after some rounds their steps shorten. Not in an auction, whose prices would then miss its bids.
    """

    def __init__(self) -> None:
        self.box: Box | None = None
        self._longest_mw, self._taken = _FIRST_STEP_MW, 0

    def took(self, award: Floats) -> None:
        self._taken += 1
        if self._taken > _FREE_ROUNDS:
            self.box = award - self._longest_mw, award + self._longest_mw
            self._longest_mw = max(_SHORTENING * self._longest_mw, AC_AGREED_MW)

    def lengthen(self, excess_mw: float) -> None:
        """Leaves room to mend what a survey has just found."""
        if excess_mw > AC_AGREED_MW:
            self._longest_mw = max(self._longest_mw, min(20 * excess_mw, _FIRST_STEP_MW))


def _leniently(solve: Callable[[Box | None], Agreed], windows: Sequence[Cuts], box: Box | None) -> Agreed:
    """Cuts may shut out awards that are fixed and known to fit, or leave too little room to solve."""
    if box is not None:
        for more in np.outer([0, 2, 20, 200], box[1] - box[0]):
            with may_fail():
                return solve((box[0] - more, box[1] + more))
    for room_mw in (0, AC_AGREED_MW / 10, AC_AGREED_MW / 2):
        with may_fail():
            return solve(None)
        for cuts in windows:
            cuts.admit_anchor(room_mw)
    return solve(None)


@contextmanager
def may_fail() -> Iterator[None]:
    """For a solve that has an alternative. Running out of time has none."""
    try:
        with catch_warnings(action="ignore", category=LinAlgWarning):
            yield
    except TimeLimitError:
        raise
    except (SolveError, np.linalg.LinAlgError):
        pass


def _master(
    model: Model,
    windows: Sequence[Cuts],
    settings: Sequence[Floats],
    prices: bool,
    elastic: bool,
    box: Box | None,
) -> Agreed:
    program, award = model()
    blocks = [
        _Block(program, award, cuts, setting, elastic)
        for cuts, setting in zip(windows, settings, strict=True)
    ]
    empty, case, columns = np.zeros((1, 0)), np.zeros(1, dtype=np.int64), program.cases()
    solution = Solution(empty, empty, empty.astype(bool), empty.astype(bool)).padded(*program.shape)
    own = program.columns(award)
    bounds = program.lower[own], program.upper[own]
    if box is not None:
        columns.lower[0, own], columns.upper[0, own] = (end.clip(*bounds) for end in box)
    Solver(program).solve(columns, case, solution)
    for choose in [partial(share_ties, program, columns, case)] + [
        partial(_least_prices, program, columns)
    ] * prices:
        # Cuts of one constraint can be too nearly parallel to choose among. Valid beats least.
        trial = replace(solution, values=solution.values.copy(), duals=solution.duals.copy())
        with may_fail():
            choose(trial)
            solution = trial if optimal(program, columns, case, trial).all() else solution
    values, duals = solution.values.clip(columns.lower, columns.upper)[0], solution.duals[0]
    mw, reduced_cost = values[own], program.reduced_costs(values, duals)[own]
    reduced_cost[np.abs(mw - np.where(reduced_cost > 0, *bounds)) > AC_AGREED_MW] = 0  # held by the box
    return Agreed(mw, reduced_cost, [block.tested(mw, values, duals) for block in blocks])


def _least_prices(program: Program, columns: Columns, solution: Solution) -> None:
    """Unless they move to cuts that are not quite full: over a year, that revenue would not add up."""
    duals = solution.duals.copy()
    least_prices(program, columns, solution)
    if np.vdot(solution.duals - duals, program.slacks(solution.values)) > ZERO_PRICE:
        solution.duals[:] = duals


class _Block:
    """One window's rows and controls in the master problem."""

    def __init__(
        self, program: Program, award: cp.Variable, cuts: Cuts, setting: Floats, elastic: bool
    ) -> None:
        self._program, self._cuts, self._setting = program, cuts, setting
        rows, window, self._limit = cuts.rows, cuts.window, None
        self._moves = self._excess = None
        if not len(cuts.constraints):
            return
        reading, cost, slopes = sp.csr_array(rows.use) @ award, 0.0, rows.tangents.per_control
        if len(setting):
            lower, upper = window.control_range
            room = np.append(upper - setting, setting - lower).clip(0)
            if elastic:
                is_tap = np.tile(np.arange(len(setting)) >= window.gauges.controls.links, 2)
                room[is_tap] = room[is_tap].clip(None, _TAP_STEP_PERCENT)
            self._moves = cp.Variable(len(room), bounds=[0 * room, room])  # up, then down
            reading, cost = (
                reading + np.hstack([slopes, -slopes]) @ self._moves,
                _MOVE_COST * cp.sum(self._moves),
            )
        if elastic:
            self._flowgates, which = np.unique(cuts.flowgate(cuts.constraints), return_inverse=True)
            self._excess = cp.Variable(len(self._flowgates), nonneg=True)
            reading, cost = reading - self._excess[which], cost + cp.sum(self._excess)
        self._limit = reading <= window.limit(cuts.constraints) - rows.constant - slopes @ setting
        program.add([self._limit], cost)
        program.price_weight[program.rows(self._limit)] = 1 / window.hours

    def tested(self, award: Floats, values: Floats, duals: Floats) -> Tested:
        program, setting, allowed = self._program, self._setting, np.zeros(len(self._cuts.window.limits))
        if self._moves is not None:
            up, down = values[program.columns(self._moves)].reshape(2, -1)
            setting = setting + up - down
        if self._excess is not None:
            allowed[self._flowgates] = values[program.columns(self._excess)]
        own = np.zeros(0) if self._limit is None else duals[program.rows(self._limit)]
        return Tested(Point(award, setting), self._cuts.rows, own, allowed)
