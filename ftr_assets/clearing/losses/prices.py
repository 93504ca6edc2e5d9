"""Chooses among valid prices by the rule of the lossless dispatch, applied to the tangent at the optimum."""

import numpy as np
import scipy.linalg

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.dispatch import HourlyFlows
from ftr_assets.clearing.islands import systems
from ftr_assets.clearing.losses.newton import Search, alike
from ftr_assets.clearing.losses.pivoting import slots_of
from ftr_assets.clearing.losses.tangent import Tangent
from ftr_assets.clearing.program import Columns, Program, Solution
from ftr_assets.clearing.ties import least_prices
from ftr_assets.tolerances import TIGHT_MW, ZERO_PRICE

_DEPENDENT = 1e-7


def settle_prices(search: Search, tangent: Tangent, responds: Bools, unserved_price: float) -> Bools:
    """Takes the least shadow prices, then the price of the next MW. Returns the hours that had a choice.

    `responds` marks the columns that can serve a next MW.
    """
    watch, everything = search.watch, np.arange(len(search.hours.values))
    watch.enforce_tight(
        watch.beyond(HourlyFlows(watch.state, search.hours.flow_mw.T), -TIGHT_MW, len(everything))[0]
    )
    search.catch_up()
    if tangent.layout is not search.layout:
        tangent = search.tangent(everything)
    hours, columns, islands = search.hours, search.layout.columns, len(watch.state.topology.references)
    mw, duals = np.hsplit(hours.values, [columns])
    twin_of = np.append(
        np.arange(islands), islands + np.searchsorted(watch.rows, watch.program.twin_of[watch.rows])
    )
    weight = np.append(np.zeros(islands), watch.program.price_weight[watch.rows])
    twins = twin_of[:, None] == twin_of
    duals[:] = duals @ twins / twins.sum(axis=0)

    tight = (np.abs(tangent.margins[:, columns:]) <= TIGHT_MW) | (hours.lower[:, columns:] < 0)
    is_first = twin_of == np.arange(len(twin_of))
    inside = (mw > hours.lower[:, :columns] + TIGHT_MW) & (mw < hours.upper[:, :columns] - TIGHT_MW)
    chosen = (tight & ~is_first & (duals > ZERO_PRICE)).any(axis=1)
    for hour in _undetermined(tangent, tight & is_first, inside):
        rows, alone = np.flatnonzero(tight[hour]), tangent.take(np.array([hour]))
        face = _Face(alone, rows, weight[rows])
        solution = face.solution(mw[hour], alone.hours.values[0, columns + rows])
        chosen[hour] = least_prices(face, face.bounds, solution)[0]
        if chosen[hour]:
            _raise_to_next_mw(face, solution, systems(watch.state), responds, unserved_price)
        duals[hour, rows] = solution.duals[0]
    return chosen


def _undetermined(tangent: Tangent, tight: Bools, inside: Bools) -> Ints:
    """The hours in which the columns inside their ranges leave some dual of the tight rows open."""
    found = np.zeros(len(tight), dtype=bool)
    for which in alike(inside.sum(axis=1), len(tangent.layout.bus_states) + tight.shape[1]):
        by_row = tangent.take(which).flows_of(slots_of(inside[which]), tangent.layout.limits)
        rows = slots_of(tight[which])
        matrix = np.take_along_axis(by_row, rows[:, None], axis=2) * (rows >= 0)[:, None]
        found[which] = (np.linalg.svdvals(matrix) > _DEPENDENT).sum(axis=1) < tight[which].sum(axis=1)
    return np.flatnonzero(found)


class _Face(Program):
    """One hour's tight rows at its optimum, as far as `least_prices` reads a program.

    Each row has a column for its overload, after those of the hour.
    """

    def __init__(self, tangent: Tangent, rows: Ints, weight: Floats) -> None:
        hours, columns, none = tangent.hours, tangent.layout.columns, np.zeros(len(rows))
        by_column = tangent.of(columns + rows[None])[0, :, :columns]
        self._factors = np.hstack([np.where(np.abs(by_column) > 1e-12, by_column, 0), -np.eye(len(rows))])
        self.is_equality, self.price_weight = hours.lower[0, columns + rows] < 0, weight
        reduced = tangent.margins[0, :columns] - hours.values[0, columns + rows] @ self._factors[:, :columns]
        self.cost = np.append(reduced, hours.upper[0, columns + rows])
        self.curvature, self.definitions = np.zeros(len(self.cost)), []
        self.rhs = self._factors[:, :columns] @ hours.values[0, :columns]
        self.lower = np.append(hours.lower[0, :columns], none)
        self.upper = np.append(hours.upper[0, :columns], np.where(self.is_equality, 0, np.inf))

    @property
    def is_linear(self) -> bool:
        """There is no simplex basis to go by."""
        return False

    @property
    def matrix(self) -> Floats:
        return self._factors

    @property
    def bounds(self) -> Columns:
        return Columns(self.lower[None], self.upper[None], self.lower[None], self.upper[None])

    def solution(self, mw: Floats, duals: Floats) -> Solution:
        values = np.pad(mw, (0, len(duals)))[None]
        return Solution(
            values, duals[None], np.zeros(values.shape, dtype=bool), np.zeros((1, len(duals)), dtype=bool)
        )


def _raise_to_next_mw(
    face: _Face, solution: Solution, system: Ints, responds: Bools, unserved_price: float
) -> None:
    """Raises the energy prices of each system of islands until some block would rather move."""
    values, duals = solution.values[0], solution.duals[0]
    can_rise, can_fall = values < face.upper - TIGHT_MW, values > face.lower + TIGHT_MW
    responds = np.pad(responds, (0, len(duals)))
    for islands in (np.flatnonzero(system == each) for each in range(system.max() + 1)):
        balance = face.matrix[islands]
        inside = balance[:, can_rise & can_fall].T
        ways = (
            scipy.linalg.null_space(inside, _DEPENDENT)
            if np.abs(inside).max(initial=0) > _DEPENDENT
            else np.eye(len(islands))
        )
        if ways.shape[1] != 1:
            continue
        way = ways[:, 0] / ways[0, 0]
        gain, reduced = way @ balance, face.reduced_costs(values, duals)
        blocking = responds & ((can_rise & (gain > _DEPENDENT)) | (can_fall & (gain < -_DEPENDENT)))
        # Where nothing at all can respond, the next MW goes unserved.
        rise = (
            (reduced[blocking] / gain[blocking]).min()
            if blocking.any()
            else unserved_price + duals[islands[0]]
        )
        duals[islands] -= way * rise * (abs(rise) > ZERO_PRICE)
