"""The losses that energy rights cause: those of the power flow of these rights alone.

Balanced rights are not paid for losses, so they need not cover any, and are left out of that flow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from ftr_assets.arrays import Bools, Floats
from ftr_assets.grid.losses import Losses, fixed_point
from ftr_assets.grid.network import EMERGENCY, NORMAL
from ftr_assets.grid.states import GridState
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.uses import Uses

# Weights of the squares that the links are set by. An island's balance comes first, and their own MW last.
_BALANCE, _SETTING = 1e4, 1e-12


def with_losses(state: GridState) -> GridState:
    """The state as rights are tested on it with losses. An island that has any may have power to spare."""
    topology, network = state.topology, state.network
    lossy = np.unique(topology.island[network.branch_ends[Losses(topology).per_mw2 != 0, 0]])
    if not len(lossy):
        return state
    limits_mw = state.limits_mw.copy()
    limits_mw[NORMAL : EMERGENCY + 1, len(network.elements) + lossy, 0] = np.inf
    return replace(state, limits_mw=limits_mw, has_losses=True)


def is_energy(uses: Uses) -> Bools:
    return np.abs(uses.injection.sum(axis=0)) > 0.5


def energy_mw(state: GridState, uses: Uses, mw: Floats) -> Floats:
    """By bus, what the energy rights inject."""
    return state.network.node_weights.T @ (uses.injection @ (mw * is_energy(uses)))


def less_losses(loading: Loading) -> Loading:
    """`loading` with the losses of its energy rights withdrawn where they occur."""
    state = loading.state
    if not state.has_losses or not (injection_mw := energy_mw(state, loading.uses, loading.mw)).any():
        return loading
    return loading.with_flow(
        -state.topology.flows(AddedLosses(state, 0 * injection_mw, injection_mw).lost_mw)
    )


class EnergyFlow:
    """The power flow with losses of some injections. The links and shifters are set to lose the least.

    What the injections leave over or short is made up at the reference bus.
    """

    def __init__(self, state: GridState, injection_mw: Floats) -> None:
        topology, network = state.topology, state.network
        self._topology, self._losses = topology, Losses(topology)
        links = len(network.links)
        self._by_link = topology.flows(np.zeros((len(network.buses), links)), np.eye(links))
        self._by_link[np.abs(self._by_link) < 1e-12] = 0
        self._weight = np.sqrt(
            np.concatenate(
                [
                    self._losses.per_mw2.clip(0),
                    np.zeros(len(network.interfaces)),
                    np.full(links, _SETTING),
                    np.full(len(topology.references), _BALANCE * topology.is_split),
                ]
            )
        )
        self._most_mw = state.limits_mw[NORMAL, network.first_link : len(network.elements)]
        self._free = np.zeros(links, dtype=bool)
        self.lost_mw = fixed_point(
            lambda lost_mw: self._losses.lost_mw(self._flows(injection_mw - lost_mw)),
            np.zeros(len(injection_mw)),
            "the energy rights have no power flow with losses",
        )
        branch_mw = self._flows(injection_mw - self.lost_mw)[: self._losses.branches]
        self._marginal = sp.csr_array(self._losses.halves.T * (2 * self._losses.per_mw2 * branch_mw))
        self._marginal.resize(len(network.buses), topology.element_count)
        self._resetting = np.linalg.pinv(self._weight[:, None] * self._by_link[:, self._free]) * self._weight

    def _flows(self, net_mw: Floats) -> Floats:
        flow_mw = self._topology.flows(net_mw) + self._topology.shift_flow_mw
        if not len(self._free):
            return flow_mw
        bounds = -self._most_mw[:, 1], self._most_mw[:, 0] + 1e-12
        weighted = self._weight[:, None] * self._by_link
        found = lsq_linear(weighted, -self._weight * flow_mw, bounds, method="bvls", tol=1e-15)
        self._free = found.active_mask == 0
        return flow_mw + self._by_link @ found.x

    def slopes(self, injections: Floats) -> tuple[Floats, Floats]:
        """For one more MW of each of buses x cases: the losses by bus, and the flows by branch."""

        def flows(lost: Floats) -> Floats:
            flow = self._topology.flows(injections - lost)
            return flow - self._by_link[:, self._free] @ (self._resetting @ flow)

        lost = self._settled(lambda lost: self._marginal @ flows(lost), injections)
        return lost, flows(lost)[: self._losses.branches]

    def loss_price(self, price: Floats) -> Floats:
        """By bus: what the losses of withdrawing one more MW there cost, if power has `price` by bus."""

        def spread(loss_price: Floats) -> Floats:
            worth = (price + loss_price) @ self._marginal
            worth -= worth @ self._by_link[:, self._free] @ self._resetting
            return -self._topology.factors(sp.csr_array(worth[None]))[0][0]

        return self._settled(spread, price)

    def bend(self, price: Floats) -> Floats:
        """By branch, the second derivative of what its losses cost."""
        return 2 * self._losses.per_mw2 * (self._losses.halves @ (price + self.loss_price(price)))

    @staticmethod
    def _settled(step: Callable[[Floats], Floats], like: Floats) -> Floats:
        return fixed_point(step, np.zeros(like.shape), "the energy rights have no marginal losses")


@dataclass(frozen=True, eq=False)
class AddedLosses:
    """What some energy rights add to the losses of those held. Injections are by bus."""

    state: GridState
    held_mw: Floats
    added_mw: Floats

    @cached_property
    def flow(self) -> EnergyFlow:
        return _flow(self.state, (self.held_mw + self.added_mw).tobytes())

    @cached_property
    def lost_mw(self) -> Floats:
        return self.flow.lost_mw - _flow(self.state, self.held_mw.tobytes()).lost_mw


@lru_cache(maxsize=16)
def _flow(state: GridState, injection_mw: bytes) -> EnergyFlow:
    """The classes of a month mostly have the same energy rights."""
    return EnergyFlow(state, np.frombuffer(injection_mw))
