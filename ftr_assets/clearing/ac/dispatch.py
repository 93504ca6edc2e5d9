"""The hourly dispatch on the AC network, for one state of the grid. Every optimum is a local one."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.ac import prices
from ftr_assets.clearing.ac.flow import Guess
from ftr_assets.clearing.ac.hour import Hour
from ftr_assets.clearing.ac.security import dc_guesses, secure
from ftr_assets.clearing.dispatch import Dispatch, Dispatched
from ftr_assets.clearing.islands import supplied, systems, tripped, with_dead_buses
from ftr_assets.clearing.stack import Stack
from ftr_assets.errors import InfeasibleError, SolveError, TimeLimitError
from ftr_assets.grid.ac.admittance import ac_of
from ftr_assets.grid.network import BASE_MVA, INTACT
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import FEASIBLE_MW, tidy

_AC_LIMITS = pl.Schema(
    dict.fromkeys(("kind", "element", "contingency"), pl.String())
    | dict.fromkeys(("value", "shadow_price"), pl.Float64())
)


@dataclass(frozen=True)
class _Solved:
    column_mw: Floats
    link_mw: Floats
    lmp: Floats
    loss_price: Floats
    constraints: Ints
    shadow_price: Floats
    flow_mw: Floats
    overload_mw: float
    price_tie: bool
    by_bus: dict[str, Floats]
    by_control: dict[str, Floats]
    ac_limits: list[prices.AcLimit]


class AcDispatch:
    """Each hour starts from its own DC dispatch and never from another hour's solution.

    A local optimum depends on the start, and results must not depend on which hours are run together.
    """

    def __init__(self, state: GridState, stack: Stack, overload_price: float, unserved_price: float) -> None:
        self._state, self._stack, self._prices = state, stack, (overload_price, unserved_price)
        self._dc = Dispatch(state, stack, *self._prices) if len(state.contingencies.applied) else None
        self._system = systems(state)[state.topology.island]
        network = state.network
        ranged = (np.diff(ac_of(network).tap_range) + np.diff(network.shift_range_rad))[:, 0] > 0
        self._controls = np.flatnonzero(ranged & state.topology.in_service)
        self._solved: dict[bytes, _Solved] = {}  # by the blocks' ranges, so that equal hours are solved once

    def expect(self, constraints: Ints) -> None:
        if self._dc:
            self._dc.expect(constraints)

    def solve(self, low: Floats, high: Floats) -> Dispatched:
        state, stack = self._state, self._stack
        low = tripped(state, stack, low, high)
        keys = [each.tobytes() for each in np.hstack([low, high])]
        new = np.array(
            [at for at, key in enumerate(keys) if key not in self._solved and keys.index(key) == at], int
        )
        for at, start in zip(new, self._starts(low, high, new), strict=True):
            try:
                self._solved[keys[at]] = self._hour(low[at], high[at], *start)
            except SolveError as error:
                error.case = int(at)
                raise
        return self._dispatched([self._solved[key] for key in keys], low, high)

    def _starts(self, low: Floats, high: Floats, hours: Ints) -> list[tuple[list[Guess], Floats | None]]:
        """Without contingencies, one solve with every limit is quicker than a DC dispatch and several."""
        state = self._state
        found: list[tuple[list[Guess], Floats | None]] = [([Guess(INTACT)], None)] * len(hours)
        if self._dc is None:
            return found
        # Losses and shunts may take up minimum outputs that are too much for the DC model.
        fits = np.flatnonzero(low[hours].sum(axis=1) <= 0)
        try:
            run = self._dc.solve(low[hours[fits]], high[hours[fits]]) if len(fits) else None
        except InfeasibleError:
            run = None
        if run is not None:
            column_mw = run.block_mw @ self._stack.merge
            injection_mw = self._stack.at_bus @ column_mw.T
            flow_mw = state.topology.flows(injection_mw, run.link_mw.T).T + state.topology.shift_flow_mw
            for row, at in enumerate(fits):
                priced = run.constraints[run.shadow_price[row] > 0]
                # Rounded, so that noise from the other hours of the DC run does not reach the search.
                found[at] = dc_guesses(state, flow_mw[row].round(2), priced), column_mw[row].round(2)
        return found

    def _hour(self, low: Floats, high: Floats, guesses: list[Guess], start_mw: Floats | None) -> _Solved:
        state, stack = self._state, self._stack
        range_mw = np.column_stack([low @ stack.merge, high @ stack.merge])
        energised, idle_price = self._energised(range_mw, high)
        hour = Hour(state, stack, range_mw, energised, self._prices, guesses, start_mw)
        # Losses may take up minimum outputs beyond the load, but not by breaking limits to burn them.
        has_surplus = low.sum() > FEASIBLE_MW + ac_of(state.network).shunt_mw.sum()
        try:
            solution = secure(hour)
        except SolveError as error:
            if has_surplus and not isinstance(error, TimeLimitError):
                raise InfeasibleError(str(error)) from error
            raise
        values, intact, excess_mw = solution.values, hour.intact, hour.excess_mw(solution)
        overload_mw = excess_mw[excess_mw > prices.AT_LIMIT_MW].sum()
        if has_surplus and overload_mw:
            raise InfeasibleError("minimum outputs exceed the load")
        rise, price_tie = prices.rise_to_next_mw(hour, solution, stack, self._system)
        lmp = np.where(energised, hour.lmp(solution) + rise, idle_price)
        energy = lmp[state.topology.references][state.topology.island]
        tap, shift_rad, shunt_mvar = hour.settings(solution)
        column_mw = BASE_MVA * values[hour.mw]
        for bound in hour.range_mw.T:
            column_mw = np.where(np.abs(column_mw - bound) < FEASIBLE_MW, bound, column_mw)
        return _Solved(
            column_mw,
            BASE_MVA * values[hour.link],
            lmp,
            energy * (prices.delivery_factors(hour, solution) - 1),
            *prices.binding_flows(hour, solution),
            overload_mw,
            price_tie,
            {
                "voltage_pu": values[intact.voltage],
                "angle_deg": np.degrees(values[intact.angle]),
                "supply_mvar": intact.supply_mvar(solution),
                "load_mvar": -hour.injection_mva(solution).imag,
                "shunt_mvar": shunt_mvar,
                "shortage_mvar": intact.shortage_mvar(solution).round(4),
                "reactive_price": hour.reactive_price(solution) * energised,
            },
            {"shift_deg": np.degrees(shift_rad[self._controls]), "tap": tap[self._controls]},
            prices.binding_ac_limits(hour, solution),
        )

    def _energised(self, range_mw: Floats, high: Floats) -> tuple[Bools, Floats]:
        """The buses that have both supply and demand within reach; and at the others, the next MW's price."""
        stack, system = self._stack, self._system
        of_column, count = system[stack.columns["bus"].to_numpy()], system.max() + 1
        busy = (range_mw[:, 0] != 0) | (stack.is_transfer & (range_mw[:, 1] > 0))
        demand = np.bincount(of_column, busy, count) + np.bincount(
            system, ac_of(self._state.network).shunt_mw != 0
        )
        offered, cheapest = stack.is_offer & (range_mw[:, 1] > 0), np.full(count, float(self._prices[1]))
        np.minimum.at(cheapest, of_column[offered], stack.columns["price"].to_numpy()[offered])
        return supplied(self._state, stack, high[None])[0] & (demand[system] > 0), cheapest[system]

    def _dispatched(self, hours: list[_Solved], low: Floats, high: Floats) -> Dispatched:
        state, stack = self._state, self._stack

        def stacked(name: str) -> Floats:
            return np.array([getattr(hour, name) for hour in hours])

        constraints, column = np.unique(
            np.concatenate([hour.constraints for hour in hours]), return_inverse=True
        )
        row = np.repeat(np.arange(len(hours)), [len(hour.constraints) for hour in hours])
        shadow_price, flow_mw = np.zeros((2, len(hours), len(constraints)))
        shadow_price[row, column] = np.concatenate([hour.shadow_price for hour in hours])
        flow_mw[row, column] = np.concatenate([hour.flow_mw for hour in hours])
        column_mw = stacked("column_mw")
        injection_mw = column_mw @ stack.at_bus.T
        loss = with_dead_buses(state, stack, stacked("loss_price"), high)
        return Dispatched(
            block_mw=stack.shared_out(column_mw, low, high),
            link_mw=stacked("link_mw"),
            lmp=with_dead_buses(state, stack, stacked("lmp"), high),
            constraints=constraints,
            shadow_price=shadow_price,
            flow_mw=flow_mw,
            market_flow_mw=injection_mw @ state.factors(constraints)[0].T,
            island_rent=np.zeros(len(hours)),
            overload_mw=stacked("overload_mw"),
            price_tie=np.array([hour.price_tie for hour in hours]),
            loss_price=loss - loss[:, [state.network.reference_bus]],
            tables=self._tables(hours),
        )

    def _tables(self, hours: list[_Solved]) -> dict[str, pl.DataFrame]:
        network = self._state.network

        def laid_out(key: str, names: list[str], values: list[dict[str, Floats]]) -> pl.DataFrame:
            keys = pl.Series(names, dtype=pl.String).gather(np.tile(np.arange(len(names)), len(hours)))
            columns = {name: tidy(np.concatenate([each[name] for each in values])) for name in values[0]}
            return pl.DataFrame({"hour": np.repeat(np.arange(len(hours)), len(names)), key: keys, **columns})

        controls = [network.branches[each] for each in self._controls]
        limits = pl.DataFrame([row for hour in hours for row in hour.ac_limits], _AC_LIMITS, orient="row")
        of_limit = np.repeat(np.arange(len(hours)), [len(hour.ac_limits) for hour in hours])
        return {
            "voltages": laid_out("bus", list(network.buses), [hour.by_bus for hour in hours]),
            "control_settings": laid_out("branch", controls, [hour.by_control for hour in hours]),
            "binding_ac_limits": limits.with_columns(hour=of_limit),
        }
