"""Questions about connection alone. Reactances never decide whether a grid is split."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from ftr_assets.arrays import Bools, Floats, Ints


def incidence(bus_count: int, ends: Ints) -> sp.csr_array:
    """Edges x buses: 1 at the from end and -1 at the to end."""
    rows = np.repeat(np.arange(len(ends)), 2)
    signs = np.tile([1.0, -1.0], len(ends))
    return sp.csr_array((signs, (rows, ends.ravel())), shape=(len(ends), bus_count))


def islands(bus_count: int, ends: Ints) -> Ints:
    """The island of each bus, numbered from 0 in order of first bus."""
    graph = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(bus_count, bus_count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def bridges(bus_count: int, ends: Ints) -> Bools:
    """Which edges split their island when removed (Tarjan's low links, without recursion)."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(bus_count)]
    for edge, (one, other) in enumerate(ends.tolist()):
        neighbours[one].append((other, edge))
        neighbours[other].append((one, edge))
    found = np.zeros(len(ends), dtype=bool)
    depth, low = [-1] * bus_count, [0] * bus_count
    for root in range(bus_count):
        if depth[root] >= 0:
            continue
        depth[root] = 0
        stack = [(root, -1, iter(neighbours[root]))]
        while stack:
            bus, entered_by, remaining = stack[-1]
            for other, edge in remaining:
                if depth[other] < 0:
                    depth[other] = low[other] = len(stack)
                    stack.append((other, edge, iter(neighbours[other])))
                    break
                if edge != entered_by:
                    low[bus] = min(low[bus], depth[other])
            else:
                stack.pop()
                if stack:
                    parent = stack[-1][0]
                    low[parent] = min(low[parent], low[bus])
                    found[entered_by] = low[bus] > depth[parent]
    return found


def nearest_live(ends: Ints, reactance_pu: Floats, live: Bools) -> Ints:
    """For each bus the live one that is fewest branches away, then least reactance; -1 for none."""
    count = len(live)
    if not live.any():
        return np.full(count, -1)
    length = 1 + np.abs(reactance_pu) / (1 + np.abs(reactance_pu).sum())
    # A sparse matrix would add parallel branches up, so keep the shortest of each bundle.
    order = np.argsort(length, kind="stable")
    pairs, first = np.unique(np.sort(ends[order], axis=1), axis=0, return_index=True)
    graph = sp.csr_array((length[order][first], pairs.T.astype(np.int32)), shape=(count, count))
    nearest = dijkstra(
        graph, directed=False, indices=np.flatnonzero(live), min_only=True, return_predecessors=True
    )[2]
    return np.maximum(nearest, -1).astype(np.int64)
