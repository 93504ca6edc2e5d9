"""An auction's shadow prices, and the price that they give to every node and every right."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.capacity import Window
from ftr_assets.clearing.feasibility import VIOLATIONS, Release, in_period
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.energy_losses import AddedLosses, is_energy
from ftr_assets.rights.periods import hours_covered, in_month
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import DECIMALS, tidy

AUCTION_CONSTRAINTS = pl.Schema(
    {name: VIOLATIONS[name] for name in VIOLATIONS if name != "outages"}
    | {"shadow_price": pl.Float64(), "sold_mw": pl.Float64(), "hours": pl.Int64(), "outages": pl.String()}
)
_LOSS_PRICES = pl.Schema(dict.fromkeys(["month", "tou", "node"], pl.String()) | {"loss": pl.Float64()})


@dataclass(frozen=True, eq=False)
class WindowPrices:
    """Per MWh, in each period of one window. The arrays have an entry for each binding constraint."""

    window: Window
    constraints: Ints
    shadow_price: Floats
    energy_price: float
    held_mw: Floats
    sold_mw: Floats
    headroom_mw: Floats
    losses: AddedLosses | None = None  # those of the energy awards

    @cached_property
    def node_price(self) -> Floats:
        state = self.window.state
        priced_flow = sp.csr_array(self.shadow_price[None]) @ state.contingencies.weights(self.constraints)
        return self.energy_price - state.network.node_weights @ state.topology.factors(priced_flow)[0][0]

    @cached_property
    def loss_price(self) -> Floats:
        """By node: what an energy right pays on top of `node_price`, for the losses that it causes."""
        network = self.window.state.network
        if self.losses is None:
            return np.zeros(len(network.nodes))
        return network.node_weights @ self.losses.flow.loss_price(self.node_price[: len(network.buses)])

    @property
    def loss_surplus(self) -> float:
        """What marginal losses collect in an hour beyond the cost of the losses themselves."""
        if self.losses is None:
            return 0.0
        buses = len(self.losses.added_mw)
        return float(
            -self.loss_price[:buses] @ self.losses.added_mw - self.node_price[:buses] @ self.losses.lost_mw
        )

    def of(self, uses: Uses) -> Floats:
        """The sum over constraints of shadow price x use, for each right, and its marginal losses."""
        by_choice = np.zeros(len(uses.choices))
        for part, use in uses.choices.uses(self.window.state, self.constraints):
            by_choice += self.shadow_price[part] @ use
        by_flowgate = self.shadow_price @ uses.on_flowgates(self.constraints)
        by_losses = 0 if self.losses is None else -self.loss_price @ uses.injection * is_energy(uses)
        return by_choice @ uses.chooses + by_flowgate - self.node_price @ uses.injection + by_losses


@dataclass(frozen=True, eq=False)
class AuctionPrices:
    release: Release
    windows: Sequence[WindowPrices]

    def of(self, rights: pl.DataFrame) -> Floats:
        """The price of each right per MWh: the mean over its periods, by hours."""
        uses, total = Uses.of(rights, self.release.network), np.zeros(rights.height)
        for prices in self.windows:
            total += prices.of(uses) * hours_covered(rights, prices.window.periods)
        return tidy(total / hours_covered(rights, self.release.periods).clip(1))

    def of_any_class(self, rights: pl.DataFrame, calendar: Calendar) -> Floats:
        """As `of`, for rights whose classes may be finer than the periods that the auction told apart."""
        uses, total = Uses.of(rights, self.release.network), np.zeros(rights.height)
        hours = {}
        for period in self.release.periods:
            in_class = {tou: int(mask.sum()) for tou, mask in calendar.masks(period.hours).items()}
            shared = pl.col("tou").replace_strict(in_class, return_dtype=pl.Float64)
            hours[period] = rights.select(shared * in_month(str(period.month))).to_series().to_numpy()
        for prices in self.windows:
            total += prices.of(uses) * sum(hours[period] for period in prices.window.periods)
        return tidy(total / np.sum(list(hours.values()), axis=0).clip(1))

    def nodes(self) -> pl.DataFrame:
        """The table `auction_prices`. An obligation clears at sink minus source."""
        nodes = self.release.network.nodes
        frames = []
        for period in self.release.periods:
            windows = [each for each in self.windows if period in each.window.periods]
            price = sum((each.node_price for each in windows), np.zeros(len(nodes)))
            energy = sum((each.energy_price for each in windows), 0.0)
            rows = pl.DataFrame({"node": nodes, "price": tidy(price)})
            rows = rows.with_columns(
                energy=round(energy, DECIMALS) + 0.0, hours=pl.lit(len(period.hours), pl.Int64)
            )
            frames.append(in_period(rows, period))
        return pl.concat(frames)

    def losses(self) -> pl.DataFrame:
        """The table `auction_loss_prices`, which is empty without losses."""
        frames = [_LOSS_PRICES.to_frame()]
        for period in self.release.periods:
            if found := [
                each.loss_price for each in self.windows if each.losses and period in each.window.periods
            ]:
                rows = pl.DataFrame({"node": self.release.network.nodes, "loss": tidy(np.sum(found, axis=0))})
                frames.append(in_period(rows, period))
        return pl.concat(frames)

    def model_tables(self) -> dict[str, pl.DataFrame]:
        """The further tables that only some models of the network have."""
        return {}

    def constraints(self) -> pl.DataFrame:
        """The table `auction_constraints`: those with a price, by period and planned state."""
        frames = [AUCTION_CONSTRAINTS.to_frame()]
        for prices in self.windows:
            state = prices.window.state
            rows = state.topology.describe(prices.constraints).with_columns(
                limit_mw=tidy(prices.held_mw + prices.headroom_mw),
                flow_mw=tidy(prices.held_mw + prices.sold_mw),
                shadow_price=prices.shadow_price.round(12),
                sold_mw=tidy(prices.sold_mw),
            )
            for period in prices.window.periods:
                labels = {
                    "hours": pl.lit(len(period.hours), pl.Int64),
                    "outages": pl.lit(state.name, pl.String),
                }
                frames.append(in_period(rows.with_columns(**labels), period))
        return pl.concat(frames).sort("month", "tou", *CONSTRAINT_KEY, "outages")
