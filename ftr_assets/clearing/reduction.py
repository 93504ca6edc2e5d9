"""A program with the variables that its equalities define, the bus angles, substituted out."""

import numpy as np
from scipy.sparse.linalg import splu

from ftr_assets.arrays import Bools, Floats, chunks
from ftr_assets.clearing.program import Program


class Reduction:
    """`rows` and `columns` mark what remains. The reduced matrix is dense, so it is applied, not stored."""

    def __init__(self, program: Program, movable: Bools) -> None:
        self.program = program
        self.rows, self.columns = np.ones(program.shape[0], dtype=bool), movable.copy()
        for rows, columns in program.definitions:
            self.rows[rows] = self.columns[columns] = False
        self._rhs, self._matrix = program.rhs, program.sparse  # as they are now: the program may grow
        self._kept = kept = program.sparse[self.rows]
        self._direct = kept[:, self.columns]
        self._direct_transposed = self._direct.T
        self._blocks = []
        for rows, columns in program.definitions:
            defining = program.sparse[rows]
            factors = splu(defining[:, columns].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
            inputs, through = defining[:, self.columns], kept[:, columns]
            self._blocks.append((factors, inputs, inputs.T, through, through.T))

    def times(self, values: Floats) -> Floats:
        product = self._direct @ values
        for factors, inputs, _, through, _ in self._blocks:
            product -= through @ factors.solve(inputs @ values)
        return product

    def transposed_times(self, duals: Floats) -> Floats:
        product = self._direct_transposed @ duals
        for factors, _, inputs, _, through in self._blocks:
            product -= inputs @ factors.solve(through @ duals, "T")
        return product

    def dense(self, rows: Bools | slice = slice(None), columns: Bools | slice = slice(None)) -> Floats:
        """Part of the reduced matrix, written out."""
        matrix = self._direct[rows][:, columns].toarray()
        for factors, inputs, _, through, _ in self._blocks:
            inputs, through = inputs[:, columns].T.tocsr(), through[rows]
            touching = np.flatnonzero(np.diff(through.indptr))
            for part in chunks(len(touching), max(inputs.shape)):
                matrix[touching[part]] -= (inputs @ factors.solve(through[touching[part]].toarray().T, "T")).T
        return matrix

    def rhs(self, values: Floats) -> Floats:
        """The room in the remaining rows once the program's columns have `values`."""
        return self._rhs[self.rows] - self._kept @ self.all_values(values)

    def all_values(self, values: Floats) -> Floats:
        """The program's `values` with the defined variables filled in."""
        program, values = self.program, values.copy()
        missing = self._rhs - self._matrix @ values
        for (rows, columns), (factors, *_) in zip(program.definitions, self._blocks, strict=True):
            values[columns] += factors.solve(missing[rows])
        return values

    def all_duals(self, duals: Floats) -> Floats:
        """The program's duals from those of the remaining rows."""
        found = np.zeros(len(self.rows))
        found[self.rows] = duals
        for (rows, _), (factors, *_, through) in zip(self.program.definitions, self._blocks, strict=True):
            found[rows] = -factors.solve(through @ duals, "T")
        return found
