"""A CVXPY model in standard form that can grow.

CVXPY would compile and solve the whole problem again for each new row and each hour. Here it compiles
each piece once, and the solver keeps its basis from one solve to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.standard_form import Matrix, Piece, standard_form


@dataclass(frozen=True)
class Columns:
    """The data by variable that may differ between cases. Each is cases x columns.

    Among equally good solutions the one with the least sum of (x - aim)^2 / span is taken. With `aim`
    at one end of each range and `span` its length, that shares pro rata.
    """

    lower: Floats
    upper: Floats
    aim: Floats
    span: Floats


@dataclass(frozen=True)
class Solution:
    """Cases x columns, and cases x rows. A `<=` row's dual is never negative."""

    values: Floats
    duals: Floats
    basic_columns: Bools  # the simplex basis; meaningless for a quadratic program
    basic_rows: Bools

    def padded(self, rows: int, columns: int) -> "Solution":
        """The same solution of a program that has grown by slack rows and unused columns."""

        def pad(array: Any, width: int, fill: bool = False) -> Any:
            return np.pad(array, ((0, 0), (0, width - array.shape[1])), constant_values=fill)

        return Solution(
            pad(self.values, columns),
            pad(self.duals, rows),
            pad(self.basic_columns, columns),
            pad(self.basic_rows, rows, True),
        )


class Program:
    """Minimise `cost @ x + curvature @ x**2 / 2` with `matrix @ x <= rhs` (or `==`) and x in bounds.

    Several *cases* that differ only in the bounds of one variable, such as hours, are solved together.

    A *dormant* column rests at its lower bound, out of the solver's sight, until its reduced cost calls
    for it. Its entries may wait until then too.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint] = (), *, dense: bool = False
    ) -> None:
        self._dense = dense
        self._column_of: dict[int, slice] = {}
        self._row_of: dict[int, slice] = {}
        self._varied: tuple[slice, Columns] | None = None
        self.sparse = sp.csr_array((0, 0))
        self._matrix: Matrix = None
        self.cost, self.curvature, self.rhs = np.zeros(0), np.zeros(0), np.zeros(0)
        self.lower, self.upper, self.aim, self.span = np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0)
        self.is_equality, self.dormant = np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        self.definitions: list[tuple[slice, Ints]] = []  # equalities that fix as many free, costless columns
        # Among valid duals the least sum of weight x dual^2 is taken; 0 leaves a dual out of that sum.
        self.price_weight = np.zeros(0)
        self.twin_of = np.zeros(0, dtype=np.int64)  # for each row, the first that is the same constraint
        self.add(constraints, cost)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rhs), len(self.cost)

    @property
    def is_linear(self) -> bool:
        return not self.curvature.any()

    @property
    def matrix(self) -> Matrix:
        if self._matrix is None:
            self._matrix = self.sparse.toarray() if self._dense else self.sparse
        return self._matrix

    def columns(self, variable: cp.Variable) -> slice:
        return self._column_of.get(variable.id, slice(0, 0))

    def rows(self, constraint: cp.Constraint) -> slice:
        """For `a == b` and `a <= b`, the dual is what one more unit of `b` would save."""
        return self._row_of.get(constraint.id, slice(0, 0))

    def break_ties(self, variable: cp.Variable, aim: Floats | float, span: Floats | float) -> None:
        self.aim[self.columns(variable)], self.span[self.columns(variable)] = aim, span

    def vary(self, variable: cp.Variable, cases: Columns) -> None:
        self._varied = self.columns(variable), cases

    def cases(self) -> Columns:
        count = 1 if self._varied is None else len(self._varied[1].lower)
        cases = Columns(
            *(np.tile(each, (count, 1)) for each in (self.lower, self.upper, self.aim, self.span))
        )
        if self._varied is not None:
            where, varied = self._varied
            for name, array in vars(cases).items():
                array[:, where] = getattr(varied, name)
        np.copyto(cases.upper, cases.lower, where=self.dormant)
        return cases

    def reduced_costs(self, values: Floats, duals: Floats) -> Floats:
        return self.cost + self.curvature * values + duals @ self.matrix

    def slacks(self, values: Floats) -> Floats:
        return self.rhs - values @ self.matrix.T

    def add(self, constraints: Sequence[cp.Constraint], cost: cp.Expression | float = 0.0) -> None:
        """Adds rows, a term to the cost, and the variables that are new in either."""
        piece = standard_form(constraints, cost)
        block, rhs, first = self._take_in(piece), piece.rhs, len(self.rhs)
        for constraint in piece.constraints:
            self._row_of[constraint.id] = slice(first, first + constraint.size)
            first += constraint.size
        self.sparse.resize(len(self.rhs), len(self.cost))
        self.sparse, self._matrix = sp.vstack([self.sparse, block], format="csr"), None
        self.rhs = np.append(self.rhs, rhs)
        self.is_equality = np.append(self.is_equality, np.arange(len(rhs)) < piece.equalities)
        self.price_weight = np.append(self.price_weight, np.zeros(len(rhs)))
        self.twin_of = np.append(self.twin_of, np.arange(len(self.twin_of), len(self.rhs)))

    def extend(self, rows: Ints, term: cp.Expression) -> None:
        """Adds a linear term in dormant columns to the left side of `rows`."""
        block = self._take_in(standard_form([term <= 0], 0.0)).tocoo()
        self.sparse = self.sparse + sp.csr_array((block.data, (rows[block.row], block.col)), shape=self.shape)
        self._matrix = None

    def _take_in(self, piece: Piece) -> sp.csr_array:
        """Adds the piece's cost and new variables, and returns its rows over the program's columns."""
        position, start = np.empty(len(piece.cost), dtype=np.int64), 0
        for variable in piece.variables:
            local = slice(start, start := start + variable.size)
            if variable.id not in self._column_of:
                self._add_columns(variable, piece.lower[local], piece.upper[local])
            columns = self._column_of[variable.id]
            position[local] = np.arange(columns.start, columns.stop)
        self.cost[position] += piece.cost
        self.curvature[position] += piece.curvature
        cells = piece.matrix.data, (piece.matrix.row, position[piece.matrix.col])
        block = sp.csr_array(cells, shape=(len(piece.rhs), len(self.cost)))
        block.eliminate_zeros()
        return block

    def _add_columns(self, variable: cp.Variable, lower: Floats, upper: Floats) -> None:
        size = variable.size
        self._column_of[variable.id] = slice(len(self.cost), len(self.cost) + size)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.cost, self.curvature, self.aim = (
            np.pad(each, (0, size)) for each in (self.cost, self.curvature, self.aim)
        )
        self.span = np.append(self.span, np.full(size, np.inf))
        self.dormant = np.pad(self.dormant, (0, size))
