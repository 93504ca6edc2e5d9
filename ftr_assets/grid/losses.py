"""The DC power flow in which each branch loses r x flow^2, half at each end."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ftr_assets.arrays import Floats, Ints
from ftr_assets.errors import SolveError
from ftr_assets.grid import graph
from ftr_assets.grid.network import BASE_MVA
from ftr_assets.grid.topology import Topology

_WORTH_REFACTORING = 3  # once this many times the cases in use are carried along
_MOST_SUBSTITUTIONS = 500


def fixed_point(step: Callable[[Floats], Floats], start: Floats, failure: str) -> Floats:
    """Losses change the flows that cause them, but ever less while no branch loses all that it carries."""
    last, last_change = start, np.inf
    for _ in range(_MOST_SUBSTITUTIONS):
        found = step(last)
        change, size = np.abs(found - last).max(initial=0), np.abs(found).max(initial=1)
        if change <= 1e-14 * size or last_change <= change <= 1e-10 * size:
            return found
        if not size < 1e30:
            break
        last, last_change = found, change
    raise SolveError(failure)


class Losses:
    """Losses as withdrawals in the equations of a `Topology`. Cases run along the first axis."""

    def __init__(self, topology: Topology) -> None:
        network = topology.network
        self.topology, self.branches = topology, len(network.branches)
        self.per_mw2: Floats = network.resistance_pu * topology.in_service / BASE_MVA
        self.halves = abs(graph.incidence(len(network.buses), network.branch_ends)) / 2  # branches x buses

    def lost_mw(self, flow_mw: Floats) -> Floats:
        """By bus, from the flows of the elements."""
        return (self.per_mw2 * flow_mw[..., : self.branches] ** 2) @ self.halves

    @cached_property
    def jacobian(self) -> tuple[sp.csc_array, sp.csr_array, Ints]:
        """The equations in an order that keeps their factors sparse, and that order.

        In between, branches x stored entries: what a branch's marginal loss adds to each.
        """
        equations, meter = self.topology.equations.tocoo(), self.topology.meter[: self.branches].tocoo()
        size = equations.shape[0]
        rows = np.concatenate([equations.row, *self.topology.network.branch_ends[meter.row].T])
        columns = np.concatenate([equations.col, meter.col, meter.col])
        pattern = sp.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        dominant = (pattern + sp.eye_array(size) * (1 + len(rows))).tocsc()
        place = splu(dominant, permc_spec="MMD_AT_PLUS_A").perm_c.astype(np.int64)
        cells, entry = np.unique(place[columns] * size + place[rows], return_inverse=True)
        lossless = np.bincount(entry[: equations.nnz], equations.data, len(cells))
        starts = np.searchsorted(cells, np.arange(size + 1) * size)
        by_branch = sp.csr_array(
            (np.tile(meter.data / 2, 2), (np.tile(meter.row, 2), entry[equations.nnz :])),
            shape=(self.branches, len(cells)),
        )
        return (
            sp.csc_array((lossless, cells % size, starts), shape=(size, size)),
            by_branch,
            np.argsort(place),
        )


class Tangents:
    """The equations of many cases, each linearised at its own flows, and factorised as one matrix.

    Vectors are anything x cases x states, with the states in the order of `Losses.jacobian`.
    """

    def __init__(self, losses: Losses, marginal: Floats) -> None:
        """`marginal` is cases x branches: the MW lost of one more MW of flow."""
        self._losses, self._marginal = losses, marginal
        self._cases = np.arange(len(marginal))
        lossless, by_branch, _ = losses.jacobian
        size, entries, case = lossless.shape[0], lossless.nnz, self._cases[:, None]
        matrix = sp.csc_array(
            (
                (lossless.data + marginal @ by_branch).ravel(),
                (lossless.indices + size * case).ravel(),
                np.append(lossless.indptr[:-1] + entries * case, entries * len(case)),
            ),
            shape=(size * len(case),) * 2,
        )
        try:
            self._lu: SuperLU = splu(
                matrix, permc_spec="NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1
            )
        except RuntimeError as error:
            worst = int(np.abs(marginal).max(axis=1).argmax())
            raise SolveError(
                "the grid has no power flow: a branch loses all that it carries", worst
            ) from error

    def take(self, which: Ints) -> "Tangents":
        if len(which) * _WORTH_REFACTORING <= len(self._marginal):
            return Tangents(self._losses, self._marginal[self._cases[which]])
        some = copy(self)
        some._cases = self._cases[which]
        return some

    def solve(self, sides: Floats, transposed: bool = False) -> Floats:
        is_part = len(self._cases) < len(self._marginal)
        whole = sides
        if is_part:
            whole = np.zeros((*sides.shape[:-2], len(self._marginal), sides.shape[-1]))
            whole[..., self._cases, :] = sides
        flat = whole.reshape(-1, self._lu.shape[0]).T
        found = self._lu.solve(flat, "T" if transposed else "N").T.reshape(whole.shape)
        return found[..., self._cases, :] if is_part else found
