"""The rights' use of the binding constraints hour by hour, without an array of rights x hours.

This is not the use that the feasibility test counts: an option is an obligation in the hours when it
pays, and nothing in the others. So shadow prices x this use is exactly what the rights are owed.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.grid.network import Network
from ftr_assets.rights.kinds import kind_is
from ftr_assets.rights.uses import Uses
from ftr_assets.settlement.targets import NodePrices

# Stored prices have nine decimals, so a smaller difference than this is rounding.
_PAYS = 5e-9
_EXERCISED = kind_is(lambda kind: kind.floored and kind.paid_on == "congestion")


@dataclass(frozen=True, eq=False)
class Cells:
    """Pairs of an hour and a constraint. A constraint has a *column* for each state of the grid."""

    hour: Ints  # by cell
    column: Ints  # by cell
    constraints: Ints  # by column
    factors: Floats  # columns x nodes

    def take(self, which: Ints) -> "Cells":
        kept, column = np.unique(self.column[which], return_inverse=True)
        return Cells(self.hour[which], column, self.constraints[kept], self.factors[kept])


class Usage:
    def __init__(
        self, rights: pl.DataFrame, network: Network, prices: NodePrices, classes: dict[str, Bools]
    ) -> None:
        self._count = rights.height
        groups = rights.with_row_index("position").sort("tou").partition_by("tou", as_dict=True)
        self._classes = [
            _InClass(group, network, prices.congestion, classes[str(tou)]) for (tou,), group in groups.items()
        ]
        self.injection_mw: Floats = np.zeros(prices.congestion.shape)
        for each in self._classes:
            self.injection_mw[each.in_force] += each.injection_mw()

    def on(self, cells: Cells) -> Floats:
        """The total use in each cell, in MW."""
        use_mw = np.zeros(len(cells.hour))
        for part in chunks(len(use_mw), self.injection_mw.shape[1]):
            injection_mw, factors = self.injection_mw[cells.hour[part]], cells.factors[cells.column[part]]
            use_mw[part] = np.einsum("ij,ij->i", injection_mw, factors)
        for each in self._classes:
            by_column = (
                each.contingent_mw(cells.factors) + each.uses.on_flowgates(cells.constraints) @ each.mw
            )
            use_mw += by_column[cells.column] * each.in_force[cells.hour]
        return use_mw

    def worth(self, cells: Cells, price: Floats) -> Floats:
        """For each right, the sum over the cells of `price` x its use."""
        shape = len(self.injection_mw), len(cells.constraints)
        by_hour, worth = sp.csr_array((price, (cells.hour, cells.column)), shape=shape), np.zeros(self._count)
        for each in self._classes:
            others, options = each.worth(by_hour[np.flatnonzero(each.in_force)], cells)
            worth[each.position], worth[each.option_position] = others, options
        return worth

    def across(self, hours: Ints, gap: Floats) -> Floats:
        """What the rights are owed in each of `hours` on `gap`, a price by node for injecting there."""
        owed = (self.injection_mw[hours] * gap).sum(axis=1)
        return sum((each.contingent_mw(gap) * each.in_force[hours] for each in self._classes), owed)


class _InClass:
    """The rights of one time-of-use class."""

    def __init__(self, rights: pl.DataFrame, network: Network, congestion: Floats, in_force: Bools) -> None:
        self.in_force = in_force
        others, options = rights.filter(~_EXERCISED), rights.filter(_EXERCISED)
        self.position, self.option_position = others["position"].to_numpy(), options["position"].to_numpy()
        self.uses, self.mw = Uses.of(others, network), others["mw"].to_numpy()
        self._options, self._option_mw = Uses.of(options, network), options["mw"].to_numpy()
        paths, by_node = self._options.choices.paths, np.ascontiguousarray(congestion[in_force].T)
        self._pays = np.empty((paths.shape[0], by_node.shape[1]), dtype=bool)  # distinct paths x hours
        for part in chunks(*self._pays.shape):
            self._pays[part] = paths[part] @ by_node < -_PAYS

    def injection_mw(self) -> Floats:
        """The class's hours x nodes: what obligations, energy rights and paying options inject."""
        paths = sp.diags_array(self._options.chooses @ self._option_mw) @ self._options.choices.paths
        total = np.repeat((self.uses.injection @ self.mw)[:, None], self._pays.shape[1], axis=1)
        for part in chunks(*self._pays.shape):
            total += paths[part].T @ self._pays[part].astype(float)
        return total.T

    def contingent_mw(self, factors: Floats) -> Floats:
        """The use by contingent rights of each row of shift factors."""
        use_mw, choice_mw = np.zeros(len(factors)), self.uses.chooses @ self.mw
        if len(choice_mw):
            for part in chunks(len(factors), self.uses.choices.paths.shape[0]):
                use_mw[part] = self.uses.on_choices(factors[part]) @ choice_mw
        return use_mw

    def worth(self, price: sp.csr_array, cells: Cells) -> tuple[Floats, Floats]:
        """Of the other rights, and of the options. `price` is the class's hours x columns."""
        total, uses = price.sum(axis=0), self.uses
        by_choice = np.zeros(len(uses.choices))
        if len(by_choice):
            for part in chunks(len(total), uses.choices.paths.shape[0]):
                by_choice += total[part] @ uses.on_choices(cells.factors[part])
        per_mw = total @ cells.factors @ uses.injection + by_choice @ uses.chooses
        per_mw += total @ uses.on_flowgates(cells.constraints)

        hours, paths = np.flatnonzero(np.diff(price.indptr)), self._options.choices.paths
        by_node, by_path = np.ascontiguousarray((price[hours] @ cells.factors).T), np.zeros(paths.shape[0])
        for part in chunks(len(by_path), len(hours)):
            by_path[part] = np.einsum("ij,ij->i", paths[part] @ by_node, self._pays[part][:, hours])
        return per_mw * self.mw, by_path @ self._options.chooses * self._option_mw
