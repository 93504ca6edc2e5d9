"""The hourly security-constrained dispatch on one state of the grid, and its prices."""

from dataclasses import dataclass, field
from typing import Protocol

import cvxpy as cp
import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.islands import systems, tripped, with_dead_buses
from ftr_assets.clearing.program import Columns, Program
from ftr_assets.clearing.relaxation import Outcome, relax
from ftr_assets.clearing.solver import Solver
from ftr_assets.clearing.stack import Stack
from ftr_assets.clearing.watch import Watch
from ftr_assets.grid import graph
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import TIGHT_MW, ZERO_PRICE


@dataclass(frozen=True)
class Dispatched:
    """Some hours on one state. Hours run along the first axis."""

    block_mw: Floats
    link_mw: Floats
    lmp: Floats  # hours x buses
    constraints: Ints  # those with a price in some hour
    shadow_price: Floats  # hours x constraints
    flow_mw: Floats  # hours x constraints
    market_flow_mw: Floats  # the part of it that market injections cause
    island_rent: Floats  # what price gaps between islands collect on the power sent over links
    overload_mw: Floats
    price_tie: Bools
    loss_price: Floats | None = None  # hours x buses: the loss part of the LMP, if the model has losses
    # A model's own result tables. Their column `hour` is a position among these hours.
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)


class DispatchModel(Protocol):
    """The dispatch on one state of the grid, under any model of the network."""

    def expect(self, constraints: Ints) -> None:
        """A hint: these constraints had a price on other states."""

    def solve(self, low: Floats, high: Floats) -> Dispatched:
        """From hours x blocks. A `SolveError` says in its `case` which of the hours failed."""


class Dispatch(Watch):
    """For each hour, with x the blocks' injections, y the links' flows and s the overloads:

    minimise    price @ x + slope @ x**2 / 2 + overload_price * sum(s)
    subject to  each island's injections and link flows sum to zero        (energy prices)
                H_c (x, y) + shift flow_c - s_c <= limit_c for each c      (shadow prices)
                low <= x <= high, s >= 0
    """

    def __init__(self, state: GridState, stack: Stack, overload_price: float, unserved_price: float) -> None:
        network, topology = state.network, state.topology
        self._stack, self._overload_price, self._unserved_price = stack, overload_price, unserved_price
        self._bus, self._at_bus = stack.columns["bus"].to_numpy(), stack.at_bus
        buses, columns, links = len(network.buses), len(self._bus), len(network.links)
        self._in_island = sp.csr_array((np.ones(buses), (topology.island, np.arange(buses))))
        self._system = systems(state)
        self._bus_factors, self._link_factors = np.zeros((0, buses)), np.zeros((0, links))

        self.mw, self.link_mw = cp.Variable(columns), cp.Variable(links)
        price, slope = stack.columns["price"].to_numpy(), stack.columns["slope"].to_numpy()
        cost = price @ self.mw + (slope / 2 @ cp.square(self.mw) if slope.any() else 0)
        net_mw = self._in_island @ self._at_bus @ self.mw
        if links:
            net_mw -= self._in_island @ graph.incidence(buses, network.link_ends).T @ self.link_mw
        self._balance = net_mw == 0
        super().__init__(Program(cost, [self._balance], dense=True), state)

        # Load is seldom dropped, and its columns would be most of the model.
        shed = stack.merge.T @ stack.is_fixed > 0
        self.program.dormant[self.program.columns(self.mw)] = shed & ~shed.all()
        link_limits = network.limits_mw[0, network.first_link :]
        self.program.break_ties(self.link_mw, 0, link_limits.max(axis=1).clip(1, 1e4))
        self._solver = Solver(self.program)

    def add_rows(self, constraints: Ints) -> cp.Constraint:
        state = self.state
        by_bus, by_link = state.factors(constraints)
        self._bus_factors = np.vstack([self._bus_factors, by_bus])
        self._link_factors = np.vstack([self._link_factors, by_link])
        flow_mw = (by_bus @ self._at_bus) @ self.mw + (by_link @ self.link_mw if by_link.size else 0)
        room_mw = (
            state.limit_mw(constraints)
            - state.contingencies.weights(constraints) @ state.topology.shift_flow_mw
        )
        # A link is a control, so it cannot be forced past its limit.
        soft = state.network.decode(constraints)[0] < state.network.first_link
        overload_mw = cp.Variable(len(constraints), bounds=[np.zeros(len(soft)), np.where(soft, np.inf, 0)])
        limit = flow_mw - overload_mw <= room_mw
        self.program.add([limit], self._overload_price * cp.sum(overload_mw))
        self.program.break_ties(overload_mw, 0, 1)
        return limit

    def flows(self, values: Floats) -> "HourlyFlows":
        program, topology = self.program, self.state.topology
        injection_mw = self._at_bus @ values[:, program.columns(self.mw)].T
        flow_mw = topology.flows(injection_mw, values[:, program.columns(self.link_mw)].T)
        return HourlyFlows(self.state, flow_mw + topology.shift_flow_mw[:, None])

    def optimum(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats, Floats, Bools]:
        """From hours x columns: their MW, the links' MW, energy and shadow prices, and the price ties."""
        program, aim = self.program, np.minimum(lower, 0)
        program.vary(self.mw, Columns(lower, upper, aim, upper - aim))
        outcome = relax(self._solver, [self])
        column_mw, link_mw = (outcome.values[:, program.columns(each)] for each in (self.mw, self.link_mw))
        shadow_price = outcome.duals[:, self.rows]
        shadow_price[shadow_price < ZERO_PRICE] = 0
        island_price = self._price_of_next_mw(outcome, upper) - outcome.duals[:, program.rows(self._balance)]
        return column_mw, link_mw, island_price, shadow_price, outcome.price_tie

    def solve(self, low: Floats, high: Floats) -> Dispatched:
        """Dispatches the hours whose blocks have these ranges. Rows found for earlier hours are kept."""
        stack, state = self._stack, self.state
        low = tripped(state, stack, low, high)
        column_mw, link_mw, island_price, shadow_price, price_tie = self.optimum(
            low @ stack.merge, high @ stack.merge
        )
        lmp = island_price @ self._in_island - shadow_price @ self._bus_factors
        priced = shadow_price.any(axis=0)
        constraints, injection_mw = self.constraints[priced], column_mw @ self._at_bus.T
        market_flow_mw = injection_mw @ self._bus_factors[priced].T
        shift_mw = state.contingencies.weights(constraints) @ state.topology.shift_flow_mw
        flow_mw = market_flow_mw + link_mw @ self._link_factors[priced].T + shift_mw
        overload_mw = flow_mw - state.limit_mw(constraints)
        return Dispatched(
            block_mw=stack.shared_out(column_mw, low, high),
            link_mw=link_mw,
            lmp=with_dead_buses(state, stack, lmp, high),
            constraints=constraints,
            shadow_price=shadow_price[:, priced],
            flow_mw=flow_mw,
            market_flow_mw=market_flow_mw,
            island_rent=-(island_price * (injection_mw @ self._in_island.T)).sum(axis=1),
            overload_mw=np.where(overload_mw > TIGHT_MW, overload_mw, 0).sum(axis=1),
            price_tie=price_tie,
        )

    def _price_of_next_mw(self, outcome: Outcome, upper: Floats) -> Floats:
        """Hours x islands: how far the energy price can rise before some block would rather move."""
        columns = self.program.columns(self.mw)
        margin = self.program.reduced_costs(outcome.values, outcome.duals)[:, columns]
        margin[(outcome.values[:, columns] >= upper - TIGHT_MW) | self._stack.is_transfer] = np.inf
        system = self._system[self.state.topology.island[self._bus]]
        rise = np.column_stack(
            [margin[:, system == each].min(axis=1, initial=np.inf) for each in range(self._system.max() + 1)]
        )
        # Where nothing at all can respond, the next MW goes unserved.
        first_island = np.unique(self._system, return_index=True)[1]
        unserved = self._unserved_price + outcome.duals[:, self.program.rows(self._balance)][:, first_island]
        rise = np.where(np.isinf(rise), unserved, rise)
        return np.where(outcome.price_tie[:, None] & (np.abs(rise) > ZERO_PRICE), rise, 0)[:, self._system]


@dataclass(frozen=True)
class HourlyFlows:
    state: GridState
    flow_mw: Floats  # elements x hours

    @property
    def reach_mw(self) -> Floats:
        reach_mw = np.stack([self.flow_mw.max(axis=1), -self.flow_mw.min(axis=1)], axis=1)
        reach_mw[len(self.state.network.elements) :] = -np.inf  # islands balance by the model's own rows
        return reach_mw

    def excess_mw(self, constraints: Ints) -> Floats:
        return (
            self.state.contingencies.weights(constraints) @ self.flow_mw
            - self.state.limit_mw(constraints)[:, None]
        )
