"""States of the grid: which branches are out or re-rated in an hour, and the limits that follow."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints, Times
from ftr_assets.grid.contingencies import Contingencies
from ftr_assets.grid.network import INTACT, Network, positions
from ftr_assets.grid.topology import Topology

HOUR = np.timedelta64(1, "h")

# (branch, share of its ratings left) for each branch that is not at 1; 0 is out.
Ratings = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class GridState:
    """One topology with its limits: all that is needed to state a constraint."""

    ratings: Ratings
    contingencies: Contingencies
    limits_mw: Floats  # (normal, emergency) x the topology's elements x (forward, reverse)
    has_losses: bool = field(default=False, kw_only=True)  # energy rights must cover theirs

    @classmethod
    def of(cls, network: Network, ratings: Ratings = ()) -> "GridState":
        contingencies = _factorised(network, tuple(branch for branch, share in ratings if share == 0))
        limits = np.zeros((2, contingencies.topology.element_count, 2))
        limits[:, : len(network.elements)] = network.limits_mw
        for branch, share in ratings:
            limits[:, branch] = limits[:, branch] * share if share else np.inf
        return cls(ratings, contingencies, limits)

    @property
    def topology(self) -> Topology:
        return self.contingencies.topology

    @property
    def network(self) -> Network:
        return self.topology.network

    @property
    def name(self) -> str | None:
        """Such as `A1 out, B2 at 60%`; None for the grid as built."""
        names = self.network.branches
        changes = [
            f"{names[b]} at {100 * share:.10g}%" if share else f"{names[b]} out" for b, share in self.ratings
        ]
        return ", ".join(changes) or None

    def released(self, share: float) -> "GridState":
        """This state with only the part of each limit that rights may use."""
        scale = np.ones(self.topology.element_count)
        scale[: len(self.network.elements)] = share * self.network.reactive_factor
        limits = self.limits_mw.copy()
        np.multiply(limits, scale[:, None], out=limits, where=np.isfinite(limits))
        return replace(self, limits_mw=limits)

    def limit_mw(self, constraints: Ints) -> Floats:
        """The limit of each constraint; inf for one that does not exist in this state."""
        element, direction, contingency = self.network.decode(constraints)
        limits = self.limits_mw[(contingency != INTACT).astype(int), element, direction]
        return np.where(self.contingencies.exists(constraints), limits, np.inf)

    def factors(self, constraints: Ints) -> tuple[Floats, Floats]:
        """Shift factors H: constraints x buses, and constraints x links."""
        return self.topology.factors(self.contingencies.weights(constraints))


@lru_cache(maxsize=8)
def _factorised(network: Network, out: tuple[int, ...]) -> Contingencies:
    return Contingencies(Topology(network, out))


def ratings_by_hour(network: Network, outages: pl.DataFrame, hours: Times) -> dict[Ratings, Ints]:
    """The positions in `hours` at which each state holds.

    An outage counts in every hour that it touches. Where several overlap on a branch, the lowest
    rating holds.
    """
    if outages.is_empty():
        return {(): np.arange(len(hours))}
    branches, column = np.unique(positions(outages["branch"], network.branches), return_inverse=True)
    first = np.searchsorted(hours + HOUR, outages["start"].to_numpy(), side="right")
    last = np.searchsorted(hours, outages["end"].to_numpy(), side="left")
    shares = np.full((len(hours), len(branches)), np.inf)
    for start, stop, branch, share in zip(first, last, column, outages["factor"], strict=True):
        shares[start:stop, branch] = np.minimum(shares[start:stop, branch], share)
    distinct, which = np.unique(np.where(np.isinf(shares), 1, shares), axis=0, return_inverse=True)
    states = {
        tuple((int(branches[at]), float(row[at])) for at in np.flatnonzero(row != 1)): np.flatnonzero(
            which == state
        )
        for state, row in enumerate(distinct)
    }
    return dict(sorted(states.items()))


def planned(outages: pl.DataFrame, shortest_hours: float = 0) -> pl.DataFrame:
    """The outages that allocations and auctions see. A raised rating is never sold."""
    hours = (pl.col("end") - pl.col("start")).dt.total_seconds() / 3600
    return outages.filter(pl.col("planned"), pl.col("factor") < 1, hours >= shortest_hours)
