"""Line outage distribution factors (LODFs), without ever holding all of them."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, chunks, on_all_cores, ranges
from ftr_assets.grid import graph
from ftr_assets.grid.network import EMERGENCY, INTACT
from ftr_assets.grid.topology import Topology
from ftr_assets.tolerances import ZERO_FACTOR

# A factor is kept if the lost branch, at its rating, would move this share of the element's rating.
_KEPT_SHARE = 0.03
_CACHED_FACTORS = 2**23


class Contingencies:
    """The contingencies that apply on one topology.

    Losing the branches K is the same as phase shifts on K that bring their flows to zero. With S the
    response of flows to shifts, the flows afterwards are f + L f[K], where L = -S[:, K] inv(S[K, K]).
    That also holds for branches of no reactance. There is a *column* of L for each branch of each
    contingency. Large factors are kept, small ones are bounded, and any row is one solve away.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        network = topology.network
        lost = sp.csr_array(network.contingency_branches @ sp.diags_array(topology.in_service * 1.0))
        lost.eliminate_zeros()
        self.splitting = _splitting(topology, lost)
        self.sizes = np.where(self.splitting, 0, np.diff(lost.indptr)).astype(np.int64)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.branch = lost.indices[ranges(lost.indptr[:-1], self.sizes)].astype(np.int64)
        self.applied = np.flatnonzero(self.sizes)
        self.contingency = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self._rows: dict[int, Floats] = {}
        self._last_weights: tuple[Ints, sp.csr_array] | None = None

        rating = network.limits_mw[EMERGENCY, : network.first_link].min(axis=1)
        rated = rating[np.isfinite(rating) & (rating > 0)]
        self._dropped_mw = _KEPT_SHARE * rating
        self._scale_mw = np.where(np.isfinite(rating) & (rating > 0), rating, rated.max(initial=1))[
            self.branch
        ]
        self._inverse, self._kept = self._factorise()

    def _factorise(self) -> tuple[sp.csr_array, sp.csr_array]:
        monitored = self.topology.network.first_link

        def some(part: slice) -> tuple[sp.csr_array, sp.csc_array]:
            starts, sizes = self.starts[self.applied[part]], self.sizes[self.applied[part]]
            columns = ranges(starts, sizes)
            branches = self.branch[columns]
            response = self.topology.shift_columns(branches)[:monitored]
            inverse = _invert_blocks(response[branches], starts - starts[0], sizes)
            factors = response * inverse.diagonal() if sizes.max() == 1 else response @ inverse
            large = np.flatnonzero(np.abs(factors) * self._scale_mw[columns] > self._dropped_mw[:, None])
            cells = np.divmod(large, len(columns))
            return inverse, sp.csc_array((factors[cells], cells), shape=factors.shape)

        if not len(self.applied):
            return sp.csr_array((0, 0)), sp.csr_array((monitored, 0))
        width = self.topology.element_count * int(self.sizes.max())
        inverses, kept = zip(*on_all_cores(some, chunks(len(self.applied), width)), strict=True)
        return sp.block_diag(inverses, format="csr"), sp.hstack(kept, format="csc").tocsr()

    def rows(self, elements: Ints) -> Floats:
        """`elements` x columns of L."""
        if (len(self._rows) + len(elements)) * len(self.branch) > _CACHED_FACTORS:
            self._rows = {}
        known = self._rows  # another thread may start a new cache meanwhile
        missing = np.array([element for element in elements.tolist() if element not in known])
        if len(missing):
            factors = np.ascontiguousarray(self.topology.shift_rows(missing)[:, self.branch] @ self._inverse)
            factors[np.abs(factors) < ZERO_FACTOR] = 0
            known.update(zip(missing.tolist(), factors, strict=True))
        return np.array([known[element] for element in elements.tolist()])

    def weights(self, constraints: Ints) -> sp.csr_array:
        """Constraints x elements: the flow on each constraint as a sum of flows before its contingency."""
        # Several loadings in a row are evaluated on the same constraints.
        last = self._last_weights
        if last is None or not np.array_equal(last[0], constraints):
            self._last_weights = last = constraints.copy(), self._weights(constraints)
        return last[1]

    def _weights(self, constraints: Ints) -> sp.csr_array:
        element, direction, contingency = self.topology.network.decode(constraints)
        sizes = np.append(self.sizes, 0)[contingency]
        columns = ranges(np.append(self.starts, 0)[contingency], sizes)
        row = np.repeat(np.arange(len(constraints)), sizes)
        factors = self._kept[element[row], columns] if len(row) else np.zeros(0)
        small = np.flatnonzero(factors == 0)
        elements, position = np.unique(element[row[small]], return_inverse=True)
        for part in chunks(len(elements), self.topology.element_count):
            here = (position >= part.start) & (position < part.stop)
            factors[small[here]] = self.rows(elements[part])[
                position[here] - part.start, columns[small[here]]
            ]
        sign = 1.0 - 2 * direction
        return sp.csr_array(
            (
                np.concatenate([sign, sign[row] * factors]),
                (
                    np.concatenate([np.arange(len(sign)), row]),
                    np.concatenate([element, self.branch[columns]]),
                ),
            ),
            shape=(len(constraints), self.topology.element_count),
        )

    def exists(self, constraints: Ints) -> Bools:
        """False where the contingency does not apply here, or takes out the element itself."""
        element, _, contingency = self.topology.network.decode(constraints)
        count = self.topology.element_count
        pair = contingency * count + element
        itself = self._lost_pairs[np.searchsorted(self._lost_pairs, pair)] == pair
        return (contingency == INTACT) | ((np.append(self.sizes, 0)[contingency] > 0) & ~itself)

    @cached_property
    def _lost_pairs(self) -> Ints:
        """Each contingency with each of its branches as one number, sorted, and one beyond them all."""
        count = self.topology.element_count
        return np.append(np.sort(self.contingency * count + self.branch), len(self.sizes) * count)

    def dropped_mw(self, reach_mw: Floats) -> Floats:
        """By branch and interface, a bound on the flow that any contingency adds through factors not kept."""
        lost = reach_mw[self.branch].max(axis=1).clip(0) / self._scale_mw
        loading = np.add.reduceat(lost, self.starts[self.applied]).max()
        return np.where(np.isfinite(self._dropped_mw), self._dropped_mw, 0) * loading

    def kept_mw(self, reach_mw: Floats, direction: int) -> tuple[Ints, Ints, Floats]:
        """Elements, contingencies, and a bound on the flow that each adds through the factors kept."""
        element, contingency, starts = self._pairs
        kept = self._kept
        added = np.abs(kept.data) * reach_mw.ravel()[self._lost_flowgate ^ direction]
        return element, contingency, np.add.reduceat(added, starts) if len(starts) < len(added) else added

    @cached_property
    def _lost_flowgate(self) -> Ints:
        """For each kept factor, the direction of the lost branch that adds to the forward flow."""
        return 2 * self.branch[self._kept.indices] + (self._kept.data < 0)

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Ints]:
        element = np.repeat(np.arange(self._kept.shape[0]), np.diff(self._kept.indptr))
        contingency = self.contingency[self._kept.indices]
        starts = np.flatnonzero(np.diff(element * len(self.sizes) + contingency, prepend=-1))
        return element[starts], contingency[starts], starts


def _splitting(topology: Topology, lost: sp.csr_array) -> Bools:
    """Which contingencies would split an island. From the graph: their factors are 0/0."""
    network, live = topology.network, topology.in_service
    if lost.nnz == 0:
        return np.zeros(lost.shape[0], dtype=bool)
    radial = np.zeros(len(live))
    radial[live] = graph.bridges(len(network.buses), network.branch_ends[live])
    splitting = lost @ radial > 0
    for contingency in np.flatnonzero(~splitting & (np.diff(lost.indptr) > 1)):
        left = live.copy()
        left[lost.indices[lost.indptr[contingency] : lost.indptr[contingency + 1]]] = False
        island = graph.islands(len(network.buses), network.branch_ends[left])
        splitting[contingency] = island.max() > topology.island.max()
    return splitting


def _invert_blocks(response: Floats, starts: Ints, sizes: Ints) -> sp.csr_array:
    """The block diagonal matrix of -inv(S[K, K]), a block for each contingency."""
    rows, columns, values = [], [], []
    for size in np.unique(sizes):
        members = starts[sizes == size, None] + np.arange(size)
        row, column = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        rows.append(row.ravel())
        columns.append(column.ravel())
        values.append(-np.linalg.inv(response[row, column]).ravel())
    return sp.csr_array(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=response.shape
    )
