"""The stored dispatch of the hours of one state of the grid, against the power flow and the shadow prices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, Times, chunks
from ftr_assets.audit.compare import TOLERANCE, Findings, differences, faults
from ftr_assets.grid import graph
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.grid.screening import suspects
from ftr_assets.grid.states import GridState
from ftr_assets.rights.calendar import utc_series

PLACE = ["hour_start", *CONSTRAINT_KEY]
TABLE = "binding_constraints"


@dataclass(frozen=True, eq=False)
class InState:
    """Hours run along the first axis."""

    state: GridState
    hours: Times
    injection_mw: Floats  # at buses
    link_mw: Floats
    lmp: Floats  # at buses
    loss: Floats  # the loss part of it
    has_supply: Bools  # at buses
    binding: pl.DataFrame

    @cached_property
    def _system(self) -> Ints:
        """By bus. Islands that links join are priced together."""
        topology = self.state.topology
        return graph.islands(len(topology.references), topology.island[self.state.network.link_ends])[
            topology.island
        ]

    @cached_property
    def dead(self) -> Bools:
        if not self.state.topology.is_split:
            return np.zeros(self.lmp.shape, dtype=bool)
        return ~(self.has_supply @ (self._system[:, None] == np.arange(self._system.max() + 1)))[
            :, self._system
        ]

    @property
    def cut_off(self) -> Bools:
        """By bus, whether a unit there may go below its minimum: in any island of a split grid."""
        return np.full(len(self.state.network.buses), self.state.topology.is_split)

    @cached_property
    def _cells(self) -> tuple[Ints, Ints, Ints]:
        """The distinct priced constraints, and for each row of `binding` its hour and which it is."""
        constraints, column = np.unique(self.state.network.find(self.binding), return_inverse=True)
        return constraints, np.searchsorted(self.hours, self.binding["hour_start"].to_numpy()), column

    @cached_property
    def _factors(self) -> Floats:
        return self.state.factors(self._cells[0])[0]

    @cached_property
    def _shadow_price(self) -> sp.csr_array:
        constraints, hour, column = self._cells
        cells = self.binding["shadow_price"].to_numpy(), (hour, column)
        return sp.csr_array(cells, shape=(len(self.hours), len(constraints)))

    @cached_property
    def _flow_mw(self) -> Floats:
        """Elements x hours."""
        topology = self.state.topology
        return topology.flows(self.injection_mw.T, self.link_mw.T) + topology.shift_flow_mw[:, None]

    @cached_property
    def _loss_factors(self) -> tuple[Floats, Floats]:
        """What the losses of one more MW cost: from each bus to its reference, and on each link."""
        return np.zeros(self.lmp.shape), np.zeros(self.link_mw.shape)

    @cached_property
    def _on_the_way(self) -> Floats:
        """By bus: what constraints and losses take of the island's price."""
        return self._shadow_price @ self._factors + self._loss_factors[0]

    @cached_property
    def _island_price(self) -> Floats:
        """By bus: what the constraints leave of the price. The median, so that a wrong price stands out."""
        left, island = self.lmp + self._on_the_way, self.state.topology.island
        return np.column_stack(
            [np.median(left[:, island == each], axis=1) for each in range(island.max() + 1)]
        )[:, island]

    def totals(self) -> dict[str, Floats]:
        """Columns of the table `hours`."""
        island_rent = -(np.where(self.dead, 0, self._island_price) * self.injection_mw).sum(axis=1)
        return {"island_rent": island_rent, "overload_mw": self._overload_mw()}

    def due_loss(self) -> Floats:
        return np.zeros(self.lmp.shape)

    def due_lmp(self) -> Floats:
        return self._from_live(self._island_price - self._on_the_way, self.lmp)

    def _from_live(self, price: Floats, stored: Floats) -> Floats:
        """`price`, with each dead bus taking that of its nearest live neighbour."""
        network = self.state.network
        patterns, pattern = np.unique(self.dead, axis=0, return_inverse=True) if self.dead.any() else ((), 0)
        for number, dead in enumerate(patterns):
            hours = np.flatnonzero(pattern == number)
            nearest = graph.nearest_live(network.branch_ends, network.reactance_pu, ~dead)
            price[hours] = np.where(nearest < 0, stored[hours], price[hours][:, nearest])
        return price

    @cached_property
    def _priced(self) -> pl.DataFrame:
        constraints, hour, column = self._cells
        return self.binding.with_columns(
            limit_mw=self.state.limit_mw(constraints)[column],
            flow_mw=(self.state.contingencies.weights(constraints) @ self._flow_mw)[column, hour],
            market_flow_mw=(self._factors @ self.injection_mw.T)[column, hour],
        ).with_columns(excess_mw=pl.col("flow_mw") - pl.col("limit_mw"))

    def _overload_mw(self) -> Floats:
        excess_mw = self._priced["excess_mw"].to_numpy()
        return np.bincount(
            self._cells[1], np.where(excess_mw > TOLERANCE / 10, excess_mw, 0), len(self.hours)
        ).astype(float)

    def findings(self, overload_price: float) -> Findings:
        network, priced, price = self.state.network, self._priced, pl.col("shadow_price")
        yield from differences(TABLE, self.binding, priced)
        slack = priced.filter(pl.col("excess_mw") < -TOLERANCE)
        yield from faults(TABLE, slack, PLACE, "has a price, but the flow is {flow_mw} of {limit_mw} MW")
        is_link = pl.col("element").is_in(list(network.links))
        wild = priced.filter((price < 0) | ((price > overload_price + TOLERANCE) & ~is_link))
        yield from faults(TABLE, wild, PLACE, "shadow_price {shadow_price} is outside 0 to overload_price")

        # A limit may be exceeded only where that is paid for. Identical constraints exceed theirs alike.
        overloads = priced.filter(pl.col("excess_mw") > TOLERANCE / 10, ~is_link)
        paid = overloads.filter(price.sum().over("hour_start") >= overload_price - TOLERANCE)
        exceeded = self._exceeded()
        alike = exceeded.join(paid.select("hour_start", paid_mw="excess_mw"), on="hour_start")
        alike = alike.filter((pl.col("excess_mw") - pl.col("paid_mw")).abs() <= TOLERANCE)
        unpaid = exceeded.join(alike, on=PLACE, how="anti", nulls_equal=True)
        yield from faults("dispatch", unpaid, PLACE, "the limit is exceeded by {excess_mw} MW")

        export_mw = self._flow_mw[len(network.elements) :]
        island, hour = np.nonzero(np.abs(export_mw) > 10 * TOLERANCE)
        names = pl.Series(self.state.topology.element_names[len(network.elements) :])
        rows = pl.DataFrame(
            [
                utc_series(self.hours[hour]),
                names.gather(island).alias("element"),
                pl.Series("mw", export_mw[island, hour]),
            ]
        )
        yield from faults("dispatch", rows, PLACE[:2], "supply less demand is {mw} MW")
        yield from self._link_findings()

    def _exceeded(self) -> pl.DataFrame:
        state, flow_mw = self.state, self._flow_mw
        reach_mw = np.stack([flow_mw.max(axis=1), -flow_mw.min(axis=1)], axis=1)
        reach_mw[len(state.network.elements) :] = -np.inf
        found, frames = suspects(state, reach_mw, TOLERANCE), []
        for part in [*chunks(len(found), len(self.hours))] or [slice(0, 0)]:
            some = found[part]
            excess_mw = state.contingencies.weights(some) @ flow_mw - state.limit_mw(some)[:, None]
            which, hour = np.nonzero(excess_mw > TOLERANCE)
            rows = state.topology.describe(some[which])
            frames.append(rows.with_columns(utc_series(self.hours[hour]), excess_mw=excess_mw[which, hour]))
        return pl.concat(frames)

    def _link_findings(self) -> Findings:
        """A link carries power until the prices at its ends differ only by the price of its own limit."""
        network = self.state.network
        element, direction, _ = network.decode(self._cells[0])
        own = (element[:, None] == network.first_link + np.arange(len(network.links))) * (
            1 - 2 * direction[:, None]
        )
        start, end = network.link_ends.T
        gap, due = self.lmp[:, end] - self.lmp[:, start], self._shadow_price @ own
        if (start == end).any():  # a phase shifter has no two ends: it turns until it saves no more
            cost = self._shadow_price @ self.state.factors(self._cells[0])[1] + self._loss_factors[1]
            gap = np.where(start == end, due - cost, gap)
        hour, link = np.nonzero((np.abs(gap - due) > TOLERANCE + 1e-8 * np.abs(due)) & ~self.dead[:, start])
        rows = pl.DataFrame({"gap": gap[hour, link], "due": due[hour, link]}).with_columns(
            utc_series(self.hours[hour]), link=pl.Series(network.links, dtype=pl.String).gather(link)
        )
        message = "one more MW on it would save {gap}, but its limit is worth {due}"
        yield from faults("link_flows", rows, ["hour_start", "link"], message)
