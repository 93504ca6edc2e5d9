"""Existing transmission contracts: the capacity that they hold back, and their schedules in the dispatch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, Times
from ftr_assets.grid import graph
from ftr_assets.grid.network import EMERGENCY, NORMAL, Network, positions
from ftr_assets.grid.states import GridState, ratings_by_hour
from ftr_assets.rights.book import BOOK, held_in
from ftr_assets.rights.calendar import CALENDARS, Calendar, utc_series
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.periods import UNDATED_HOUR
from ftr_assets.rights.uses import Uses

TREATMENTS = ("reserve", "convert", "placeholder")
# Holds the rights that stand in for reserved capacity and placeholders. They take capacity and are not paid.
WITHHOLDER = "operator:contracts"
WITHHELD = pl.col("participant") == WITHHOLDER


@dataclass(frozen=True, eq=False)
class ReservedState(GridState):
    """A state of the grid less its reserved capacity.

    What a contract takes differs from one contingency to the next, so `limits_mw` is only a lower bound
    on the limits, which is all that screening needs.
    """

    reserved: Loading

    @classmethod
    def less(cls, state: GridState, uses: Uses, mw: Floats) -> "ReservedState":
        reserved, monitored = Loading(state, uses, mw), state.network.first_link
        left_mw = state.limits_mw - reserved.reach_mw
        if len(state.contingencies.applied):
            for side in (0, 1):
                element, _, added_mw = state.contingencies.kept_mw(reserved.reach_mw, side)
                most_mw = np.zeros(monitored)
                np.maximum.at(most_mw, element, added_mw)
                left_mw[EMERGENCY, :monitored, side] -= most_mw + state.contingencies.dropped_mw(
                    reserved.reach_mw
                )
            # The screen tells from equal ratings that a contingency can only echo the intact constraint.
            same = state.limits_mw[NORMAL] == state.limits_mw[EMERGENCY]
            left_mw[NORMAL][same] = left_mw[EMERGENCY][same]
        return cls(state.ratings, state.contingencies, left_mw.clip(0), reserved)

    def limit_mw(self, constraints: Ints) -> Floats:
        return (self.reserved.state.limit_mw(constraints) - self.reserved.on(constraints)).clip(0)


@dataclass(frozen=True, eq=False)
class Contracts:
    calendar: Calendar
    terms: pl.DataFrame  # `contract, holder, treatment`, and the right that stands for it in the book
    schedules: pl.DataFrame  # `contract, source, sink, mw, profile, first_month, last_month`
    profiles: pl.DataFrame  # `time`, and those that the schedules use
    curtailment_price: float

    @classmethod
    def none(cls) -> "Contracts":
        terms = pl.Schema(
            dict.fromkeys(["contract", "holder", "treatment"], pl.String()) | dict(BOOK)
        ).to_frame()
        schedules = pl.DataFrame(schema=dict.fromkeys(["contract", "source", "sink"], pl.String()))
        return cls(CALENDARS["utc"], terms, schedules, pl.DataFrame(), 0)

    @property
    def rights(self) -> pl.DataFrame:
        """A book. Reserved capacity is an option: nobody has to schedule, so it frees nothing."""
        return self.terms.select(BOOK.names())

    def during(self, months: Sequence[str]) -> "Contracts":
        """Only what the dispatch of `months` reads."""
        terms = held_in(self.terms, months)
        schedules = held_in(self.schedules, months).join(terms, on="contract", how="semi")
        hours = utc_series(np.concatenate([self.calendar.hours(month) for month in months]))
        names = schedules["profile"].drop_nulls().unique().sort()
        profiles = self.profiles.filter(pl.col("time").is_in(hours.implode()) & (len(names) > 0))
        return replace(self, terms=terms, schedules=schedules, profiles=profiles.select("time", *names))

    def reserved_in(self, months: Sequence[str]) -> list[pl.DataFrame]:
        """What `states` reads for `months`."""
        reserved = held_in(self.terms, months).filter(treatment="reserve")
        return [reserved.select(BOOK.names())] if reserved.height else []

    def states(self, network: Network, outages: pl.DataFrame, hours: Times) -> list[tuple[GridState, Ints]]:
        """The grid that the dispatch has, with the positions in `hours` at which each state holds."""
        by_ratings = ratings_by_hour(network, outages, hours)
        reserved = self.terms.filter(treatment="reserve")
        if reserved.is_empty():
            return [(GridState.of(network, ratings), members) for ratings, members in by_ratings.items()]
        uses, found = Uses.of(reserved, network), []
        reserved_mw = self.in_force(reserved, hours) * reserved["mw"].to_numpy()
        for ratings, members in by_ratings.items():
            state = GridState.of(network, ratings)
            patterns, which = np.unique(reserved_mw[members], axis=0, return_inverse=True)
            found += [
                (ReservedState.less(state, uses, mw) if mw.any() else state, members[which == index])
                for index, mw in enumerate(patterns)
            ]
        return found

    def in_force(self, rows: pl.DataFrame, hours: Times) -> Bools:
        """Hours x rows, by their `tou`, `first_month` and `last_month`."""
        masks = self.calendar.masks(hours)
        in_class = np.column_stack(list(masks.values()))[:, positions(rows["tou"], tuple(masks))]
        if np.array_equal(hours, UNDATED_HOUR):
            return in_class
        month = self.calendar.months(hours).to_numpy().astype(str)[:, None]
        first = rows["first_month"].fill_null("0").to_numpy().astype(str)
        last = rows["last_month"].fill_null("9").to_numpy().astype(str)
        return in_class & (first <= month) & (month <= last)

    def scheduled(self, network: Network, hours: Times) -> "Scheduled":
        """The schedules that enter the dispatch. Those of a reserved contract use its own capacity."""
        terms = self.terms.filter(pl.col("treatment") != "reserve")
        rows = self.schedules.join(terms.select("contract", "tou"), on="contract", maintain_order="left")
        paths = (
            rows.select("contract", "source", "sink")
            .unique(maintain_order=True)
            .join(
                terms.select("contract", participant="holder", treatment="treatment", limit_mw="mw"),
                on="contract",
                maintain_order="left",
            )
        )
        if paths.is_empty():
            nothing = np.zeros((len(hours), 0))
            return Scheduled(paths, nothing, nothing, sp.csr_array((len(network.buses), 0)))
        names = tuple(name for name in self.profiles.columns if name != "time")
        values = np.ones((len(hours), len(names) + 1))
        if names:
            wanted = utc_series(hours).to_frame("time")
            found = wanted.join(self.profiles, on="time", how="left", maintain_order="left")
            values[:, :-1] = found.drop("time").to_numpy()
        by_row = values[:, positions(rows["profile"], names)] * rows["mw"].to_numpy()
        starts = np.flatnonzero(rows.select(pl.struct("contract", "source", "sink").is_first_distinct()))
        mw = np.add.reduceat(np.where(self.in_force(rows, hours), by_row, 0), starts, axis=1)

        contract = paths["contract"].rank("dense").to_numpy() - 1
        total_mw = np.add.reduceat(mw, np.unique(contract, return_index=True)[1], axis=1)[:, contract]
        limit_mw = paths["limit_mw"].to_numpy()
        share = np.divide(limit_mw, total_mw, out=np.ones_like(mw), where=total_mw > limit_mw)
        source, sink = (
            network.node_weights[positions(paths[end], network.nodes)] for end in ("source", "sink")
        )
        return Scheduled(paths, mw * share, mw * (1 - share), (source - sink).T.tocsr())


@dataclass(frozen=True, eq=False)
class Scheduled:
    """Hours x paths. A contract's MW are shared pro rata among the paths that it schedules."""

    paths: pl.DataFrame  # `contract, source, sink, participant, treatment`
    within_mw: Floats
    beyond_mw: Floats  # above the contract's limit: it has no priority and gets no refund
    at_bus: sp.csr_array  # buses x paths: the injections of one MW

    def connected(self, state: GridState) -> Bools:
        """Whether branches or links still join the ends of each path."""
        topology = state.topology
        system = graph.islands(len(topology.references), topology.island[state.network.link_ends])
        in_system = system[topology.island] == np.arange(system.max() + 1)[:, None]
        return np.abs(in_system @ self.at_bus).max(axis=0) < 1e-9
