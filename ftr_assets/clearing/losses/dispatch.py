"""The hourly dispatch with losses on one state of the grid, and its prices."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing.dispatch import Dispatch, Dispatched
from ftr_assets.clearing.islands import supplied, tripped, with_dead_buses
from ftr_assets.clearing.losses.newton import Search, short_of_peak
from ftr_assets.clearing.losses.outputs import settle_outputs
from ftr_assets.clearing.losses.prices import settle_prices
from ftr_assets.clearing.losses.tangent import Hours, Layout
from ftr_assets.clearing.stack import Stack
from ftr_assets.errors import InfeasibleError, SolveError
from ftr_assets.grid.losses import Losses
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import RESIDUAL, TIGHT_MW, ZERO_PRICE

_FIRM = 1e4  # times the highest price in the inputs: a row that needs more than this cannot be met


class LossyDispatch:
    """For each hour, with x the blocks' injections, y the links' flows, f the flows and s the overloads:

    minimise    price @ x + slope @ x**2 / 2 + overload_price * sum(s)
    subject to  f = H (x - losses(f), y) + shift flow, where a branch loses r f^2, half at each end
                each island's injections and link flows sum to its losses  (energy prices)
                f_c - s_c <= limit_c for each c                            (shadow prices)
                low <= x <= high, s >= 0

    The losses are equations, so no price can make them larger than the flows call for. Each hour starts
    from its lossless dispatch, whose model also keeps the constraints found so far.
    """

    def __init__(self, state: GridState, stack: Stack, overload_price: float, unserved_price: float) -> None:
        self._state, self._stack = state, stack
        self._overload_price, self._unserved_price = overload_price, unserved_price
        self._lossless, self._losses = (
            Dispatch(state, stack, overload_price, unserved_price),
            Losses(state.topology),
        )
        self._links = len(state.network.links)

    def expect(self, constraints: Ints) -> None:
        self._lossless.expect(constraints)

    def solve(self, low: Floats, high: Floats) -> Dispatched:
        state, stack, topology = self._state, self._stack, self._state.topology
        if not self._losses.per_mw2.any():
            run = self._lossless.solve(low, high)
            return replace(run, loss_price=np.zeros_like(run.lmp))
        low = tripped(state, stack, low, high)
        live = supplied(state, stack, high)
        search, aim, span = self._search(low @ stack.merge, high @ stack.merge, live)
        columns, islands = search.layout.columns, len(topology.references)
        lmp, price_tie = np.empty(live.shape), np.empty(len(live), dtype=bool)
        for part in chunks(len(live), 4 * topology.element_count):
            which = np.arange(part.start, part.stop)
            some = search.part(which)
            try:
                lmp[part], price_tie[part] = self._solve(some, aim[part], span[part])
            except SolveError as error:
                raise type(error)(str(error), part.start + error.case) from error
            search.catch_up()
            search.hours.values[part], search.hours.flow_mw[part] = some.hours.values, some.hours.flow_mw

        column_mw, link_mw, _, shadow_price = np.hsplit(
            search.hours.values, [columns - self._links, columns, columns + islands]
        )
        shadow_price = np.where(shadow_price < ZERO_PRICE, 0, shadow_price)
        priced = shadow_price.any(axis=0)
        constraints, shadow_price = self._lossless.constraints[priced], shadow_price[:, priced]
        factors, injection_mw = state.factors(constraints)[0], column_mw @ stack.at_bus.T
        flow_mw = search.hours.flow_mw @ state.contingencies.weights(constraints).T
        overload_mw = flow_mw - state.limit_mw(constraints)

        # An island's own energy price is that of its reference bus. Its gap to the others is congestion.
        island_price = lmp[:, topology.references[topology.island]]
        loss = with_dead_buses(state, stack, lmp - island_price + shadow_price @ factors, high)
        loss -= loss[:, [state.network.reference_bus]]
        lmp = with_dead_buses(state, stack, lmp, high)
        gap = lmp - lmp[:, [state.network.reference_bus]] - loss + shadow_price @ factors
        return Dispatched(
            block_mw=stack.shared_out(column_mw, low, high),
            link_mw=link_mw,
            lmp=lmp,
            constraints=constraints,
            shadow_price=shadow_price,
            flow_mw=flow_mw,
            market_flow_mw=injection_mw @ factors.T,
            island_rent=-np.vecdot(gap, injection_mw) * topology.is_split,
            overload_mw=np.where(overload_mw > TIGHT_MW, overload_mw, 0).sum(axis=1),
            price_tie=price_tie,
            loss_price=loss,
        )

    def _solve(self, search: Search, aim: Floats, span: Floats) -> tuple[Floats, Bools]:
        """Moves the hours to their optima, and returns their LMPs and which had a choice of prices."""
        if not (converged := search.converge()).all():
            raise SolveError("the dispatch with losses does not converge", int(converged.argmin()))
        everything, columns = np.arange(len(aim)), search.layout.columns
        duals = search.hours.values[:, columns:]
        if (unmet := np.abs(duals).max(axis=1) >= search.firm_price).any():
            hour = int(unmet.argmax())
            if duals[hour].min() <= -search.firm_price:
                raise SolveError("the offers cannot cover the losses", hour)
            raise InfeasibleError("no solution meets every requirement", hour)
        tangent = settle_outputs(search, search.tangent(everything), aim, span)
        responds = np.pad(~self._stack.is_transfer, (0, self._links))
        price_tie = settle_prices(search, tangent, responds, self._unserved_price)

        tangent = search.tangent(everything)
        mw, lower, upper = (
            each[:, :columns] for each in (tangent.hours.values, tangent.hours.lower, tangent.hours.upper)
        )
        reduced = tangent.margins[:, :columns] / (tangent.scale[:, None] / 1000).clip(1)
        wrong = ((reduced > RESIDUAL) & (mw > lower + TIGHT_MW)) | (
            (reduced < -RESIDUAL) & (mw < upper - TIGHT_MW)
        )
        if (failed := wrong.any(axis=1) | ~(tangent.errors()[1] <= RESIDUAL)).any():
            raise SolveError("the solution fails the optimality conditions", int(failed.argmax()))
        return tangent.lmp, price_tie

    def _search(self, lower: Floats, upper: Floats, live: Bools) -> tuple[Search, Floats, Floats]:
        """The hours at their lossless optima, and the aim and span by which they break ties."""
        state, stack, lossless, links = self._state, self._stack, self._lossless, self._links
        topology, network, count = state.topology, state.network, len(lower)
        lossless.enforce_link_limits()
        column_mw, link_mw, island_price, shadow_price = self._start(lower, upper)
        size, islands = topology.equations.shape[0], len(topology.references)
        inputs = sp.vstack(
            [
                stack.at_bus.T @ sp.eye_array(len(network.buses), size),
                sp.eye_array(size, format="csr")[topology.link_rows],
            ],
            format="csr",
        )
        exports = sp.eye_array(topology.element_count, format="csr")[len(network.elements) :]
        price, slope = (
            np.tile(np.pad(stack.columns[name].to_numpy(), (0, links)), (count, 1))
            for name in ("price", "slope")
        )
        firm = _FIRM * max(self._overload_price, self._unserved_price, np.abs(price).max())
        free = np.tile(np.repeat([np.inf, firm], [links, islands]), (count, 1))
        hours = Hours(
            cost=price,
            curvature=slope,
            limit_mw=np.zeros((count, islands)),
            # Nothing is lost where there is no supply, not even round a phase shifter.
            per_mw2=self._losses.per_mw2 * live[:, network.branch_ends[:, 0]],
            lower=np.hstack([lower, -free]),
            upper=np.hstack([upper, free]),
            values=np.hstack([column_mw.clip(lower, upper), link_mw, -island_price]),
            flow_mw=topology.flows(stack.at_bus @ column_mw.T, link_mw.T).T + topology.shift_flow_mw,
        )
        hours.flow_mw = short_of_peak(hours.flow_mw, 0 * hours.flow_mw, hours.per_mw2, np.zeros(count, int))
        search = Search(lossless, Layout(self._losses, inputs, exports), hours, self._overload_price, firm)
        search.catch_up()
        first = search.layout.columns + islands
        search.hours.values[:, first:] = shadow_price.clip(0, search.hours.upper[:, first:])
        aim, link_span = (
            np.minimum(lower, 0),
            lossless.program.span[lossless.program.columns(lossless.link_mw)],
        )
        return (
            search,
            np.pad(aim, ((0, 0), (0, links))),
            np.hstack([upper - aim, np.tile(link_span, (count, 1))]),
        )

    def _start(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Minimum outputs above the load may yet fit with the losses, so such hours start without them."""
        is_over = lower.sum(axis=1) > 0
        while True:
            try:
                return self._lossless.optimum(np.where(is_over[:, None], lower.clip(max=0), lower), upper)[:4]
            except InfeasibleError as error:
                if is_over[error.case]:
                    raise
                is_over[error.case] = True
