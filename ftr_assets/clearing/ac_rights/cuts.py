"""The linearised limits of one window: the rows that it gives the master problem."""

from dataclasses import dataclass, replace

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.ac_rights.loading import Tangents
from ftr_assets.clearing.ac_rights.window import AcWindow, Point
from ftr_assets.errors import InfeasibleError
from ftr_assets.grid.screening import suspects
from ftr_assets.rights.loading import Loading
from ftr_assets.tolerances import AC_AGREED_MW, ZERO_PRICE

_IDLE_ROUNDS = 3  # an older cut is dropped after so many without a price
_WATCHED_SHARE, _WATCHED_MW = 0.02, 0.2  # a constraint this near its limit gets a power flow each round
_NEAR_MW = 0.05  # and one this near joins from a survey
_JOINING = 3  # from one survey, for each gauge and direction
_ROWS_A_ROUND = 150
_HALVINGS = 6


@dataclass(frozen=True)
class Rows:
    """`constant + use @ award + per_control @ setting` stands for the reading of a constraint."""

    tangents: Tangents
    use: Floats
    constant: Floats
    idle: Ints
    moved_back: Ints  # how often it has held the awards back wrongly
    is_dc: Bools  # from shift factors, until its first power flow

    def at(self, point: Point) -> Floats:
        return self.constant + self.use @ point.award + self.tangents.per_control @ point.setting

    def take(self, rows: Ints | Bools) -> "Rows":
        return Rows(self.tangents.take(rows), *(array[rows] for array in list(vars(self).values())[1:]))

    def copy(self) -> "Rows":
        return self.take(np.arange(len(self.constant)))

    def then(self, more: "Rows") -> "Rows":
        arrays = [np.concatenate([vars(self)[name], vars(more)[name]]) for name in list(vars(self))[1:]]
        return Rows(Tangents.joined([self.tangents, more.tangents]), *arrays)


class Cuts:
    """AC readings are not convex, so an old cut may forbid what the grid allows. Each round therefore
    linearises again, and moves back the old cuts that overstate the reading. Those that understate it
    stay, which keeps the awards from swinging between the corners of the newest cuts.
    """

    def __init__(self, window: AcWindow) -> None:
        self.window, self._stride = window, window.limits.shape[1]
        self.safe = window.unawarded  # the last point whose power flows all converged
        self.disputed: int | None = None  # where flows and limits last disagreed most
        self.anchor = window.unawarded if window.held_fit else None  # one that is known to fit
        self.rows = self._dc_rows(np.zeros(0, dtype=np.int64), self.safe, np.zeros(0))

    @property
    def constraints(self) -> Ints:
        return self.rows.tangents.constraints

    def restarted(self, setting: Floats) -> "Cuts":
        """The same constraints, linearised afresh at `setting` with no awards."""
        cuts = Cuts(replace(self.window, setting=setting))
        cuts.rows = cuts._climb(self.rows.copy(), cuts.safe)[0]
        return cuts

    def flowgate(self, constraints: Ints) -> Ints:
        """The element and direction, whatever the end and the contingency."""
        return self.window.gauges.named(constraints) // self._stride

    def screen(self, point: Point) -> bool:
        """Adds the worst contingency of each element that the DC model finds overloaded. Returns if any."""
        window, state, part = self.window, self.window.state, self.window.part
        now = self._dc_loading(point)
        before = now if part == 1 else self._dc_loading(window.unawarded)
        reach_mw = before.reach_mw + (now.reach_mw - before.reach_mw) / part
        found = suspects(state, reach_mw, AC_AGREED_MW, named=window.uses.flowgates)
        flow_mw, held_mw = now.on(found), before.on(found)
        excess_mw = held_mw + (flow_mw - held_mw) / part - window.limits.flat[found]
        order = np.lexsort((-excess_mw.round(6), found // self._stride))
        worst = (np.diff(found[order] // self._stride, prepend=-1) != 0) | np.isin(
            found[order], window.uses.flowgates
        )
        new = order[worst & (excess_mw[order] > AC_AGREED_MW)]
        new = new[~np.isin(found[new], window.gauges.named(self.constraints))]
        severity = excess_mw[new] / (1 + np.abs(window.limits.flat[found[new]]))
        new = np.sort(new[np.argsort(-severity, kind="stable")[:_ROWS_A_ROUND]])
        self.rows = self.rows.then(self._dc_rows(found[new], point, flow_mw[new]))
        return bool(len(new))

    def refresh(self, point: Point, duals: Floats, allowed: Floats) -> float:
        """Linearises the constraints near their limits again, and returns how far flows and limits disagree.

        That is the most by which a limit is exceeded, or one with a price is not reached.
        """
        rows, limit = (
            self.rows,
            self.window.limit(self.constraints) + allowed[self.flowgate(self.constraints)],
        )
        stated, priced = rows.at(point), duals > ZERO_PRICE
        near = rows.is_dc | priced | (stated > limit - _WATCHED_SHARE * np.abs(limit) - _WATCHED_MW)
        again = np.isin(self.constraints, self.constraints[near])
        if not again.any():
            return 0.0
        old = replace(rows, idle=np.where(priced, 0, rows.idle + 1)).take(again)
        fresh, value = self._climb(old, point)
        excess = value - limit[again]
        gaps = np.where(priced[again], np.maximum(np.abs(excess), old.is_dc), excess)
        self.disputed = int(old.tangents.constraints[gaps.argmax()])

        # Further each time, or the awards would creep along a cut from the other side of a reactive limit.
        overstated = (stated[again] - value).clip(0)
        old.constant[:] -= 2 * 4.0**old.moved_back * overstated
        old.moved_back[:] += priced[again] & (overstated > AC_AGREED_MW / 100)
        twin = np.searchsorted(fresh.tangents.constraints, old.tangents.constraints)
        differs = np.abs(old.tangents.per_mw - fresh.tangents.per_mw[twin]).max(axis=1) > 1e-7
        differs |= (
            np.abs(old.tangents.per_control - fresh.tangents.per_control[twin]).max(axis=1, initial=0) > 1e-7
        )
        self.rows = (
            rows.take(~again).then(old.take(differs & ~old.is_dc & (old.idle <= _IDLE_ROUNDS))).then(fresh)
        )
        return float(gaps.max(initial=0))

    def survey(self, point: Point, allowed: Floats) -> float:
        """Adds what a survey of every contingency finds, and returns the largest excess."""
        allowed = allowed[self.flowgate(np.arange(len(self.window.limits)) * self._stride)]
        found = self.window.near(point, _NEAR_MW, allowed)
        self.safe = point
        excess = (
            found.value - self.window.limit(found.constraints) - allowed[found.constraints // self._stride]
        )
        stated = np.full(len(found), -np.inf)
        known = np.flatnonzero(np.isin(self.constraints, found.constraints))
        np.maximum.at(
            stated, np.searchsorted(found.constraints, self.constraints[known]), self.rows.at(point)[known]
        )
        new = np.flatnonzero(found.value > stated + AC_AGREED_MW / 10)
        gauge = found.constraints[new] // self._stride
        new = new[np.lexsort((-excess[new], gauge))]
        rank = np.arange(len(new)) - np.searchsorted(gauge, gauge)
        named = np.isin(self.window.gauges.named(found.constraints[new]), self.window.uses.flowgates)
        joins = (rank == 0) | (((rank < _JOINING) | named) & (excess[new] > 0))
        self.rows = self.rows.then(self._rows(found.take(np.sort(new[joins])), point))
        return float(excess.max(initial=0))

    def admit_anchor(self, room_mw: float) -> None:
        """For a master problem that has no solution: no cut may forbid a point that is known to fit."""
        if self.anchor is not None and len(self.constraints):
            found = self._climb(self.rows.copy(), self.anchor)[0].tangents
            if self.anchor.award.any() and self.window.exceeded(found).height:
                raise InfeasibleError("earlier awards break a limit under a pattern that was found later")
            self.window.tolerate(found)
            excess = self.rows.at(self.anchor) - self.window.limit(self.constraints)
            self.rows.constant[:] -= (excess + room_mw).clip(0)

    def back_off(self, point: Point) -> None:
        """Linearises afresh where the way from the anchor to `point` crosses a limit.

        A tangent there forbids `point` and admits the anchor. One beyond the crest of a voltage cannot.
        """
        if (inside := self.anchor) is None or not len(self.constraints):
            return
        rows, limit = self.rows.copy(), self.window.limit(self.constraints)
        for _ in range(_HALVINGS):
            halfway = inside.halfway_to(point)
            is_beyond = (self._climb(rows, halfway)[1] > limit + AC_AGREED_MW).any()
            inside, point = (inside, halfway) if is_beyond else (halfway, point)
        self.rows = self._climb(rows, point)[0]

    def _climb(self, old: Rows, point: Point) -> tuple[Rows, Floats]:
        """New rows from the patterns of `old`, which move along. And each old row's reading."""
        loading, tangents = self.window.loading(point), old.tangents
        first, which = loading.distinct(tangents.constraints, tangents.pattern)
        probes = tangents.take(first)
        if (cold := old.is_dc[first]).any():
            middle = loading.solve(loading.middle[None], np.array([-1]))
            probes.pu[cold], probes.at_limit[cold] = middle.pu, middle.at_limit
        found = loading.climb(probes.constraints, probes.pattern, loading.start_of(probes))
        for name in ("pattern", "pu", "at_limit"):
            getattr(tangents, name)[:] = getattr(found, name)[which]
        worst = found.worst()
        found = found.take(loading.distinct(found.constraints, found.pattern)[0])
        found = found.take(np.lexsort((-found.value, found.constraints)))
        return self._rows(found, point), worst.value[np.searchsorted(worst.constraints, tangents.constraints)]

    def _rows(self, tangents: Tangents, point: Point, is_dc: bool = False) -> Rows:
        use = self.window.use(tangents.constraints, tangents.per_mw)
        constant = tangents.value - use @ point.award - tangents.per_control @ point.setting
        return Rows(tangents, use, constant, *(np.full(len(use), each) for each in (_IDLE_ROUNDS, 0, is_dc)))

    def _dc_rows(self, constraints: Ints, point: Point, flow_mw: Floats) -> Rows:
        per_mw, per_link = self.window.state.factors(constraints)
        per_control = np.pad(per_link, ((0, 0), (0, len(point.setting) - per_link.shape[1])))
        patterns = self.window.loading(self.window.unawarded).pattern_for(per_mw)
        unsolved = np.zeros(per_mw.shape, dtype=complex), np.zeros(per_mw.shape, dtype=np.int64)
        return self._rows(
            Tangents(constraints, flow_mw, per_mw, per_control, patterns, *unsolved), point, True
        )

    def _dc_loading(self, point: Point) -> Loading:
        window, state = self.window, self.window.state
        loading = Loading(
            state, window.uses, window.held_mw + window.counted @ point.award, state.topology.shift_flow_mw
        )
        return loading.with_links(point.setting[: window.gauges.controls.links])
