"""A program with the variables that its equalities define, the bus angles, substituted out."""

from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, chunks, ranges
from ftr_assets.clearing.program import Program
from ftr_assets.grid.topology import factorise

Selection = Bools | Ints | slice


class Reduction:
    """`rows` and `columns` mark what remains. The reduced matrix is dense, so it is applied, not stored:

    matrix = direct - through @ inverse(definitions) @ inputs
    """

    def __init__(self, program: Program, movable: Bools) -> None:
        self.program = program
        self.rows, self.columns = np.ones(program.shape[0], dtype=bool), movable.copy()
        self._blocks, self._defining, self._defined = [], np.zeros(0, np.int64), np.zeros(0, np.int64)
        for rows, columns in program.definitions:
            place = slice(len(self._defined), len(self._defined) + len(columns))
            self._blocks.append((place, factorise(program.sparse[rows][:, columns])))
            self._defining = np.append(self._defining, np.arange(rows.start, rows.stop))
            self._defined = np.append(self._defined, columns)
        self.rows[self._defining] = self.columns[self._defined] = False
        self._rhs, self._matrix = program.rhs, program.sparse  # as they are now: the program may grow
        kept = program.sparse[self.rows]
        self._direct, self._through = kept[:, self.columns], kept[:, self._defined]
        self._inputs = program.sparse[self._defining][:, self.columns]

    def only(self, rows: Selection, columns: Selection) -> "Reduction":
        """For products with some of the remaining rows and columns."""
        part = copy(self)
        part._direct, part._through = self._direct[rows][:, columns], self._through[rows]
        part._inputs_by_column = self._inputs_by_column[:, columns]
        part._inputs = part._inputs_by_column
        for name in ("_direct_by_column", "_transposes"):
            vars(part).pop(name, None)
        return part

    def times(self, values: Floats) -> Floats:
        return self._direct @ values - self._through @ self._solve(self._inputs @ values)

    def columns_times(self, columns: Ints, values: Floats) -> Floats:
        """The same for values in a few columns."""
        states = self._solve(_few_times(self._inputs_by_column, columns, values))
        return _few_times(self._direct_by_column, columns, values) - self._through @ states

    def transposed_times(self, duals: Floats) -> Floats:
        direct, inputs, through = self._transposes
        return direct @ duals - inputs @ self._solve(through @ duals, "T")

    def dense(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> Floats:
        """Part of the reduced matrix, written out."""
        matrix = self._direct[rows][:, columns].toarray()
        all_through = self._through[rows].tocsc()
        for place, factors in self._blocks:
            through = all_through[:, place].tocsr()
            touching = np.flatnonzero(np.diff(through.indptr))
            inputs = self._inputs[place][:, columns].T.tocsr()
            for part in chunks(len(touching), max(inputs.shape)):
                matrix[touching[part]] -= (inputs @ factors.solve(through[touching[part]].toarray().T, "T")).T
        return matrix

    def rhs(self, values: Floats) -> Floats:
        """The room in the remaining rows once the program's columns have `values`."""
        return (self._rhs - self._matrix @ self.all_values(values))[self.rows]

    def all_values(self, values: Floats) -> Floats:
        """The program's `values` with the defined variables filled in."""
        values = values.copy()
        values[self._defined] += self._solve((self._rhs - self._matrix @ values)[self._defining])
        return values

    def all_duals(self, duals: Floats) -> Floats:
        """The program's duals from those of the remaining rows."""
        found = np.zeros(len(self.rows))
        found[self.rows], found[self._defining] = duals, -self._solve(duals @ self._through, "T")
        return found

    def _solve(self, sides: Floats, way: str = "N") -> Floats:
        for place, factors in self._blocks:
            if sides[place].any():  # most bids cover few periods
                sides[place] = factors.solve(sides[place], way)
        return sides

    @cached_property
    def _transposes(self) -> tuple[sp.csc_array, sp.csr_array, sp.csc_array]:
        return self._direct.T, self._inputs_by_column.T, self._through.T

    @cached_property
    def _inputs_by_column(self) -> sp.csc_array:
        return self._inputs.tocsc()

    @cached_property
    def _direct_by_column(self) -> sp.csc_array:
        return self._direct.tocsc()


def _few_times(matrix: sp.csc_array, columns: Ints, values: Floats) -> Floats:
    """`matrix[:, columns] @ values`, without the cost of making the slice."""
    counts = matrix.indptr[columns + 1] - matrix.indptr[columns]
    cells = ranges(matrix.indptr[columns], counts)
    terms = matrix.data[cells] * np.repeat(values, counts)
    return np.bincount(matrix.indices[cells], terms, matrix.shape[0]).astype(float)
