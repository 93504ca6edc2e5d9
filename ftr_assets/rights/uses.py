"""A right is a vector of uses over constraints. This holds those vectors without writing them out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, chunks, ranges
from ftr_assets.grid.network import Network, positions
from ftr_assets.grid.states import GridState
from ftr_assets.rights.book import legs_of
from ftr_assets.rights.kinds import kind_is


@dataclass(frozen=True, eq=False)
class Choices:
    """Distinct sets of alternative paths. An option is a set of one, with a floor at zero."""

    paths: sp.csr_array  # alternatives x nodes: 1 at the source, -1 at the sink
    counts: Ints  # alternatives in each set
    floored: Bools

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def starts(self) -> Ints:
        return np.cumsum(self.counts) - self.counts

    def take(self, which: Ints) -> "Choices":
        rows = ranges(self.starts[which], self.counts[which])
        return Choices(self.paths[rows], self.counts[which], self.floored[which])

    def uses(self, state: GridState, constraints: Ints) -> Iterator[tuple[slice, Floats]]:
        """Constraints x sets, in parts. Takes a solve for each path or each constraint, the fewer."""
        if not len(self) or not len(constraints):
            return
        topology, weights = state.topology, state.contingencies.weights(constraints)
        paths = self.paths @ state.network.node_weights
        if paths.shape[0] < len(constraints):
            use = np.empty((len(constraints), paths.shape[0]))
            for part in chunks(paths.shape[0], topology.element_count):
                use[:, part] = weights @ topology.flows(paths[part].T.toarray())
            yield slice(0, len(constraints)), self.best(np.where(np.abs(use) < 1e-13, 0, use))
            return
        for part in chunks(len(constraints), max(paths.shape)):
            yield part, self.best((paths @ topology.factors(weights[part])[0].T).T)

    def best(self, by_path: Floats) -> Floats:
        """Anything x sets from anything x alternatives: the largest in each set, floored where due."""
        if by_path.shape[1] > len(self):
            by_path = np.maximum.reduceat(by_path, self.starts, axis=1)
        return np.maximum(by_path, np.where(self.floored, 0, -np.inf))


@dataclass(frozen=True, eq=False)
class Uses:
    """Per MW of each right in a list. A right has entries in exactly one of the three matrices."""

    injection: sp.csr_array  # nodes x rights, for those that act as fixed injections
    choices: Choices
    chooses: sp.csr_array  # choices x rights, for options and contingent rights
    flowgates: Ints  # the constraints that flowgate rights name, sorted
    flowgate_weights: sp.csr_array  # flowgates x rights

    @classmethod
    def of(cls, rights: pl.DataFrame, network: Network) -> "Uses":
        legs = legs_of(rights).filter(kind_is(lambda kind: kind.leg == "constraint"))
        flowgates, row = np.unique(network.find(legs), return_inverse=True)
        weights = sp.csr_array(
            (legs["weight"].to_numpy(), (row, legs["right"].to_numpy())),
            shape=(len(flowgates), rights.height),
        )
        return cls(*path_uses(rights, network.nodes), flowgates, weights)

    def on_flowgates(self, constraints: Ints) -> sp.csr_array:
        """Constraints x rights: the use by flowgate rights."""
        row = np.flatnonzero(np.isin(constraints, self.flowgates))
        pick = sp.csr_array(
            (np.ones(len(row)), (row, np.searchsorted(self.flowgates, constraints[row]))),
            shape=(len(constraints), len(self.flowgates)),
        )
        return pick @ self.flowgate_weights

    def on_choices(self, node_factors: Floats) -> Floats:
        """Constraints x choices, from the constraints' shift factors at the nodes."""
        return self.choices.best(node_factors @ self.choices.paths.T)

    def on(self, constraints: Ints, node_factors: Floats) -> Floats:
        """Constraints x rights, written out. For a few rights or a few constraints."""
        by_paths = node_factors @ self.injection + self.on_choices(node_factors) @ self.chooses
        return by_paths + self.on_flowgates(constraints).toarray()


def path_uses(rights: pl.DataFrame, nodes: tuple[str, ...]) -> tuple[sp.csr_array, Choices, sp.csr_array]:
    """The parts of `Uses` that need no grid: `injection`, `choices` and `chooses`."""
    legs = legs_of(rights).filter(kind_is(lambda kind: kind.leg != "constraint"))
    legs = legs.with_columns(source=positions(legs["source"], nodes), sink=positions(legs["sink"], nodes))
    is_linear = kind_is(lambda kind: kind.linear)
    linear = legs.filter(is_linear)
    injection = _transfers(linear["right"].to_numpy(), linear, (rights.height, len(nodes))).T.tocsr()

    # Rights over the same paths share one column, which is most of them in a real auction.
    chosen = (
        legs.filter(~is_linear)
        .group_by("right")
        .agg(
            floored=kind_is(lambda kind: kind.floored).first(),
            paths=(pl.col("source") * len(nodes) + pl.col("sink")).unique().sort(),
        )
    )
    sets = chosen.select("floored", "paths").unique().sort("floored", "paths").with_row_index("choice")
    chosen = chosen.join(sets, on=["floored", "paths"])
    paths = sets.explode("paths").select(
        source=pl.col("paths") // len(nodes), sink=pl.col("paths") % len(nodes)
    )
    choices = Choices(
        _transfers(np.arange(paths.height), paths, (paths.height, len(nodes))),
        sets["paths"].list.len().cast(pl.Int64).to_numpy(),
        sets["floored"].to_numpy(),
    )
    chooses = sp.csr_array(
        (np.ones(chosen.height), (chosen["choice"].to_numpy(), chosen["right"].to_numpy())),
        shape=(sets.height, rights.height),
    )
    return injection, choices, chooses


def _transfers(rows: Ints, ends: pl.DataFrame, shape: tuple[int, int]) -> sp.csr_array:
    node = np.concatenate([ends["source"].to_numpy(), ends["sink"].to_numpy()])
    named = node >= 0
    return sp.csr_array(
        (np.repeat([1.0, -1.0], len(rows))[named], (np.tile(rows, 2)[named], node[named])), shape=shape
    )
