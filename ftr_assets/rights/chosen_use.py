"""What options and contingent rights put on the grid, without a large array of elements x their paths."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints, chunks, on_all_cores
from ftr_assets.grid.states import GridState
from ftr_assets.grid.topology import Topology
from ftr_assets.rights.uses import Choices

_KEPT_CELLS = 2**24  # the flows of more paths than fit here are solved for again when needed
# A block of shift factors and one of uses then stay in the processor's cache.
_ELEMENTS_AT_ONCE, _CHOICES_AT_ONCE = 32, 2048


def is_bulk(topology: Topology, choices: Choices) -> bool:
    """Whether a solve for each element is less work than one for each path, whose flow could not be kept."""
    paths = choices.paths.shape[0]
    return paths > topology.element_count and paths * topology.element_count > _KEPT_CELLS


def bulk_reach_mw(topology: Topology, choices: Choices, choice_mw: Floats) -> Floats:
    """Cases x elements x directions: the use of the intact grid by cases x choices MW, none negative."""
    blocks = [
        (choices.take(which), choice_mw[:, which])
        for which in np.array_split(np.arange(len(choices)), -(-len(choices) // _CHOICES_AT_ONCE))
    ]
    meters = sp.eye_array(topology.element_count, format="csr")

    def on_elements(part: slice) -> Floats:
        factors = topology.network.node_weights @ topology.factors(meters[part])[0].T
        return np.sum([_reach_mw(some, (some.paths @ factors).T, mw) for some, mw in blocks], axis=0)

    starts = range(0, topology.element_count, _ELEMENTS_AT_ONCE)
    parts = (slice(start, start + _ELEMENTS_AT_ONCE) for start in starts)
    return np.concatenate(on_all_cores(on_elements, parts), axis=1)


def _reach_mw(choices: Choices, path_flows: Floats, mw: Floats) -> Floats:
    """From elements x paths, and MW by choice with any leading axes."""
    forward_mw = mw @ choices.best(path_flows).T
    if path_flows.shape[1] == len(choices) and choices.floored.all():
        # An option's use in one direction less that in the other is its flow.
        return np.stack([forward_mw, forward_mw - mw @ path_flows.T], axis=-1)
    return np.stack([forward_mw, mw @ choices.best(-path_flows).T], axis=-1)


class ChosenUse:
    """The use by `mw` of each choice, negative for a sale. A caller may know `reach_mw` already."""

    def __init__(
        self, state: GridState, choices: Choices, mw: Floats, reach_mw: Floats | None = None
    ) -> None:
        held = np.flatnonzero(mw)
        self._state, self._choices, self._mw = state, choices.take(held), mw[held]
        self._known_reach_mw, elements = reach_mw, state.topology.element_count
        self._parts = list(chunks(len(held), elements * int(self._choices.counts.max(initial=1))))
        self._keeps = reach_mw is None and self._choices.paths.shape[0] * elements <= _KEPT_CELLS
        self._kept: dict[int, tuple[Choices, Floats]] = {}

    def _path_flows(self, part: slice) -> tuple[Choices, Floats]:
        """Some of the choices, and elements x their paths."""
        if found := self._kept.get(part.start):
            return found
        whole = len(self._parts) == 1
        some = self._choices if whole else self._choices.take(np.arange(part.start, part.stop))
        found = some, self._state.topology.flows((some.paths @ self._state.network.node_weights).toarray().T)
        if self._keeps:
            self._kept[part.start] = found
        return found

    @cached_property
    def reach_mw(self) -> Floats:
        """Elements x directions: a bound on the use, fit for screening."""
        if self._known_reach_mw is not None:
            return self._known_reach_mw
        topology, choices, bought_mw = self._state.topology, self._choices, self._mw.clip(0)
        reach_mw = np.zeros((topology.element_count, 2))
        if (sold := self._mw < 0).any():
            # The screen's bound holds for sums of maxima. A right being sold is minus a maximum,
            # which is at most minus its first path.
            by_node = self._mw[sold] @ choices.paths[choices.starts[sold]]
            reach_mw += np.outer(topology.flows(by_node @ topology.network.node_weights), [1, -1])
        if is_bulk(topology, choices):
            return reach_mw + bulk_reach_mw(topology, choices, bought_mw[None])[0]
        parts = on_all_cores(lambda part: _reach_mw(*self._path_flows(part), bought_mw[part]), self._parts)
        return sum(parts, reach_mw)

    def on(self, constraints: Ints) -> Floats:
        """The exact use of each constraint, in MW."""
        use_mw = np.zeros(len(constraints))
        if not self._keeps and len(constraints) <= self._choices.paths.shape[0]:
            for rows, use in self._choices.uses(self._state, constraints):
                use_mw[rows] = use @ self._mw
            return use_mw
        weights = self._state.contingencies.weights(constraints)
        for part in self._parts:
            some, path_flows = self._path_flows(part)
            for rows in chunks(len(constraints), path_flows.shape[1]):
                named = weights if rows.stop - rows.start == len(constraints) else weights[rows]
                use_mw[rows] += some.best(named @ path_flows) @ self._mw[part]
        return use_mw
