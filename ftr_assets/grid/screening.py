"""Finds the few constraints worth evaluating among elements x contingencies."""

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.grid.network import EMERGENCY, INTACT, NORMAL
from ftr_assets.grid.states import GridState

NO_CONSTRAINTS: Ints = np.zeros(0, dtype=np.int64)


def suspects(
    state: GridState,
    reach_mw: Floats,
    margin_mw: float,
    *,
    named: Ints = NO_CONSTRAINTS,
    worst_only: bool = False,
    every_echo: bool = False,
) -> Ints:
    """The constraints whose flow may exceed their limit by more than `margin_mw`, sorted.

    `reach_mw` (elements x directions) bounds the flow on the intact grid: over several hours, or over
    the ways to exercise options. After the loss of k with factor L, the forward flow on l is then at
    most reach[l, forward] + L reach[k, forward] if L > 0, and with |L| reach[k, reverse] otherwise.

    `named` constraints carry flowgate rights, which the bound cannot see, so they are always suspects.
    `worst_only` is a quick look that may miss some: one contingency for each element and direction.

    A contingency that leaves an element's flow alone only *echoes* the intact constraint: a radial line
    has thousands. Unless `every_echo`, one stands for them all, and none if it would say nothing new.
    """
    network, contingencies = state.network, state.contingencies
    element, direction = np.nonzero(reach_mw > state.limits_mw[NORMAL] + margin_mw)
    found = [named[np.isfinite(state.limit_mw(named))], network.encode(element, direction, INTACT)]
    if len(contingencies.applied):
        room_mw = (state.limits_mw[EMERGENCY] + margin_mw - reach_mw)[: network.first_link]
        dropped_mw = 0 if worst_only else contingencies.dropped_mw(reach_mw)
        for side in (0, 1):
            # An element with room for all its small factors is settled by the large ones, which are at hand.
            left_mw = room_mw[:, side] - dropped_mw
            close = (left_mw < 0) & (not worst_only)
            element, contingency, added_mw = contingencies.kept_mw(reach_mw, side)
            pairs = np.flatnonzero(added_mw > np.where(close, np.inf, left_mw)[element])
            if worst_only:
                pairs = pairs[np.lexsort((-added_mw[pairs], element[pairs]))]
                pairs = pairs[np.diff(element[pairs], prepend=-1) != 0]
            constraints = network.encode(element[pairs], side, contingency[pairs])
            found.append(constraints[contingencies.exists(constraints)])

            elements = np.flatnonzero(close)
            for part in chunks(len(elements), state.topology.element_count):
                here = elements[part]
                added_mw, echo = _added_mw(state, here, side, reach_mw)
                suspect = added_mw > room_mw[here, side, None]
                if not every_echo:
                    suspect &= ~echo | _standing_echo(state, here, side, echo & suspect, named)
                row, column = np.nonzero(suspect)
                found.append(network.encode(here[row], side, contingencies.applied[column]))
    return np.unique(np.concatenate(found))


def _added_mw(state: GridState, elements: Ints, side: int, reach_mw: Floats) -> tuple[Floats, Bools]:
    """Elements x applied contingencies: the bound on the flow added, and whether it is an echo."""
    contingencies = state.contingencies
    factors, lost_mw = contingencies.rows(elements), reach_mw[contingencies.branch]
    added_mw = factors * np.where(factors > 0, lost_mw[:, side], -lost_mw[:, 1 - side])
    added_mw[elements[:, None] == contingencies.branch] = -np.inf
    echo = factors == 0
    if len(contingencies.branch) == len(contingencies.applied):
        return added_mw, echo
    starts = contingencies.starts[contingencies.applied]
    return np.add.reduceat(added_mw, starts, axis=1), np.logical_and.reduceat(echo, starts, axis=1)


def _standing_echo(state: GridState, elements: Ints, side: int, echo: Bools, named: Ints) -> Bools:
    """The first echo of each element that carries no flowgate right, where it differs from the intact one."""
    network = state.network
    differs = state.limits_mw[EMERGENCY, elements, side] != state.limits_mw[NORMAL, elements, side]
    # A short position adds capacity to the intact constraint alone, so its echo can still be exceeded.
    differs |= np.isin(network.encode(elements, side, INTACT), named)
    row, column = np.nonzero(echo & differs[:, None])
    free = ~np.isin(network.encode(elements[row], side, state.contingencies.applied[column]), named)
    rows, first = np.unique(row[free], return_index=True)
    standing = np.zeros_like(echo)
    standing[rows, column[free][first]] = True
    return standing
