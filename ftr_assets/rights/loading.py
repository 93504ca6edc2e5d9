"""The total use that a set of rights makes of one state of the grid."""

from copy import copy
from functools import cached_property

import numpy as np

from ftr_assets.arrays import Floats, Ints, chunks
from ftr_assets.grid.states import GridState
from ftr_assets.rights.uses import Uses


class Loading:
    """`mw` of each right, plus `fixed_mw`, the element flows that phase shifts cause."""

    def __init__(self, state: GridState, uses: Uses, mw: Floats, fixed_mw: Floats | float = 0.0) -> None:
        self.state, self.uses, self.mw = state, uses, mw
        self._flowgate_mw = uses.flowgate_weights @ mw
        topology, to_buses = state.topology, state.network.node_weights.T
        self._flow_mw = topology.flows(to_buses @ (uses.injection @ mw)) + fixed_mw
        choice_mw = uses.chooses @ mw
        held = np.flatnonzero(choice_mw)
        self._choices, self._choice_mw = uses.choices.take(held), choice_mw[held]
        paths = (to_buses @ self._choices.paths.T).tocsc()
        self._path_flows = np.empty((topology.element_count, paths.shape[1]))
        for part in chunks(paths.shape[1], topology.element_count):
            self._path_flows[:, part] = topology.flows(paths[:, part].toarray())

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
        # The screen's bound holds for sums of maxima. A right being sold is minus a maximum,
        # which is at most minus its first path.
        sold = self._choice_mw < 0
        flow_mw = self._flow_mw + self._path_flows[:, self._choices.starts[sold]] @ self._choice_mw[sold]
        reach_mw = np.stack([flow_mw, -flow_mw], axis=1)
        for part in chunks(len(flow_mw), self._path_flows.shape[1]):
            for direction, sign in enumerate((1, -1)):
                use = self._choices.best(sign * self._path_flows[part])
                reach_mw[part, direction] += use @ self._choice_mw.clip(0)
        return reach_mw

    def on(self, constraints: Ints) -> Floats:
        """The exact use of each constraint, in MW."""
        weights = self.state.contingencies.weights(constraints)
        use_mw, named = weights @ self._flow_mw, np.isin(constraints, self.uses.flowgates)
        use_mw[named] += self._flowgate_mw[np.searchsorted(self.uses.flowgates, constraints[named])]
        if len(self._choices):
            for part in chunks(len(constraints), self._path_flows.shape[1]):
                use_mw[part] += self._choices.best(weights[part] @ self._path_flows) @ self._choice_mw
        return use_mw
