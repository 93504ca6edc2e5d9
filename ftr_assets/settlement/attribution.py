"""Splits each hour's surplus or shortfall over constraints, and each shortfall over its causes.

    rent - targets = sum over c of shadow price x (K_c - F_c) + the gap between islands + the energy balance

K is the flow that load and generation cause and F the rights' use. The last term is not zero only where
the energy rights held do not balance. Refunds to existing contracts come out of the rent first, and their
flows out of K. Nothing here depends on the shortfall rule: it states what each
rule would act on.

With losses this covers the congestion parts of the targets alone. On the AC network K and F are still DC
flows, and the gap also holds what they miss: voltage limits and reactive power.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints, Times
from ftr_assets.grid.network import CONSTRAINT_KEY, Network, positions
from ftr_assets.grid.states import HOUR
from ftr_assets.rights.calendar import utc_series
from ftr_assets.settlement.causes import OVERSOLD, excess_by_cause, gap_by_cause, rating_changes_mw
from ftr_assets.settlement.targets import NodePrices, ShadowPrices
from ftr_assets.settlement.usage import Cells, Usage
from ftr_assets.tolerances import FEASIBLE_MW, tidy

ISLAND_GAP, ENERGY_BALANCE, AC_NETWORK = "island gap", "energy balance", "AC network"
CAUSE = ["cause", "branch", "outage_start"]
_PLACE = ["hour_start", *CONSTRAINT_KEY]
_NOISE = 1e-4  # in currency: what rounded prices can leave of a term that is zero


@dataclass(frozen=True, eq=False)
class Congestion:
    """The dispatch of some hours."""

    network: Network
    outages: pl.DataFrame
    prices: NodePrices
    shadow: list[ShadowPrices]
    binding: pl.DataFrame  # the table `binding_constraints`
    gap_rent: Floats  # by hour: the rent that the constraints do not explain
    contract_flows: pl.DataFrame

    @cached_property
    def refunded_mw(self) -> sp.csr_array:
        """Hours x nodes: the injections of the schedules whose congestion charge is handed back."""
        flows = self.contract_flows
        hour, mw = (
            np.searchsorted(self.prices.hours, flows["hour_start"].to_numpy()),
            flows["refunded_mw"].to_numpy(),
        )
        node = positions(pl.concat([flows["source"], flows["sink"]]), self.network.nodes)
        return sp.csr_array((np.append(mw, -mw), (np.tile(hour, 2), node)), shape=self.prices.lmp.shape)

    @property
    def refunds(self) -> Floats:
        """By hour."""
        return tidy(-(self.refunded_mw * self.prices.congestion).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Attribution:
    constraint_surplus: pl.DataFrame
    shortfall_causes: pl.DataFrame
    rating_credits: pl.DataFrame
    flowgate_cuts: pl.DataFrame  # by participant and cause
    cut_by_right: Floats


def attribute(
    rights: pl.DataFrame, classes: dict[str, Bools], congestion: Congestion, failing: Bools
) -> Attribution:
    network, binding = congestion.network, congestion.binding
    usage, cells = Usage(rights, network, congestion.prices, classes), _cells(congestion)
    refunded_mw = (congestion.refunded_mw @ cells.factors.T)[cells.hour, cells.column]
    price, market_mw = binding["shadow_price"].to_numpy(), binding["market_flow_mw"].to_numpy() - refunded_mw
    rights_mw, shares = usage.on(cells), _rating_shares(congestion)
    by_constraint = binding.select(*_PLACE, "shadow_price", "market_flow_mw").with_columns(
        refunded_flow_mw=refunded_mw, rights_flow_mw=rights_mw, surplus=price * (market_mw - rights_mw)
    )

    oversold = np.flatnonzero(failing[cells.hour] & (rights_mw > market_mw + FEASIBLE_MW))
    parts = excess_by_cause(network, shares, usage, cells.take(oversold), (rights_mw - market_mw)[oversold])
    parts = parts.with_columns(cell=oversold[parts["cell"].to_numpy()])
    use_mw, amount = pl.col("rights_flow_mw"), pl.col("shadow_price") * pl.col("mw")
    excess_mw, is_used = use_mw - pl.col("market_flow_mw") + pl.col("refunded_flow_mw"), use_mw > FEASIBLE_MW
    on_constraints = parts.hstack(by_constraint[parts["cell"]]).with_columns(
        amount=amount,
        chargeable=is_used,
        # This cause's part of shadow price x (1 - K / F), which is capped at the whole price.
        cut_price=pl.when(is_used).then(amount / pl.max_horizontal(use_mw, excess_mw)).otherwise(0.0),
    )
    other_terms, other_causes = _off_constraints(congestion, usage, failing, on_constraints)
    causes = _named(congestion, pl.concat([on_constraints, *other_causes], how="diagonal_relaxed"))
    cut_by_right, cuts = _flowgate_cuts(rights, usage, cells, causes)

    added_mw = rating_changes_mw(network, shares, cells)
    raised = np.flatnonzero(added_mw > 0)
    credits = binding[raised].with_columns(added_mw=added_mw[raised], amount=(price * added_mw)[raised])
    owner = _owners(network).gather(positions(credits["element"], network.branches))
    charged = pl.col("chargeable") & pl.col("owner").is_not_null()
    return Attribution(
        constraint_surplus=pl.concat([by_constraint, *other_terms], how="diagonal").sort(_PLACE),
        shortfall_causes=causes.with_columns(owner_charge=pl.col("amount") * charged),
        rating_credits=credits.with_columns(owner=owner).drop_nulls("owner"),
        flowgate_cuts=cuts,
        cut_by_right=cut_by_right,
    )


def unexplained(adequacy: pl.DataFrame, constraint_surplus: pl.DataFrame) -> pl.DataFrame:
    """The hours whose terms do not add up to rent minus targets."""
    terms = constraint_surplus.group_by("hour_start").agg(
        explained=pl.col("surplus").sum(), size=pl.col("surplus").abs().sum()
    )
    surplus = pl.col("rent") - pl.col("contract_refunds") - pl.col("target")
    compared = adequacy.join(terms, on="hour_start", how="left", maintain_order="left").fill_null(0.0)
    tolerance = 0.002 + 1e-8 * (pl.col("size") + pl.col("target").abs())
    differing = compared.filter((surplus - pl.col("explained")).abs() > tolerance)
    return differing.select("hour_start", surplus.alias("surplus"), "explained")


def _cells(congestion: Congestion) -> Cells:
    """A cell for each row of `binding`."""
    binding, shadow = congestion.binding, congestion.shadow
    hour = np.searchsorted(congestion.prices.hours, binding["hour_start"].to_numpy())
    numbers, column, first = congestion.network.find(binding), np.zeros(binding.height, dtype=np.int64), 0
    for each in shadow:
        here = np.isin(hour, each.hours)
        column[here] = first + np.searchsorted(each.constraints, numbers[here])
        first += len(each.constraints)
    constraints = np.concatenate([each.constraints for each in shadow])
    return Cells(hour, column, constraints, np.vstack([each.node_factors() for each in shadow]))


def _rating_shares(congestion: Congestion) -> Floats:
    """Hours x branches."""
    shares = np.ones((len(congestion.prices.hours), len(congestion.network.branches)))
    for each in congestion.shadow:
        for branch, share in each.state.ratings:
            shares[each.hours, branch] = share
    return shares


def _off_constraints(
    congestion: Congestion, usage: Usage, failing: Bools, on_constraints: pl.DataFrame
) -> tuple[list[pl.DataFrame], list[pl.DataFrame]]:
    """The terms for the gap between islands and for the energy balance, and the causes of those short."""
    prices, terms, causes = congestion.prices, [], []

    def term(element: str, hours: Ints, surplus: Floats) -> pl.DataFrame:
        rows = pl.DataFrame({"hour_start": utc_series(prices.hours[hours]), "surplus": surplus})
        return rows.with_columns(element=pl.lit(element), amount=-pl.col("surplus"), chargeable=True)

    for each in (each for each in congestion.shadow if each.leaves_gap):
        gap = -prices.congestion[each.hours] - each.price @ each.node_factors()
        owed = usage.across(each.hours, gap) + (congestion.refunded_mw[each.hours] * gap).sum(axis=1)
        surplus = congestion.gap_rent[each.hours] - owed
        terms.append(term(ISLAND_GAP if each.state.topology.is_split else AC_NETWORK, each.hours, surplus))
        short = np.flatnonzero((surplus < -_NOISE) & failing[each.hours])
        if each.state.topology.is_split:
            parts = gap_by_cause(each.state, usage.injection_mw[each.hours[short]], gap[short])
            parts = terms[-1][short][parts["cell"]].hstack(parts.drop("cell"))
        else:
            parts = _in_proportion(terms[-1][short], on_constraints)
        causes.append(parts.with_columns(pl.col("amount") * pl.col("share")))

    net_mw = usage.injection_mw.sum(axis=1)
    surplus = (prices.lmp[:, 0] - prices.congestion[:, 0]) * net_mw
    terms.append(term(ENERGY_BALANCE, np.arange(len(surplus)), surplus))
    causes.append(terms[-1].filter((surplus < -_NOISE) & failing).with_columns(cause=pl.lit(OVERSOLD)))
    kept = pl.col("surplus").abs() > _NOISE
    return [each.filter(kept).select("hour_start", "element", "surplus") for each in terms], causes


def _in_proportion(short: pl.DataFrame, on_constraints: pl.DataFrame) -> pl.DataFrame:
    """What DC factors miss of an hour's AC shortfall has the same causes as what they explain."""
    amounts = on_constraints.group_by("hour_start", "cause", "branch").agg(share=pl.col("amount").sum())
    shares = amounts.with_columns(pl.col("share") / pl.col("share").sum().over("hour_start"))
    found = short.join(shares, on="hour_start", how="left")
    return found.with_columns(pl.col("cause").fill_null(OVERSOLD), pl.col("share").fill_null(1))


def _owners(network: Network) -> pl.Series:
    return pl.Series(network.owners, dtype=pl.String)


def _named(congestion: Congestion, causes: pl.DataFrame) -> pl.DataFrame:
    """With each branch's name and owner, and the start of the outage that set its rating in that hour."""
    network, hours = congestion.network, congestion.prices.hours
    named = causes.with_columns(
        owner=_owners(network).gather(causes["branch"]),
        branch=pl.Series(network.branches, dtype=pl.String).gather(causes["branch"]),
    )
    found = named.join(_governing(congestion.outages, hours), on=["branch", "hour_start"], how="left")
    return found.sort(*_PLACE, "cause", "branch")


def _governing(outages: pl.DataFrame, hours: Times) -> pl.DataFrame:
    """For each branch and hour, the outage with the lowest rating, and of those the earliest."""
    spans = outages.select(
        "branch",
        "factor",
        outage_start="start",
        first=np.searchsorted(hours + HOUR, outages["start"].to_numpy(), side="right"),
        last=np.searchsorted(hours, outages["end"].to_numpy(), side="left"),
    )
    hourly = spans.filter(pl.col("last") > pl.col("first")).with_columns(hour=pl.int_ranges("first", "last"))
    lowest = hourly.explode("hour").sort("factor", "outage_start").unique(["branch", "hour"], keep="first")
    return lowest.select("branch", "outage_start", utc_series(hours).gather(lowest["hour"]))


def _flowgate_cuts(
    rights: pl.DataFrame, usage: Usage, cells: Cells, causes: pl.DataFrame
) -> tuple[Floats, pl.DataFrame]:
    """What the `flowgate` rule takes from each right, and from each participant for each cause."""
    names = rights["participant"].unique().sort()
    holder = positions(rights["participant"], tuple(names))
    by_right = np.zeros(rights.height)
    frames = [causes.select(*CAUSE, participant="owner", amount="amount").clear()]
    for rows in causes.filter(pl.col("cut_price") > 0).partition_by(CAUSE):
        cut = usage.worth(cells.take(rows["cell"].to_numpy()), rows["cut_price"].to_numpy())
        by_right += cut
        amounts = pl.DataFrame({"participant": names, "amount": np.bincount(holder, cut, len(names))})
        frames.append(rows.select(CAUSE).head(1).join(amounts, how="cross"))
    return by_right, pl.concat(frames).filter(pl.col("amount").abs() > _NOISE).sort(*CAUSE, "participant")
