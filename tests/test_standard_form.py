"""Reading a linear model directly gives what CVXPY's own compiler gives."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from ftr_assets.clearing import standard_form

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(3, 4)), sp.random_array((3, 4), density=0.5, rng=RANDOM, format="csr")
X, Y = cp.Variable(4, bounds=[np.arange(-4, 0), np.array([1, 2, np.inf, 4])]), cp.Variable(3, nonneg=True)
Z = cp.Variable()


def written_out(piece):
    """By variable and constraint, so that their order does not count."""
    starts = np.cumsum([0, *(each.size for each in piece.variables)])
    ids = np.repeat([each.id for each in piece.variables], np.diff(starts))
    columns = np.argsort(ids, kind="stable")
    rows = np.argsort(
        np.repeat(*zip(*((each.id, each.size) for each in piece.constraints), strict=True)), kind="stable"
    )
    by_column = np.stack([ids, piece.lower, piece.upper, piece.cost, piece.curvature])[:, columns]
    by_row = np.column_stack(
        [piece.matrix.toarray()[:, columns], piece.rhs, np.arange(len(rows)) < piece.equalities]
    )
    return by_column, by_row[rows]


@pytest.mark.parametrize(
    ("constraints", "cost"),
    [
        ([A @ X - Y <= 2, B @ X == np.arange(3)], A[0] @ X + 5 * cp.sum(Y)),
        ([cp.sum(X) + Z >= 1, Y + Z <= A @ X + B @ X], -Z + 3),
        ([X[[0, 3, 3]] + Y >= -1, X[1:3] == 2 * X[:2], X[2] <= Z], 0.0),
        ([A.T @ (B @ X - cp.multiply(A[:, 0], Y) + 1) <= X, cp.multiply(A[:, 1], B @ X) <= 0], 0 * cp.sum(X)),
    ],
)
def test_plain_linear_pieces_skip_the_compiler_and_agree_with_it(constraints, cost, monkeypatch):
    expected = written_out(standard_form.compiled(constraints, cost))
    monkeypatch.setattr(standard_form, "compiled", None)
    for found, due in zip(written_out(standard_form.standard_form(constraints, cost)), expected, strict=True):
        np.testing.assert_allclose(found, due, atol=1e-14)


def test_other_pieces_go_to_the_compiler():
    piece = standard_form.standard_form([cp.cumsum(Y)[0] <= 1], np.arange(3) @ cp.square(Y))
    assert sorted(piece.curvature[piece.curvature > 0]) == [2, 4]
