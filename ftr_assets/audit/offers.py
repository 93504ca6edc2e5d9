"""Whether each resource and load did what its own offer or bid calls for at the stored price."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.audit.compare import TOLERANCE
from ftr_assets.clearing.stack import MVAR_PER_MW, Stack

# In MW and in price. The AC solver bounds only the product of a block's errors in the two.
_INTERIOR_DOUBT = 1e-3


@dataclass(frozen=True, eq=False)
class Units:
    """The resources, or the loads at each of their buses, with the ranges of their blocks by hour."""

    keys: pl.DataFrame
    adding: sp.csr_array  # blocks x units
    blocks: pl.DataFrame
    bus: Ints  # by block
    low: Floats  # hours x blocks, as injections
    high: Floats

    @classmethod
    def of(cls, stack: Stack, low: Floats, high: Floats, label: str) -> "Units":
        which = np.flatnonzero(stack.is_load == (label == "load"))
        blocks = stack.blocks[which].rename({"name": label})
        keys = blocks.select(label, "bus", "participant").unique(maintain_order=True)
        unit = blocks.join(keys.with_row_index(), on=keys.columns, nulls_equal=True, maintain_order="left")[
            "index"
        ]
        adding = sp.csr_array(
            (np.ones(len(which)), (np.arange(len(which)), unit.to_numpy())), shape=(len(which), keys.height)
        )
        return cls(keys, adding, blocks, stack.bus[which], low[:, which], high[:, which])

    def called_for(
        self, lmp: Floats, cut_off: Bools, dead: Bools, per_mvar: Floats | None
    ) -> tuple[Floats, Floats]:
        """Hours x units: the least and the most injection that is best at the price, by hour and bus.

        Where a bus is `cut_off` a minimum output may have tripped. A `dead` one has no price of its own.
        On the AC model a load is also weighed with the reactive power that it draws, at `per_mvar`,
        though a fixed one may be served whatever that costs.
        """
        price, dead = lmp[:, self.bus], dead[:, self.bus]
        lowest, doubt = price, 0.0
        if per_mvar is not None:
            price = price + per_mvar[:, self.bus] * self.blocks.select(MVAR_PER_MW).to_series().to_numpy()
            lowest = np.where(self.blocks["is_fixed"], np.minimum(lowest, price), price)
            doubt = _INTERIOR_DOUBT
        margin = doubt + TOLERANCE * (1 + np.abs(price) / 1000)
        least = np.where(dead, self.low, self._best(lowest - margin))
        least = np.where(cut_off[:, self.bus] & (least <= self.low), np.minimum(least, 0), least)
        most = np.where(dead, self.high, self._best(price + margin))
        return least @ self.adding - doubt, most @ self.adding + doubt

    def cost(self, lmp: Floats, mw: Floats) -> Floats:
        """The offer cost by hour: what the output earns, less the most profit that its blocks can make."""
        price, slope = self.blocks["price"].to_numpy(), self.blocks["slope"].to_numpy()
        at_block = lmp[:, self.bus]
        best = self._best(at_block)
        profit = ((at_block - price - slope * best / 2) * best).sum(axis=1)
        at_unit = at_block @ self.adding / self.adding.sum(axis=0)
        return (at_unit * mw).sum(axis=1) - profit + float(self.blocks["fixed_cost"].sum())

    def unserved_mw(self, mw: Floats) -> Floats:
        """By hour. A load gives up what it bid a price for before any of its fixed demand."""
        return (mw - (self.low * self.blocks["is_fixed"].to_numpy()) @ self.adding).clip(0).sum(axis=1)

    def _best(self, lmp: Floats) -> Floats:
        gain, slope = lmp - self.blocks["price"].to_numpy(), self.blocks["slope"].to_numpy()
        unbounded = np.divide(gain, slope, out=np.where(gain > 0, np.inf, -np.inf), where=slope > 0)
        return unbounded.clip(self.low, self.high)
