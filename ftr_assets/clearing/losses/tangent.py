"""The dispatch with losses as arrays, and its quadratic program about a trial point."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.losses.pivoting import Start
from ftr_assets.grid.losses import Losses, Tangents

# What rounding leaves of a margin: of a slack, and of a reduced cost as a share of the hour's prices.
_NOISE_MW, _NOISE_SHARE = 1e-11, 1e-13


class Layout:
    """What the hours share: where each column injects, and which flows each row limits.

    The *unknowns* are the columns, then the duals of the rows.
    """

    def __init__(self, losses: Losses, inputs: sp.csr_array, rows: sp.csr_array) -> None:
        """`inputs` is columns x the equations of the topology, and `rows` is rows x elements."""
        self.losses, self.inputs, self.rows = losses, inputs, rows
        self.columns = inputs.shape[0]
        order = losses.jacobian[2]
        size, buses = len(order), losses.halves.shape[1]
        self.bus_states = np.argsort(order)[:buses]
        self.meter = losses.topology.meter[:, order]
        self.branch_meter = self.meter[: losses.branches]
        self.halves = (losses.halves @ sp.eye_array(buses, size, format="csr"))[:, order]
        self.injects, self.limits = inputs[:, order], rows @ self.meter
        # Unknowns x states, with a last row of zeros for the slot that holds none.
        self.by_column = sp.vstack([self.injects, sp.csr_array((rows.shape[0] + 1, size))], format="csr")
        self.by_dual = sp.vstack(
            [sp.csr_array((self.columns, size)), self.limits, sp.csr_array((1, size))], format="csr"
        )

    def with_rows(self, rows: sp.csr_array) -> "Layout":
        return Layout(self.losses, self.inputs, sp.vstack([self.rows, rows], format="csr"))


@dataclass
class Hours:
    """Each hour's program and a trial point of it. Hours run along the first axis.

    minimise    cost @ x + curvature @ x**2 / 2
    subject to  rows @ flows <= limit_mw, where the flows follow from x and from their own losses

    A row gives way once its dual reaches a bound. So a row whose dual may be negative is an equation.
    """

    cost: Floats  # by column
    curvature: Floats  # by column
    limit_mw: Floats  # by row
    per_mw2: Floats  # by branch: the loss at a flow of 1 MW
    lower: Floats  # by unknown
    upper: Floats
    values: Floats
    flow_mw: Floats  # by element

    def take(self, which: Ints) -> "Hours":
        return Hours(**{name: array[which] for name, array in vars(self).items()})

    def with_rows(self, limit_mw: Floats, lower: Floats | float, upper: Floats | float) -> "Hours":
        """Further rows, whose duals start at zero."""

        def added(array: Floats, more: Floats | float) -> Floats:
            return np.hstack([array, np.broadcast_to(more, (len(array), limit_mw.shape[-1]))])

        return replace(
            self,
            limit_mw=added(self.limit_mw, limit_mw),
            lower=added(self.lower, lower),
            upper=added(self.upper, upper),
            values=added(self.values, 0),
        )


class Tangent:
    """The losses linearised at the trial flows. Their curvature at the trial prices joins the cost."""

    def __init__(self, layout: Layout, hours: Hours) -> None:
        self.layout, self.hours = layout, hours
        marginal = 2 * hours.per_mw2 * hours.flow_mw[:, : layout.losses.branches]
        self._equations = Tangents(layout.losses, marginal)
        self._price = self._equations.solve(-hours.values[:, layout.columns :] @ layout.limits, True)
        # By branch, the second derivative of what its losses cost. It is negative where prices are.
        self.bend = 2 * hours.per_mw2 * (self._price @ layout.halves.T)
        self.flow_mw = self.flows_at(hours.values)

    def take(self, cases: Ints) -> Self:
        if len(cases) == len(self.bend):
            return self
        some = copy(self)
        some.hours, some._equations = self.hours.take(cases), self._equations.take(cases)
        some._price, some.bend, some.flow_mw = self._price[cases], self.bend[cases], self.flow_mw[cases]
        for name in vars(self).keys() & {"margins", "scale"}:
            vars(some)[name] = vars(self)[name][cases]
        return some

    def convex(self, least_bend: Floats) -> Self:
        bent = copy(self)
        bent.bend = np.maximum(self.bend, least_bend)
        return bent

    @property
    def lmp(self) -> Floats:
        """Hours x buses."""
        return self._price[:, self.layout.bus_states]

    def flows_at(self, values: Floats) -> Floats:
        layout, hours, branches = self.layout, self.hours, self.layout.losses.branches
        shift_mw, trial_mw = layout.losses.topology.shift_flow_mw, hours.flow_mw[:, :branches]
        offset_mw = (hours.per_mw2 * trial_mw * (trial_mw - 2 * shift_mw[:branches])) @ layout.halves
        state = self._equations.solve(values[:, : layout.columns] @ layout.injects + offset_mw)
        return state @ layout.meter.T + shift_mw

    @cached_property
    def margins(self) -> Floats:
        """By unknown: the reduced costs, then the slacks."""
        layout, hours = self.layout, self.hours
        marginal_cost = hours.cost + hours.curvature * hours.values[:, : layout.columns]
        return np.hstack(
            [marginal_cost - self._price @ layout.injects.T, hours.limit_mw - self.flow_mw @ layout.rows.T]
        )

    @cached_property
    def scale(self) -> Floats:
        """By hour, the size of the numbers that prices are sums of."""
        return np.abs(self.hours.values[:, self.layout.columns :]).max(axis=1).clip(10)

    def errors(self) -> tuple[Floats, Floats]:
        """By hour, how far the trial point is from optimal: in price, and in MW."""
        hours, margins, columns = self.hours, self.margins, self.layout.columns
        wrong = np.maximum(margins * (hours.values > hours.lower), -margins * (hours.values < hours.upper))
        drift_mw = np.abs(self.flow_mw - hours.flow_mw).max(axis=1)
        return wrong[:, :columns].max(axis=1), np.maximum(wrong[:, columns:].max(axis=1), drift_mw)

    def start(self) -> Start:
        layout, hours, margins = self.layout, self.hours, self.margins.copy()
        drift_mw = (self.flow_mw - hours.flow_mw)[:, : layout.losses.branches]
        pull = self._equations.solve((self.bend * drift_mw) @ layout.branch_meter, True)
        margins[:, : layout.columns] += pull @ layout.injects.T
        noise = np.full(margins.shape, _NOISE_MW)
        noise[:, : layout.columns] = _NOISE_SHARE * self.scale[:, None]
        return Start(hours.values, hours.lower, hours.upper, margins, noise)

    def of(self, unknowns: Ints) -> Floats:
        """Hours x slots x unknowns: how the margins move with the unknown in each slot. -1 is none."""
        layout, (count, width) = self.layout, unknowns.shape
        state = self._states(unknowns)
        bent = (layout.branch_meter @ state).reshape(-1, width, count) * self.bend.T[:, None]
        sides = (layout.branch_meter.T @ bent.reshape(len(bent), -1)).T
        sides = sides + layout.by_dual[unknowns.T.ravel()].toarray()
        price = self._equations.solve(sides.reshape(width, count, -1), True).reshape(sides.shape)
        both = np.vstack([layout.injects @ price.T, -(layout.limits @ state)])
        slopes = np.ascontiguousarray(both.reshape(-1, width, count).T)
        hour, slot = np.nonzero((unknowns >= 0) & (unknowns < layout.columns))
        slopes[hour, slot, unknowns[hour, slot]] += self.hours.curvature[hour, unknowns[hour, slot]]
        return slopes

    def flows_of(self, columns: Ints, meter: sp.csr_array) -> Floats:
        """Hours x slots x the rows of `meter`: the flow that one more MW of each column causes."""
        return np.ascontiguousarray((meter @ self._states(columns)).reshape(-1, *columns.T.shape).T)

    def _states(self, unknowns: Ints) -> Floats:
        """States x (slots x hours)."""
        sides = self.layout.by_column[unknowns.T.ravel()].toarray()
        state = self._equations.solve(sides.reshape(*unknowns.T.shape, -1))
        return np.ascontiguousarray(state.reshape(sides.shape).T)
