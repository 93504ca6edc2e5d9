"""Where each bus goes on the map. A position is a complex number: x + iy."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.sparse.linalg import spsolve

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.grid.graph import islands

Points = NDArray[np.complex128]

_PIVOTS = 60  # buses whose distances stand in for all the far ones
_ROUNDS = 120
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def projected(lat: Floats, lon: Floats) -> Points:
    """NaN for a bus without coordinates. Figures that are no degrees are taken as a plain drawing."""
    zero = (lat == 0) & (lon == 0)
    placed = np.isfinite(lon + 1j * lat) & ~zero
    in_degrees = placed.any() and np.abs(lat[placed]).max() <= 90 and np.abs(lon[placed]).max() <= 360
    if in_degrees:
        if np.ptp(lon[placed] % 360) < np.ptp(lon[placed]) - 90:  # astride the date line
            lon = lon % 360
        lon = lon * np.cos(np.radians(lat[placed].mean()))
    points = lon + 1j * lat
    # Files write 0, 0 for a place that is not known.
    if placed.sum() > 1 and np.abs(points[placed]).min() > 3 * extent(points[placed]) > 0:
        points[zero] = np.nan
    return points


def usable(given: Points) -> Bools:
    """The buses that stay where they are given. One place alone fixes nothing."""
    known = np.isfinite(given)
    return known & (len(np.unique(given[known])) > 1)


def place(given: Points, ends: Ints) -> Points:
    """Keeps the `usable` positions and lays the other buses out by the edges in `ends`."""
    fixed = usable(given)
    if fixed.all():
        return _apart(given)
    graph = _connected(len(given), ends)
    drawn = _by_stress(graph)
    return _apart(_fitted(drawn, given, fixed, graph) if fixed.any() else _level(drawn))


def extent(points: Points) -> float:
    return float(max(np.ptp(points.real), np.ptp(points.imag)))


def _connected(count: int, ends: Ints) -> sp.csr_array:
    """Edges of length 1, and longer unseen ones that hang each island on the rim of the largest."""
    graph = sp.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    graph = ((graph + graph.T) > 0).astype(float)
    island = islands(count, ends)
    firsts, largest = np.unique(island, return_index=True)[1], np.bincount(island).argmax()
    rim = np.nan_to_num(dijkstra(graph, indices=firsts[largest]), posinf=-1).argmax()
    others = np.delete(firsts, largest)
    ties = sp.csr_array((np.full(len(others), 1.5), (others, np.full(len(others), rim))), shape=graph.shape)
    return graph + ties + ties.T


def _by_stress(graph: sp.csr_array) -> Points:
    """Brings distances on the page close to distances along the grid, by stress majorisation.

    A bus looks only at the buses within two edges of it and at the pivots, so a round takes linear time.
    """
    count = graph.shape[0]
    if count < 3:
        return np.arange(count).astype(complex)
    pivots, far = _pivots(graph)
    # A pivot weighs as much as the buses that it stands for.
    far_weight = np.bincount(far.argmin(axis=1)) / np.where(far > 2, far, np.inf) ** 2
    near = sp.coo_array(graph + graph @ graph)
    one, other = (each[near.row != near.col] for each in (near.row, near.col))
    length = graph[one, other]
    length[length == 0] = 2
    pull = sp.csr_array((length**-2.0, (one, np.arange(len(one)))), shape=(count, len(one)))
    weight = pull.sum(axis=1) + far_weight.sum(axis=1)

    points = _by_scaling(far)
    points *= 1 / np.abs(points[one] - points[other]).mean() * length.mean()
    points += 0.2 * np.exp(1j * _GOLDEN_ANGLE * np.arange(count))  # parts buses that the pivots see alike
    for _ in range(_ROUNDS):
        wanted = pull @ _at_distance(points[one], points[other], length)
        wanted += (far_weight * _at_distance(points[:, None], points[pivots], far)).sum(axis=1)
        points += 0.9 * (wanted / weight - points)  # a whole step can swing for ever
    return points


def _pivots(graph: sp.csr_array) -> tuple[list[int], Floats]:
    """Each is the bus farthest from those before. With them, the distances: buses x pivots."""
    pivots, distances, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        distances.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, distances[-1])
    return pivots, np.column_stack(distances)


def _by_scaling(distances: Floats) -> Points:
    """A first drawing, by classical scaling of the distances to the pivots."""
    centred = distances**2 - (distances**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return (axes[:, :2] * np.sqrt(sizes[:2])) @ np.array([1, 1j])


def _at_distance(points: Points, anchors: Points, distance: Floats) -> Points:
    away = points - anchors
    return anchors + away * (distance / (np.abs(away) + 1e-12))


def _level(points: Points) -> Points:
    """Turned so that the long side lies flat."""
    centred = points - points.mean()
    spread = (centred**2).sum()
    if abs(spread) < 0.01 * (np.abs(centred) ** 2).sum():  # round, so level its first two buses instead
        spread = (centred[1] - centred[0]) ** 2
    return centred * np.exp(-0.5j * np.angle(spread))


def _fitted(drawn: Points, given: Points, fixed: Bools, graph: sp.csr_array) -> Points:
    """Turns and scales the drawing onto the fixed buses. What is left of their offsets spreads along the
    edges, so that each free bus moves with its neighbours."""
    centre = given[fixed].mean()
    target, drawn = given[fixed] - centre, drawn - drawn[fixed].mean()
    drawn = max(drawn, drawn.conj(), key=lambda each: abs(np.vdot(each[fixed], target)))
    scale = np.linalg.norm(target) / (np.linalg.norm(drawn[fixed]) or 1)
    points = centre + drawn * scale * np.exp(1j * np.angle(np.vdot(drawn[fixed], target)))
    rows = sp.csr_array(laplacian(graph))[~fixed].astype(complex)
    points[~fixed] += spsolve(rows[:, ~fixed].tocsc(), rows[:, fixed] @ (points - given)[fixed])
    points[fixed] = given[fixed]
    return points


def _apart(points: Points) -> Points:
    """Within a square of side about 1. Buses that share a place, as in a substation, spiral out of it."""
    points = (points - points.mean()) / (extent(points) or 1)
    step = min(0.02, 0.15 / np.sqrt(len(points)))
    place = np.unique((points / step).round(), return_inverse=True)[1]
    order = np.argsort(place, kind="stable")
    rank = np.empty(len(points))
    rank[order] = np.arange(len(points)) - np.searchsorted(place[order], place[order])
    return points + step * np.sqrt(rank) * np.exp(1j * _GOLDEN_ANGLE * rank)
