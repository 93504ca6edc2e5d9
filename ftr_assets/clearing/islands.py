"""What every model of the dispatch does about a grid that is split."""

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.stack import Stack
from ftr_assets.grid import graph
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import TIGHT_MW


def systems(state: GridState) -> Ints:
    """By island. Those that links join are priced together."""
    topology = state.topology
    return graph.islands(len(topology.references), topology.island[state.network.link_ends])


def supplied(state: GridState, stack: Stack, high: Floats) -> Bools:
    """Hours x buses: whether any supply can reach the bus. `high` is hours x blocks."""
    system = systems(state)[state.topology.island]
    return ((high > 0) @ (system[stack.bus, None] == np.arange(system.max() + 1)))[:, system]


def tripped(state: GridState, stack: Stack, low: Floats, high: Floats) -> Floats:
    """Lowers minimum outputs in an island that an outage has cut off from the load that they need.

    Where even the whole grid's load is too little, the largest island keeps them, and the hour fails.
    """
    topology, network = state.topology, state.network
    if not topology.is_split:
        return low
    low, island = low.copy(), topology.island[stack.bus]
    ends = topology.island[network.link_ends]
    link_limits = network.limits_mw[0, network.first_link :]
    largest, enough_load = np.bincount(topology.island).argmax(), low.sum(axis=1) <= TIGHT_MW
    for each in range(len(topology.references)):
        here = low[:, island == each]
        export_mw = link_limits[(ends == each) & (ends[:, :1] != ends[:, 1:])].sum()
        must_mw, taken_mw = here.clip(0).sum(axis=1), export_mw - here.clip(max=0).sum(axis=1)
        trips = (must_mw > taken_mw) & (enough_load | (each != largest))
        share = np.divide(taken_mw, must_mw, out=np.ones_like(must_mw), where=trips)
        low[:, island == each] = np.where(here > 0, here * share[:, None], here)
    return low


def with_dead_buses(state: GridState, stack: Stack, lmp: Floats, high: Floats) -> Floats:
    """A bus that no supply can reach takes the price of its nearest live neighbour. Changes `lmp`."""
    network = state.network
    if not state.topology.is_split:
        return lmp
    patterns, pattern = np.unique(supplied(state, stack, high), axis=0, return_inverse=True)
    for each, live in enumerate(patterns):
        nearest = graph.nearest_live(network.branch_ends, network.reactance_pu, live)
        # With no live bus in reach, even over branches that are out, any live price is as good.
        stand_in = np.argmax(live) if live.any() else np.arange(len(live))
        lmp[pattern == each] = lmp[pattern == each][:, np.where(nearest < 0, stand_in, nearest)]
    return lmp
