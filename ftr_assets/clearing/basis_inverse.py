"""The inverse of a simplex basis, written out, whose updates are applied in batches."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.blas import dgemm

from ftr_assets.arrays import Floats, Ints

BATCH = 64
_CACHED_CELLS = 2**20


class BasisInverse:
    """Indexed by row of the program, then by place in the basis: `cells - across.T @ down`.

    One update at a time would read and write every cell for each pivot. A batch is one matrix product.
    """

    def __init__(self, basis: Floats) -> None:
        inverse = scipy.linalg.inv(basis, overwrite_a=True, check_finite=False) if len(basis) else basis
        self._keep(np.ascontiguousarray(inverse.T))

    def _keep(self, cells: Floats) -> None:
        self._cells, self._pending = cells, 0
        self._across, self._down = np.empty((2, BATCH, len(cells)))

    def row(self, place: int) -> Floats:
        return self._cells[:, place] - self._down[: self._pending, place] @ self._across[: self._pending]

    def solve(self, side: Floats) -> Floats:
        used = np.flatnonzero(side)
        if self._cells.size > _CACHED_CELLS and 2 * len(used) < len(side):
            product = (sp.csr_array((side[used], used, [0, len(used)]), (1, len(side))) @ self._cells)[0]
        else:
            product = side @ self._cells
        return product - self._across[: self._pending] @ side @ self._down[: self._pending]

    def transposed_solve(self, sides: Floats) -> Floats:
        self._flush()
        return self._cells @ sides

    def squared_row_lengths(self) -> Floats:
        self._flush()
        return np.einsum("ij,ij->j", self._cells, self._cells)

    def pivot(self, place: int, row: Floats, column: Floats) -> None:
        """`row` is that of `place`, and `column` the solve of the column that takes it."""
        self._across[self._pending], self._down[self._pending] = row, column / column[place]
        self._down[self._pending, place] -= 1 / column[place]
        self._pending += 1
        if self._pending == BATCH:
            self._flush()

    def _flush(self) -> None:
        if count := self._pending:
            down, across = self._down[:count].T, self._across[:count].T
            dgemm(-1, down, across, 1, self._cells.T, trans_b=True, overwrite_c=True)
        self._pending = 0

    def add_rows(self, entries: Floats, rows: Ints, places: Ints) -> None:
        """New rows, given over the basic columns, whose slacks become basic.

        They replace `rows`, whose slacks are at `places`, and beyond those the basis grows.
        """
        size, extra = len(self._cells), len(entries) - len(rows)
        added = -self.transposed_solve(entries.T)
        if extra:
            self._keep(np.pad(self._cells, (0, extra)))
        rows, places = (np.append(each, np.arange(size, size + extra)) for each in (rows, places))
        self._cells[:size, places] = added
        self._cells[rows] = 0
        self._cells[rows, places] = 1
