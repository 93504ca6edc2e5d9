"""What the duals of an hour's AC dispatch say: the LMPs, their loss parts, and the limits that bind."""

import numpy as np
from scipy.sparse.linalg import splu

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.ac.flow import Flow, echoes
from ftr_assets.clearing.ac.hour import Hour
from ftr_assets.clearing.ac.nlp import Solution
from ftr_assets.clearing.stack import Stack
from ftr_assets.errors import SolveError
from ftr_assets.grid.ac.admittance import ac_of
from ftr_assets.grid.network import BASE_MVA, INTACT, NORMAL
from ftr_assets.tolerances import FEASIBLE_MW

# An interior-point method stops just short of its bounds, and leaves a trace of a price on every limit.
AT_LIMIT_MW = 1e-3
LEAST_PRICE = 1e-5
_TIED_PRICE = 1e-3

AcLimit = tuple[str, str, str | None, float, float]  # a row of `binding_ac_limits`


def delivery_factors(hour: Hour, solution: Solution) -> Floats:
    """By bus, the MW that its island's reference must add for one more MW of load there.

    They are the multipliers y of the intact power flow's balances, with y = 1 at the references and
    J' y = 0 over what that power flow solves for. Reactive sources hold their voltage unless at a limit.
    """
    flow, live, topology = hour.intact, hour.shared.energised, hour.shared.state.topology
    least, most = ac_of(topology.network).reactive_range_mvar.T
    supply_mvar = flow.supply_mvar(solution)
    holds = live & (np.minimum(most - supply_mvar, supply_mvar - least) > AT_LIMIT_MW)
    # Something must hold the voltage of each island; failing a source, it is the limit that does.
    order = np.lexsort((-np.abs(solution.bound_duals[flow.voltage]), ~holds, topology.island))
    holds[order[np.unique(topology.island[order], return_index=True)[1]]] = True
    is_reference = np.isin(np.arange(len(live)), topology.references)
    angled, floating = live & ~is_reference, live & ~holds
    rows = np.concatenate([flow.real[angled], flow.reactive[floating], flow.tie_gaps])
    unknowns = np.concatenate([flow.angle[angled], flow.voltage[floating], flow.tie_flows])
    factors = np.ones(len(live))
    if angled.any():
        jacobian = solution.jacobian[:, unknowns]
        try:
            found = splu(jacobian[rows].T.tocsc()).solve(-jacobian[flow.real[is_reference]].sum(axis=0))
        except RuntimeError as error:
            raise SolveError("the AC solution is at the point of voltage collapse") from error
        factors[angled] = found[: angled.sum()]
    return factors


def rise_to_next_mw(hour: Hour, solution: Solution, stack: Stack, system: Ints) -> tuple[Floats, bool]:
    """By bus, what lifts the solver's LMPs to the price of the next MW; and whether they were not unique.

    Where no power is lost and no column is marginal, the prices of a `system` can all move together.
    """
    network, ac, mw = (
        hour.shared.state.network,
        ac_of(hour.shared.state.network),
        BASE_MVA * solution.values[hour.mw],
    )
    unique = (ac.shunt_mw != 0) | ~hour.shared.energised
    unique[network.branch_ends[_lossy(hour)]] = True
    bus, price, slope = (stack.columns[name].to_numpy() for name in ("bus", "price", "slope"))
    gap = (
        price + slope * mw - hour.lmp(solution)[bus] - stack.mvar_per_mw * hour.reactive_price(solution)[bus]
    )
    rise, fall = np.full((2, system.max() + 1), np.inf)
    for room, sign, bound in ((rise, 1, hour.range_mw[:, 1]), (fall, -1, hour.range_mw[:, 0])):
        moves = (sign * (bound - mw) > FEASIBLE_MW) & ~stack.is_transfer
        np.minimum.at(room, system[bus[moves]], sign * gap[moves])
    tied = (np.bincount(system, unique) == 0) & np.isfinite(rise) & (rise + fall > _TIED_PRICE)
    return np.where(tied, rise, 0)[system], bool(tied.any())


def binding_flows(hour: Hour, solution: Solution) -> tuple[Ints, Floats, Floats]:
    """The constraints with a price, those prices, and their flows in the unit of their limits."""
    state, found = hour.shared.state, []
    network = state.network
    for flow, prices in zip(hour.flows, _shadow_prices(hour, solution), strict=True):
        over_mw = flow.over_mw(solution)
        element, direction = np.nonzero((prices > LEAST_PRICE) & (over_mw > -AT_LIMIT_MW))
        flow_mw = flow.limits_mw[element, direction] + over_mw[element, direction]
        found.append(
            (network.encode(element, direction, flow.contingency), prices[element, direction], flow_mw)
        )

    link_mw, duals = BASE_MVA * solution.values[hour.link], solution.bound_duals[hour.link]
    limits = network.encode(network.first_link + np.arange(len(duals)), (duals < 0) * 1, INTACT)
    flow_mw = link_mw * np.sign(duals)
    priced = (np.abs(duals) > LEAST_PRICE) & (flow_mw > state.limit_mw(limits) - AT_LIMIT_MW) & hour.carries
    found.append((limits[priced], np.abs(duals[priced]), flow_mw[priced]))
    constraints, prices, flows = map(np.concatenate, zip(*found, strict=True))
    return constraints, prices, flows


def _shadow_prices(hour: Hour, solution: Solution) -> list[Floats]:
    """Of each flow. The solver spreads a price over the contingencies that only repeat an intact limit.

    It goes back to that limit, on which flowgate rights are held. A contingency that changes the losses
    of the element's island shifts its flow a little, and so is a constraint of its own.
    """
    state, intact = hour.shared.state, hour.intact
    network, by_flow = state.network, [flow.shadow_prices(solution) for flow in hour.flows]
    full = intact.over_mw(solution) > -AT_LIMIT_MW
    island = state.topology.island[network.branch_ends[:, 0]]
    lossy = np.isin(island, island[_lossy(hour)])
    for flow, prices in zip(hour.flows[1:], by_flow[1:], strict=True):
        shifted = lossy & np.isin(island, island[intact.in_service & ~flow.in_service])
        shifted = np.append(shifted, abs(network.interface_weights) @ shifted.astype(float) > 0)
        repeats = echoes(state, np.arange(network.first_link), flow.contingency) & ~shifted
        repeats = repeats[:, None] & full & (flow.limits_mw == intact.limits_mw)
        by_flow[0] += prices * repeats
        prices[repeats] = 0
    return by_flow


def _lossy(hour: Hour) -> Bools:
    network = hour.shared.state.network
    conducts = (network.resistance_pu != 0) | ac_of(network).end_conductance_pu.any(axis=1)
    return np.asarray(hour.intact.in_service & conducts)


def binding_ac_limits(hour: Hour, solution: Solution) -> list[AcLimit]:
    network = hour.shared.state.network
    found = [each for flow in hour.flows for each in _bus_limits(hour, flow, solution)]
    gaps = solution.values[hour.intact.angle[network.branch_ends[hour.angled]]] @ [1, -1]
    prices = BASE_MVA * solution.duals[hour.angle_rows]
    for at, kind, limit in _binding(gaps, ac_of(network).angle_range_rad[hour.angled], prices):
        name = network.branches[hour.angled[at]]
        found.append((f"{kind}_angle", name, None, np.degrees(limit), np.radians(abs(prices[at]))))
    return found


def _bus_limits(hour: Hour, flow: Flow, solution: Solution) -> list[AcLimit]:
    network, intact = hour.shared.state.network, flow.contingency == INTACT
    contingency = None if intact else network.contingencies[flow.contingency]
    prices = BASE_MVA * solution.bound_duals[flow.voltage] * hour.shared.energised
    bounds = ac_of(network).voltage_range_pu[NORMAL if intact else -1]
    found: list[AcLimit] = [
        (f"{kind}_voltage", network.buses[at], contingency, limit, abs(prices[at]))
        for at, kind, limit in _binding(solution.values[flow.voltage], bounds, prices)
    ]
    shortage_mvar = flow.shortage_mvar(solution)
    return found + [
        ("reactive_shortage", network.buses[at], contingency, shortage_mvar[at], flow.shortage_price)
        for at in np.flatnonzero(np.abs(shortage_mvar) > AT_LIMIT_MW)
    ]


def _binding(values: Floats, bounds: Floats, prices: Floats) -> list[tuple[int, str, float]]:
    """Which of `values` stand at a bound with a price, whether that is its `min` or `max`, and the bound."""
    side = (prices > 0) * 1
    limits = bounds[np.arange(len(side)), side]
    binds = (np.abs(prices) > BASE_MVA * LEAST_PRICE) & (BASE_MVA * np.abs(values - limits) < AT_LIMIT_MW)
    return [(int(at), ("min", "max")[side[at]], float(limits[at])) for at in np.flatnonzero(binds)]
