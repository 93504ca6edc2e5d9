"""The prices of an auction on the AC model, which follow from its priced cuts alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.ac_rights.feasibility import controls_of
from ftr_assets.clearing.ac_rights.window import AcWindow, Point
from ftr_assets.clearing.auction_prices import AUCTION_CONSTRAINTS, AuctionPrices
from ftr_assets.clearing.feasibility import in_period
from ftr_assets.grid.network import CONSTRAINT_KEY, INTACT
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW, ZERO_PRICE

_FACTORS = pl.Schema(
    dict.fromkeys(["month", "tou", *CONSTRAINT_KEY, "outages"], pl.String())
    | {"cut": pl.Int64(), "shadow_price": pl.Float64(), "node": pl.String(), "factor": pl.Float64()}
)


@dataclass(frozen=True, eq=False)
class CutPrices:
    """Per MWh, in each period of one window. The arrays have a row for each priced cut."""

    window: AcWindow
    point: Point
    constraints: Ints
    shadow_price: Floats
    per_mw: Floats
    per_control: Floats
    headroom_mw: Floats  # what the cut leaves for the awards, with the controls where they are

    losses, loss_surplus = None, 0.0  # they are part of the factors here

    @cached_property
    def factors(self) -> Floats:
        """Cuts x nodes."""
        return np.asarray(self.per_mw @ self.window.gauges.network.node_weights.T)

    @property
    def node_price(self) -> Floats:
        return -self.shadow_price @ self.factors

    @property
    def energy_price(self) -> float:
        gauges = self.window.gauges
        gauge, direction, _ = gauges.network.decode(self.constraints)
        balances = (gauge == gauges.first_island) & (not gauges.state.topology.is_split)
        return float((self.shadow_price * (2 * direction - 1)) @ balances)

    def of(self, uses: Uses) -> Floats:
        """The sum over cuts of shadow price x use, for each right."""
        return self.shadow_price @ uses.on(self.window.gauges.named(self.constraints), self.factors)

    def priced(self) -> pl.DataFrame:
        """A row for each constraint with a price, and for each link that is priced at its limit."""
        window, gauges = self.window, self.window.gauges
        links = np.arange(gauges.controls.links)
        link_mw, moved_mw = self.point.setting[links], (self.point.setting - window.setting)[links]
        link_price = -self.shadow_price @ self.per_control[:, links]
        sign = np.sign(link_price)
        link_limit = sign * np.where(sign > 0, window.control_range[1][links], window.control_range[0][links])
        full = (np.abs(link_price) > ZERO_PRICE) & (sign * link_mw > link_limit - FEASIBLE_MW)
        at_limit = gauges.network.encode(gauges.network.first_link + links, (sign < 0) * 1, INTACT)
        rows = gauges.describe(np.append(self.constraints, at_limit[full])).with_columns(
            limit_mw=np.append(window.limit(self.constraints), link_limit[full]),
            shadow_price=np.append(self.shadow_price, np.abs(link_price[full])),
            sold_mw=np.append(
                self.headroom_mw + self.per_control[:, links] @ moved_mw, (sign * moved_mw)[full]
            ),
        )
        price = pl.col("shadow_price")
        return rows.group_by(CONSTRAINT_KEY, maintain_order=True).agg(
            pl.col("limit_mw").min().round(9),
            flow_mw=pl.col("limit_mw").min().round(9),
            shadow_price=price.sum().round(12),
            sold_mw=((price * pl.col("sold_mw")).sum() / price.sum()).round(9),
        )

    def listed(self) -> pl.DataFrame:
        nodes = self.window.gauges.network.nodes
        cut = np.repeat(np.arange(len(self.constraints)), len(nodes))
        return self.window.gauges.describe(self.constraints[cut]).with_columns(
            cut=cut + 1,
            shadow_price=self.shadow_price[cut],
            node=pl.Series(nodes).gather(np.tile(np.arange(len(nodes)), len(self.constraints))),
            factor=self.factors.ravel() + 0.0,
        )


@dataclass(frozen=True, eq=False)
class AcPrices(AuctionPrices):
    windows: Sequence[CutPrices]  # type: ignore[assignment]

    def constraints(self) -> pl.DataFrame:
        found = self._by_period([each.priced() for each in self.windows], AUCTION_CONSTRAINTS)
        return found.sort("month", "tou", *CONSTRAINT_KEY, "outages")

    def model_tables(self) -> dict[str, pl.DataFrame]:
        windows, settings = (
            [each.window for each in self.windows],
            [each.point.setting for each in self.windows],
        )
        return {
            "auction_factors": self._by_period([each.listed() for each in self.windows], _FACTORS),
            "feasibility_controls": controls_of(windows, settings).with_columns(stage=pl.lit("auction")),
        }

    def _by_period(self, frames: Sequence[pl.DataFrame], schema: pl.Schema) -> pl.DataFrame:
        found = [schema.to_frame()]
        for rows, prices in zip(frames, self.windows, strict=True):
            outages = pl.lit(prices.window.state.name, pl.String)
            for period in prices.window.periods:
                labelled = rows.with_columns(outages=outages, hours=pl.lit(len(period.hours), pl.Int64))
                found.append(in_period(labelled, period).select(schema.names()))
        return pl.concat(found)
