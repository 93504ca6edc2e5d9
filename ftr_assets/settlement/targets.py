"""What rights are owed before any shortfall. Nothing here is as large as rights x hours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, Times, chunks
from ftr_assets.grid.states import GridState
from ftr_assets.rights.kinds import KINDS
from ftr_assets.rights.uses import Uses, path_uses


@dataclass(frozen=True, eq=False)
class NodePrices:
    """Hours x nodes."""

    hours: Times
    nodes: tuple[str, ...]
    congestion: Floats
    lmp: Floats


@dataclass(frozen=True, eq=False)
class ShadowPrices:
    """The binding constraints of the hours in which the grid was in one state."""

    state: GridState
    hours: Ints  # positions among all the hours
    constraints: Ints
    price: sp.csr_array  # hours x constraints
    is_ac: bool = False

    @property
    def leaves_gap(self) -> bool:
        """Whether there may be congestion that the constraints and their DC factors do not explain."""
        return self.is_ac or self.state.topology.is_split

    def node_factors(self) -> Floats:
        """Constraints x nodes."""
        return self.state.factors(self.constraints)[0] @ self.state.network.node_weights.T


@dataclass(frozen=True)
class Targets:
    by_right: Floats
    by_hour: Floats


def shadow_prices(
    states: list[tuple[GridState, Ints]], hours: Times, binding: pl.DataFrame, is_ac: bool = False
) -> list[ShadowPrices]:
    """The table `binding_constraints` by state of the grid. A state comes with its places in `hours`."""
    hour = np.searchsorted(hours, binding["hour_start"].to_numpy())
    numbers, price = states[0][0].network.find(binding), binding["shadow_price"].to_numpy()
    found = []
    for state, members in states:
        here = np.isin(hour, members)
        constraints, column = np.unique(numbers[here], return_inverse=True)
        cells = price[here], (np.searchsorted(members, hour[here]), column)
        matrix = sp.csr_array(cells, shape=(len(members), len(constraints)))
        found.append(ShadowPrices(state, members, constraints, matrix, is_ac))
    return found


def targets(
    rights: pl.DataFrame,
    prices: NodePrices,
    classes: dict[str, Bools],
    shadow: list[ShadowPrices] | None = None,
) -> Targets:
    """The targets of `rights` over the hours of `prices`. `classes` marks the hours of each class.

    `shadow` is needed only for the kinds that are paid on shadow prices.
    """
    per_mw, by_hour = np.zeros(rights.height), np.zeros(len(prices.hours))
    mw, numbered = rights["mw"].to_numpy(), rights.with_row_index("position")
    for (tou,), in_class in numbered.sort("tou").partition_by("tou", as_dict=True).items():
        in_force, among_all = np.flatnonzero(classes[str(tou)]), in_class["position"].to_numpy()
        for own, hours, payoff, shares in payoffs(in_class, prices, shadow, in_force):
            per_mw[among_all[own]] += payoff.sum(axis=0) @ shares
            by_hour[hours] += payoff @ (shares @ mw[among_all[own]])
    return Targets(per_mw * mw, by_hour)


def payoffs(
    rights: pl.DataFrame, prices: NodePrices, shadow: list[ShadowPrices] | None, hours: Ints | None = None
) -> Iterator[tuple[Ints, Ints, Floats, sp.csr_array]]:
    """The parts of `_Payoffs` in `hours`, or else in all, each led by the positions of its rights."""
    hours = np.arange(len(prices.hours)) if hours is None else hours
    bases = rights["kind"].replace({name: kind.paid_on for name, kind in KINDS.items()})
    for basis in bases.unique().sort():
        own = bases == basis
        if basis != "shadow_prices":
            parts = _on_node_prices(rights.filter(own), prices.nodes, getattr(prices, basis), hours)
        elif shadow is None:
            raise ValueError("flowgate and contingent rights need shadow prices")
        else:
            parts = _on_shadow_prices(rights.filter(own), prices.congestion, shadow, hours)
        yield from ((np.flatnonzero(own), *part) for part in parts)


# Some hours; the payoff in each of some basic claims; and how many of each claim a MW of each right is.
_Payoffs = Iterator[tuple[Ints, Floats, sp.csr_array]]


def _on_node_prices(rights: pl.DataFrame, nodes: tuple[str, ...], price: Floats, hours: Ints) -> _Payoffs:
    injection, choices, chooses = path_uses(rights, nodes)
    price = price[hours]
    yield hours, -price, injection
    by_node = np.ascontiguousarray(price.T)
    for part in chunks(len(choices), len(hours)):
        some = choices.take(np.arange(part.start, part.stop))
        yield hours, some.best(-(some.paths @ by_node).T), chooses[part]


def _on_shadow_prices(
    rights: pl.DataFrame, congestion: Floats, shadow: list[ShadowPrices], hours: Ints
) -> _Payoffs:
    uses = Uses.of(rights, shadow[0].state.network)
    for each in shadow:
        inside = np.isin(each.hours, hours)
        here, price = each.hours[inside], each.price[inside]
        yield here, price.toarray(), uses.on_flowgates(each.constraints)
        if len(uses.choices):
            factors = each.node_factors()
            yield here, price @ uses.on_choices(factors), uses.chooses
            if each.leaves_gap:
                # What constraints do not explain, as between islands, is paid like one more of them.
                yield here, uses.on_choices(-congestion[here] - price @ factors), uses.chooses
