"""Prices any right from an auction's published tables, constraint by constraint."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.grid.network import CONSTRAINT_KEY, Network, positions
from ftr_assets.grid.states import GridState, ratings_by_hour
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.energy_losses import is_energy
from ftr_assets.rights.periods import UNDATED_HOUR, in_month
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import ZERO_FACTOR

PRICE_PARTS = pl.Schema(
    dict.fromkeys(["id", "month", "tou", *CONSTRAINT_KEY, "outages"], pl.String())
    | dict.fromkeys(["shadow_price", "use", "adds"], pl.Float64())
)


def price_parts(
    network: Network,
    calendar: Calendar,
    planned_outages: pl.DataFrame,
    node_prices: pl.DataFrame,
    constraints: pl.DataFrame,
    rights: pl.DataFrame,
    loss_prices: pl.DataFrame,
    factors: pl.DataFrame | None = None,
) -> pl.DataFrame:
    """A row for each right and each priced constraint that it uses. A right's `adds` sum to its price.

    The tables are one event's `auction_prices`, `auction_constraints` and `auction_loss_prices`. On the AC
    model its `auction_factors` take the place of the grid's shift factors.
    """
    uses, parts = Uses.of(rights, network), []
    total_hours = np.zeros(rights.height)
    periods = node_prices.select("month", "tou", "energy").unique().sort("month", "tou")
    for month, tou, energy_price in periods.iter_rows():
        if month is None:
            hours, members = UNDATED_HOUR, calendar.members
            shared = {name: int(members[tou] <= members[name]) for name in members}
        else:
            masks = calendar.masks(calendar.hours(month))
            hours = calendar.hours(month)[masks[tou]]
            shared = {name: int((mask & masks[tou]).sum()) for name, mask in masks.items()}
        covered = pl.col("tou").replace_strict(shared, return_dtype=pl.Float64)
        right_hours = rights.select(covered * in_month(month) if month else covered).to_series().to_numpy()
        total_hours += right_hours
        here = constraints.filter(pl.col("month").eq_missing(month), pl.col("tou") == tou)
        balance = pl.DataFrame(
            {"month": [month], "tou": tou, "element": "energy balance", "shadow_price": energy_price}
        )
        priced = [(balance, -uses.injection.sum(axis=0)[None] * (energy_price != 0))]
        if (losses := loss_prices.filter(pl.col("month").eq_missing(month), pl.col("tou") == tou)).height:
            rows = losses.select(
                "month", "tou", element=pl.format("losses at {}", "node"), shadow_price="loss"
            )
            at_node = uses.injection[positions(losses["node"], network.nodes)].toarray()
            priced.append((rows, -at_node * is_energy(uses) * (losses["loss"].to_numpy() != 0)[:, None]))
        for ratings in ratings_by_hour(network, planned_outages, hours) if factors is None else ():
            state = GridState.of(network, ratings)
            rows = here.filter(pl.col("outages").eq_missing(state.name))
            numbers = network.find(rows, state.topology.element_names)
            priced.append((rows, uses.on(numbers, state.factors(numbers)[0] @ network.node_weights.T)))
        if factors is not None:
            priced = _by_factors(network, factors.filter(pl.col("month").eq_missing(month), tou=tou), uses)
        for rows, use in priced:
            row, right = np.nonzero((np.abs(use) > ZERO_FACTOR) & (right_hours > 0))
            parts.append(rows[row].with_columns(right=right, use=use[row, right], weight=right_hours[right]))
    found = pl.concat([PRICE_PARTS.to_frame(), *parts], how="diagonal_relaxed")
    right = found["right"].to_numpy()
    return (
        found.with_columns(
            id=rights["id"].gather(right),
            adds=pl.col("shadow_price") * pl.col("use") * pl.col("weight") / pl.Series(total_hours[right]),
        )
        .select(PRICE_PARTS.names())
        .sort("id", -pl.col("adds").abs(), "month", "tou", *CONSTRAINT_KEY)
    )


def _by_factors(network: Network, factors: pl.DataFrame, uses: Uses) -> list[tuple[pl.DataFrame, Floats]]:
    """One period's priced constraints and their uses: the mean over each one's cuts, by shadow price."""
    priced = [(PRICE_PARTS.to_frame().select("shadow_price"), np.zeros((0, uses.injection.shape[1])))]
    for rows in factors.partition_by(*CONSTRAINT_KEY, "outages"):
        cuts, by_node = cut_factors(network, rows)
        price = cuts["shadow_price"].to_numpy()
        use = price @ uses.on(network.find(cuts), by_node) / price.sum()
        priced.append((cuts.head(1).drop("cut").with_columns(shadow_price=price.sum()), use[None]))
    return priced


def cut_factors(network: Network, rows: pl.DataFrame) -> tuple[pl.DataFrame, Floats]:
    """From one window's `auction_factors`: its cuts, and cuts x nodes."""
    cuts = rows.unique("cut").sort("cut").drop("node", "factor")
    by_node = np.zeros((cuts.height, len(network.nodes)))
    by_node[cuts["cut"].search_sorted(rows["cut"]), positions(rows["node"], network.nodes)] = rows["factor"]
    return cuts, by_node
