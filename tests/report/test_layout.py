"""Where the map puts the buses."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from ftr_assets.report.layout import place, projected

SIDE = 12
CELLS = np.arange(SIDE**2).reshape(SIDE, SIDE)
MESH = np.array(
    [pair for lines in (CELLS, CELLS.T) for pair in zip(lines[:, :-1].flat, lines[:, 1:].flat, strict=True)]
)
TRUE = (CELLS % SIDE + 1j * (CELLS // SIDE)).ravel()


def distances(points):
    return pdist(np.column_stack([points.real, points.imag]))


def unknown(count):
    return np.full(count, complex(np.nan, np.nan))


def test_a_mesh_without_coordinates_is_drawn_flat():
    assert np.corrcoef(distances(place(unknown(SIDE**2), MESH)), distances(TRUE))[0, 1] > 0.99


def test_buses_without_coordinates_go_between_their_neighbours():
    given, fixed = unknown(SIDE**2), np.arange(SIDE**2) % 5 == 0
    given[fixed] = TRUE[fixed]
    points = place(given, MESH)
    points = (points - points[0]) * 5 / abs(points[5] - points[0])
    assert points[fixed] == pytest.approx(TRUE[fixed])
    assert np.abs(points - TRUE).max() < 0.75


@pytest.mark.parametrize(
    ("given", "ends"),
    [
        (unknown(30), [(0, leaf) for leaf in range(1, 30)]),
        (unknown(7), [(0, 1), (0, 1), (2, 3), (3, 4)]),
        (np.array([1, 1, 1, 2j]), [(0, 1), (1, 2), (2, 3)]),
        (np.full(3, 5j), [(0, 1), (1, 2)]),
    ],
    ids=["star", "islands", "substation", "one place"],
)
def test_no_bus_hides_another(given, ends):
    assert distances(place(given, np.array(ends))).min() > 0.015


def test_degrees_keep_their_proportions_across_the_date_line_and_zeros_are_unknown():
    points = projected(np.array([60, 60, 0.0]), np.array([179, -179, 0.0]))
    assert points[1] - points[0] == pytest.approx(1)
    assert np.isnan(points[2])
