"""A program's matrix as the tie-breaks need it: without the bus angles, where a basis allows that."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, chunks
from ftr_assets.clearing.program import Program, Solution
from ftr_assets.clearing.reduction import Reduction
from ftr_assets.clearing.standard_form import Matrix

_ROUNDING = 1e-11


class Tableau:
    """The whole matrix. Its parts are named by masks over the program, within `rows` and `columns`."""

    def __init__(self, program: Program) -> None:
        self._matrix = program.matrix
        self.rows, self.columns = (np.ones(size, dtype=bool) for size in program.shape)

    def block(self, rows: Bools, columns: Bools) -> Matrix:
        return self._matrix[rows][:, columns]

    def times(self, rows: Bools, columns: Bools, moves: Floats) -> Matrix:
        return self.block(rows, columns) @ moves

    def transposed_times(self, rows: Bools, columns: Bools, moves: Floats) -> Matrix:
        return self.block(rows, columns).T @ moves

    def all_values(self, values: Floats) -> Floats:
        return values

    def all_duals(self, duals: Floats) -> Floats:
        return duals


class _Reduced(Tableau):
    """A sparse factorisation of a basis of thousands of paths would fill in, at many times the cost."""

    def __init__(self, program: Program) -> None:
        self._reduction = Reduction(program, np.ones(program.shape[1], dtype=bool))
        self.rows, self.columns = self._reduction.rows, self._reduction.columns
        self._width = max(program.shape)

    def block(self, rows: Bools, columns: Bools) -> Matrix:
        return self._reduction.dense(rows[self.rows], columns[self.columns])

    def times(self, rows: Bools, columns: Bools, moves: Floats) -> Matrix:
        part = self._reduction.only(rows[self.rows], columns[self.columns])
        return self._in_parts(part.times, moves)

    def transposed_times(self, rows: Bools, columns: Bools, moves: Floats) -> Matrix:
        part = self._reduction.only(rows[self.rows], columns[self.columns])
        return self._in_parts(part.transposed_times, moves)

    def _in_parts(self, product: Callable[[Floats], Floats], moves: Floats) -> sp.csr_array:
        """Most moves touch few bids, so the result is sparse."""
        found = [sp.csr_array(product(moves[:, :0]))]
        for part in chunks(moves.shape[1], self._width // 4):
            block = product(moves[:, part])
            found.append(sp.csr_array(np.where(np.abs(block) > _ROUNDING, block, 0)))
        return sp.hstack(found, format="csr")

    def all_values(self, values: Floats) -> Floats:
        return self._reduction.all_values(values)

    def all_duals(self, duals: Floats) -> Floats:
        return self._reduction.all_duals(duals[self.rows])


def tableau_of(program: Program, solution: Solution, case: int | np.integer) -> Tableau:
    angles_are_basic = all(
        solution.basic_columns[case, columns].all() and not solution.basic_rows[case, rows].any()
        for rows, columns in program.definitions
    )
    reduces = program.definitions and angles_are_basic and program.is_linear
    return _Reduced(program) if reduces else Tableau(program)
