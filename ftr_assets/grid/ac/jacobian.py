"""The power flow's Jacobians of many cases at once, as the blocks of one sparse matrix."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.grid.ac.admittance import Complexes


class Pattern:
    """The cells of the bus admittance matrix. All contingencies share them, and one order of elimination.

    The unknowns of a bus are its angle and the logarithm of its voltage; its equations are P and Q.
    """

    def __init__(self, buses: int, ends: Ints) -> None:
        own = np.arange(buses)
        row = np.concatenate([np.repeat(ends, 2, axis=1).ravel(), own])
        column = np.concatenate([np.tile(ends, 2).ravel(), own])
        cells, cell = np.unique(row * buses + column, return_inverse=True)
        self.row, self.column = np.divmod(cells, buses)
        self.port_cells, self.diagonal = cell[:-buses], cell[-buses:]
        self._row_starts = np.searchsorted(self.row, own)

        dominant = np.where(self.row == self.column, len(cells), 1.0)
        graph = sp.csc_array((dominant, (self.row, self.column)), shape=(buses, buses))
        self._place = splu(graph, permc_spec="MMD_AT_PLUS_A").perm_c.astype(np.int64)
        self._bus_at = np.argsort(self._place)
        rows, columns = (
            (2 * self._place[index, None] + part).ravel()
            for index, part in ((self.row, [0, 0, 1, 1]), (self.column, [0, 1, 0, 1]))
        )
        self._order = np.lexsort((rows, columns))
        self._indices = rows[self._order]
        self._starts = np.searchsorted(columns[self._order], np.arange(2 * buses))

    def powers(self, admittance: Complexes, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """Cases x cells: V_i conj(Y_ik V_k). And their sums, the power into the grid at each bus."""
        terms = voltage[:, self.row] * (admittance * voltage[:, self.column]).conj()
        return terms, np.add.reduceat(terms, self._row_starts, axis=1)

    def factorise(self, terms: Complexes, power: Complexes, fixed: Bools) -> Callable[..., Floats]:
        """A solver for cases x buses x 2. Where `fixed`, an equation just pins its own unknown.

        Raises RuntimeError if any case is singular.
        """
        cases, size = len(terms), len(self._starts)
        values = np.stack([terms.imag, terms.real, -terms.real, terms.imag], axis=2)
        values[:, self.diagonal] += np.stack([-power.imag, power.real, power.real, power.imag], axis=2)
        values *= ~np.repeat(fixed, 2, axis=2)[:, self.row]
        values[:, self.diagonal, ::3] += fixed
        block = np.arange(cases)[:, None]
        matrix = sp.csc_array(
            (
                values.reshape(cases, -1)[:, self._order].ravel(),
                (self._indices + size * block).ravel().astype(np.int32),
                np.append(self._starts + len(self._order) * block, values.size).astype(np.int32),
            ),
            shape=(cases * size, cases * size),
        )
        matrix.eliminate_zeros()
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=1e-3, relax=1, panel_size=1)

        def solve(sides: Floats, transposed: bool = False) -> Floats:
            found = factors.solve(sides[:, self._bus_at].ravel(), "T" if transposed else "N")
            return np.asarray(found.reshape(sides.shape)[:, self._place])

        return solve
