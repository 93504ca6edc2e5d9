"""The loading of a book with more options than the grid has elements, without an array of the two."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.grid.states import GridState
from ftr_assets.grid.topology import Topology
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.uses import Choices, Uses

# A block of shift factors and one of uses then stay in the processor's cache.
_ELEMENTS_AT_ONCE, _CHOICES_AT_ONCE = 32, 2048


def choice_reach_mw(topology: Topology, choices: Choices, choice_mw: Floats) -> Floats:
    """Cases x elements x directions: the use of the intact grid by cases x choices MW, none negative."""
    blocks = [
        (choices.take(which), choice_mw[:, which])
        for which in np.array_split(np.arange(len(choices)), -(-len(choices) // _CHOICES_AT_ONCE))
    ]
    meters = sp.eye_array(topology.element_count, format="csr")
    reach_mw = np.zeros((len(choice_mw), topology.element_count, 2))
    for start in range(0, topology.element_count, _ELEMENTS_AT_ONCE):
        part = slice(start, start + _ELEMENTS_AT_ONCE)
        factors = topology.network.node_weights @ topology.factors(meters[part])[0].T
        for some, mw in blocks:
            flow = (some.paths @ factors).T
            forward_mw = mw @ some.best(flow).T
            # An option's use in one direction less that in the other is its flow.
            only_options = flow.shape[1] == len(some) and some.floored.all()
            reach_mw[:, part, 0] += forward_mw
            reach_mw[:, part, 1] += forward_mw - mw @ flow.T if only_options else mw @ some.best(-flow).T
    return reach_mw


class BulkLoading(Loading):
    """Takes a solve for each constraint that it is asked about, where `Loading` takes one for each path."""

    def __init__(self, state: GridState, uses: Uses, mw: Floats, choice_reach_mw: Floats) -> None:
        super().__init__(state, uses, mw * (uses.chooses.sum(axis=0) == 0), state.topology.shift_flow_mw)
        choice_mw = uses.chooses @ mw
        held = np.flatnonzero(choice_mw)
        self._bulk, self._bulk_mw, self._bulk_reach_mw = (
            uses.choices.take(held),
            choice_mw[held],
            choice_reach_mw,
        )

    @cached_property
    def reach_mw(self) -> Floats:
        return np.column_stack([self._flow_mw, -self._flow_mw]) + self._bulk_reach_mw

    def on(self, constraints: Ints) -> Floats:
        use_mw = super().on(constraints)
        for part, use in self._bulk.uses(self.state, constraints):
            use_mw[part] += use @ self._bulk_mw
        return use_mw
