"""Offers and loads as one stack of blocks, each an injection with a range and a marginal price."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.grid.network import Network, positions

MVAR_PER_MW = pl.when(pl.col("mw") != 0).then(pl.col("mvar") / pl.col("mw")).fill_null(0).round(12)


@dataclass(frozen=True, eq=False)
class Stack:
    """A load is a negative injection, and a fixed load bids the price of unserved energy.

    Flat blocks with the same bus, price and power factor share a *column* of the model, and its MW pro rata.
    """

    blocks: pl.DataFrame  # the offers' steps, then the loads
    bus: Ints
    is_load: Bools
    is_fixed: Bools
    merge: sp.csr_array  # blocks x columns
    columns: pl.DataFrame  # bus, price, slope
    at_bus: sp.csr_array  # buses x columns: the injections of one MW
    is_transfer: Bools  # by column

    @classmethod
    def of(
        cls, network: Network, offers: pl.DataFrame, loads: pl.DataFrame, unserved_price: float
    ) -> "Stack":
        shared = ["bus", "mw", "price", "slope", "profile", "participant"]
        steps = offers.sort("resource", "price", "slope", "mw", "profile").select(
            *shared,
            "fixed_cost",
            name="resource",
            is_load=False,
            is_fixed=False,
            min_mw=pl.col("min_mw").drop_nulls().first().over("resource").fill_null(0),
        )
        reactive = ["mvar"] * ("mvar" in loads.columns)  # read only for the AC model
        demand = loads.sort("load", "bus", "price", "slope", "mw", "profile", *reactive).select(
            *shared,
            *reactive,
            fixed_cost=0.0,
            name="load",
            is_load=True,
            is_fixed=pl.col("price").is_null(),
            min_mw=0.0,
        )
        blocks = pl.concat([steps, demand], how="diagonal")
        blocks = blocks.with_columns(pl.col("price").fill_null(unserved_price))
        bus = positions(blocks["bus"], network.buses)
        apart = (pl.col("slope") > 0) | (pl.col("min_mw") != 0)
        keys = blocks.select(
            "price", "slope", "is_load", own=pl.when(apart).then(pl.row_index() + 1).otherwise(0)
        )
        keys = keys.with_columns(bus=bus)
        if reactive:
            keys = keys.with_columns(blocks.select(mvar_per_mw=MVAR_PER_MW))
        columns = keys.unique(maintain_order=True)
        column = keys.join(columns.with_row_index(), on=keys.columns, maintain_order="left")[
            "index"
        ].to_numpy()
        merge = sp.csr_array(
            (np.ones(len(bus)), (np.arange(len(bus)), column)), shape=(len(bus), columns.height)
        )
        at_bus = sp.eye_array(len(network.buses), format="csr")[:, columns["bus"].to_numpy()]
        is_load, is_fixed = blocks["is_load"].to_numpy(), blocks["is_fixed"].to_numpy()
        return cls(
            blocks, bus, is_load, is_fixed, merge, columns, at_bus, np.zeros(columns.height, dtype=bool)
        )

    @cached_property
    def is_offer(self) -> Bools:
        """By column."""
        return ~self.columns["is_load"].fill_null(True).to_numpy()

    @cached_property
    def mvar_per_mw(self) -> Floats:
        """By column, for the AC model."""
        return self.columns["mvar_per_mw"].fill_null(0).to_numpy()

    @cached_property
    def fixed_mvar(self) -> Floats:
        """By bus, the demand of loads that are only reactive."""
        mvar = self.blocks.select(pl.when(pl.col("mw") == 0).then("mvar").fill_null(0)).to_series()
        return np.bincount(self.bus, mvar, self.at_bus.shape[0]).astype(np.float64)

    def with_transfers(self, at_bus: sp.csr_array, value: Floats) -> "Stack":
        """A stack for the model, with further blocks that each inject and withdraw the same MW.

        A transfer is worth `value` per MWh. Its `bus` is its source.
        """
        bus, no = at_bus.argmax(axis=0), np.zeros(len(value), dtype=bool)
        added = pl.DataFrame({"bus": bus, "price": -value, "slope": 0.0}).cast(
            {"bus": pl.Int64, "price": pl.Float64}
        )
        return Stack(
            pl.concat([self.blocks, added.drop("bus")], how="diagonal"),
            np.append(self.bus, bus),
            np.append(self.is_load, no),
            np.append(self.is_fixed, no),
            sp.block_diag([self.merge, sp.eye_array(len(value))], format="csr"),
            pl.concat([self.columns, added], how="diagonal"),
            sp.hstack([self.at_bus, at_bus], format="csr"),
            np.append(self.is_transfer, ~no),
        )

    def ranges_mw(self, profiles: pl.DataFrame, hours: int) -> tuple[Floats, Floats]:
        """Hours x blocks: the least and the most injection. `profiles` has a row for each hour."""
        names = tuple(self.blocks["profile"].drop_nulls().unique().sort())
        values = np.ones((hours, len(names) + 1))
        if names:
            values[:, :-1] = profiles.select(names).to_numpy()
        mw = values[:, positions(self.blocks["profile"], names)] * self.blocks["mw"].to_numpy()

        # A resource's minimum fills its cheapest steps first. A negative one extends the first step.
        first = (
            self.blocks.with_row_index()
            .select(pl.col("index").min().over("is_load", "name"))["index"]
            .to_numpy()
        )
        is_first = first == np.arange(len(first))
        minimum, low = self.blocks["min_mw"].to_numpy(), np.zeros_like(mw)
        bound = np.flatnonzero(minimum != 0)
        before = np.cumsum(mw[:, bound], axis=1) - mw[:, bound]
        left = minimum[bound] - (before - before[:, np.searchsorted(bound, first[bound])])
        low[:, bound] = np.minimum(
            np.where(is_first[bound], left, left.clip(0) * (minimum[bound] > 0)), mw[:, bound]
        )
        # A negative fixed load is an injection that cannot be dropped.
        return np.where(self.is_load, -mw, low), np.where(self.is_load, (-mw).clip(0), mw)

    def shared_out(self, column_mw: Floats, low: Floats, high: Floats) -> Floats:
        """Hours x blocks from hours x columns."""
        width = (high - low) @ self.merge
        taken = np.divide(column_mw - low @ self.merge, width, out=np.zeros_like(width), where=width > 0)
        return low + (high - low) * (taken @ self.merge.T)

    def offer_cost(self, mw: Floats) -> Floats:
        """By hour, from hours x blocks."""
        price, slope = (
            np.where(self.is_load, 0, self.blocks[name].to_numpy()) for name in ("price", "slope")
        )
        return mw @ price + mw**2 @ slope / 2 + float(self.blocks["fixed_cost"].sum())
