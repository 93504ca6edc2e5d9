"""Turns a piece of a CVXPY model into matrices. The only file that reads CVXPY's internals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality

from ftr_assets.arrays import Floats, Ints

Matrix = Any  # a dense array or a sparse one, which index and multiply alike


@dataclass(frozen=True)
class Piece:
    """Columns are the entries of `variables` in turn, and rows those of `constraints`, equalities first."""

    variables: list[cp.Variable]
    lower: Floats
    upper: Floats
    cost: Floats
    curvature: Floats
    constraints: list[cp.Constraint]
    equalities: int
    matrix: sp.coo_array
    rhs: Floats


def standard_form(constraints: Sequence[cp.Constraint], cost: cp.Expression | float) -> Piece:
    """CVXPY's compiler takes milliseconds even for one row, so plain linear pieces are read directly."""
    constraints = [each for each in constraints if each.size]
    try:
        return _read(constraints, cost)
    except _NotPlainError:
        return compiled(constraints, cost)


def compiled(constraints: Sequence[cp.Constraint], cost: cp.Expression | float) -> Piece:
    problem = cp.Problem(cp.Minimize(cost), constraints)
    data = problem.get_problem_data(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)[0]
    inner = data["param_prob"]
    if "P" in data:
        linear, curvature = data["q"], data["P"].diagonal()
        matrix, rhs = sp.vstack([data["A"], data["F"]]), np.concatenate([data["b"], data["G"]])
        if data["P"].count_nonzero() != np.count_nonzero(curvature):
            raise ValueError("the cost must be a sum of terms in one variable each")
    else:
        linear, curvature, matrix, rhs = data["c"], np.zeros(len(data["c"])), data["A"], data["b"]
    lower, upper = (
        np.full(len(linear), end) if data[name] is None else data[name]
        for name, end in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
    )
    variables = sorted(inner.variables, key=lambda each: inner.var_id_to_col[each.id])
    return Piece(
        variables,
        lower,
        upper,
        linear,
        curvature,
        inner.constraints,
        data["dims"].zero,
        sp.coo_array(matrix),
        rhs,
    )


class _NotPlainError(Exception):
    pass


def _read(constraints: Sequence[cp.Constraint], cost: cp.Expression | float) -> Piece:
    equalities = [each for each in constraints if type(each) is Equality]
    order = equalities + [each for each in constraints if type(each) is Inequality]
    if len(order) < len(constraints):
        raise _NotPlainError
    variables: dict[int, tuple[cp.Variable, int]] = {}
    # The cost is read as row 0.
    cells: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    constant, first, width = np.zeros(1 + sum(each.size for each in order)), 0, 0
    for expression in (cp.Expression.cast_to_const(cost), *(each.expr for each in order)):
        for leaf, left in _terms(expression, np.ones(expression.size)):
            if not isinstance(leaf, cp.Variable):
                constant[first : first + expression.size] += left * leaf if left.ndim == 1 else left @ leaf
                continue
            if leaf.id not in variables:
                variables[leaf.id], width = (leaf, width), width + leaf.size
            row, column, value = _cells(left)
            cells.append((row + first, column + variables[leaf.id][1], value))
        first += expression.size
    row, column, value = map(np.concatenate, zip(*cells, strict=True))
    listed = [variable for variable, _ in variables.values()]
    lower, upper = np.hstack([np.zeros((2, 0)), *map(_bounds, listed)])
    matrix = sp.coo_array((value[row > 0], (row[row > 0] - 1, column[row > 0])), shape=(first - 1, width))
    linear = np.bincount(column[row == 0], value[row == 0], width).astype(float)
    rows = sum(each.size for each in equalities)
    return Piece(listed, lower, upper, linear, np.zeros(width), order, rows, matrix, -constant[1:])


def _terms(expression: cp.Expression, left: Matrix) -> Iterator[tuple[cp.Variable | Floats, Matrix]]:
    """`left @ expression` as a sum of matrix @ variable or matrix @ values. A vector is a diagonal."""
    kind, arguments = type(expression), expression.args
    if expression.ndim > 1:
        raise _NotPlainError
    if isinstance(expression, cp.Variable):
        yield expression, left
    elif expression.is_constant():
        yield _values(expression), left
    elif kind is AddExpression and all(each.size == expression.size for each in arguments):
        for each in arguments:
            yield from _terms(each, left)
    elif kind is NegExpression:
        yield from _terms(arguments[0], -left)
    elif kind is cp.multiply and arguments[0].is_constant() and arguments[1].size == expression.size:
        yield from _terms(arguments[1], left * _values(arguments[0]))
    elif kind is MulExpression and arguments[0].is_constant():
        value = arguments[0].value
        yield from _terms(
            arguments[1], _times(left, sp.csr_array(value) if sp.issparse(value) else np.atleast_2d(value))
        )
    elif kind is Promote or (kind is Sum and expression.size == 1):
        yield from _terms(arguments[0], _times(left, np.ones((expression.size, arguments[0].size))))
    elif kind in (index, special_index) and arguments[0].ndim == 1:
        chosen = np.ravel(expression.numeric([np.arange(arguments[0].size)]))
        pick = np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)
        yield from _terms(arguments[0], _times(left, sp.csr_array(pick, (len(chosen), arguments[0].size))))
    else:
        raise _NotPlainError


def _values(constant: cp.Expression) -> Floats:
    if sp.issparse(value := constant.value) or value is None:
        raise _NotPlainError
    return np.atleast_1d(value)


def _times(left: Matrix, right: Matrix) -> Matrix:
    if left.ndim == 2:
        return left @ right
    return right if (left == 1).all() else -right if (left == -1).all() else right * left[:, None]


def _cells(left: Matrix) -> tuple[Ints, Ints, Floats]:
    if sp.issparse(left):
        cells = left.tocoo()
        return cells.row, cells.col, cells.data
    where = np.nonzero(left)
    return where[0], where[-1], left[where]


def _bounds(variable: cp.Variable) -> Floats:
    given = {name for name, value in variable.attributes.items() if value is not None and value is not False}
    if not given <= {"bounds", "nonneg"} or any(
        isinstance(end, cp.Expression) for end in variable.bounds or ()
    ):
        raise _NotPlainError
    bounds = np.empty((2, variable.size))
    bounds[0], bounds[1] = variable.bounds or (-np.inf, np.inf)
    bounds[0] = bounds[0].clip(0) if "nonneg" in given else bounds[0]
    return bounds
