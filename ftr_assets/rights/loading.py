"""The total use that a set of rights makes of one state of the grid."""

from copy import copy
from functools import cached_property

import numpy as np

from ftr_assets.arrays import Floats, Ints
from ftr_assets.grid.states import GridState
from ftr_assets.rights.chosen_use import ChosenUse
from ftr_assets.rights.uses import Uses


class Loading:
    """`mw` of each right, plus `fixed_mw`, the element flows that phase shifts cause."""

    def __init__(
        self,
        state: GridState,
        uses: Uses,
        mw: Floats,
        fixed_mw: Floats | float = 0.0,
        chosen_reach_mw: Floats | None = None,
    ) -> None:
        self.state, self.uses, self.mw = state, uses, mw
        self._flowgate_mw = uses.flowgate_weights @ mw
        self._flow_mw = state.topology.flows(state.network.node_weights.T @ (uses.injection @ mw)) + fixed_mw
        self._chosen = ChosenUse(state, uses.choices, uses.chooses @ mw, chosen_reach_mw)

    def with_links(self, link_mw: Floats) -> "Loading":
        """The same rights with each link's flow changed by `link_mw`."""
        if not link_mw.any():
            return self
        return self.with_flow(self.state.topology.flows(np.zeros(len(self.state.network.buses)), link_mw))

    def with_flow(self, flow_mw: Floats) -> "Loading":
        """The same rights on top of further flows on the elements."""
        moved = copy(self)
        vars(moved).pop("reach_mw", None)
        moved._flow_mw = self._flow_mw + flow_mw
        return moved

    @cached_property
    def reach_mw(self) -> Floats:
        """Elements x directions: a bound on the use by all but flowgate rights, fit for screening."""
        return np.outer(self._flow_mw, [1, -1]) + self._chosen.reach_mw

    def on(self, constraints: Ints) -> Floats:
        """The exact use of each constraint, in MW."""
        use_mw = self.state.contingencies.weights(constraints) @ self._flow_mw + self._chosen.on(constraints)
        named = np.isin(constraints, self.uses.flowgates)
        use_mw[named] += self._flowgate_mw[np.searchsorted(self.uses.flowgates, constraints[named])]
        return use_mw
