"""Prices any right from an auction's published tables, constraint by constraint."""

import numpy as np
import polars as pl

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
) -> pl.DataFrame:
    """A row for each right and each priced constraint that it uses. A right's `adds` sum to its price.

    The tables are one event's `auction_prices`, `auction_constraints` and `auction_loss_prices`.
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
        for ratings in ratings_by_hour(network, planned_outages, hours):
            state = GridState.of(network, ratings)
            rows = here.filter(pl.col("outages").eq_missing(state.name))
            numbers = network.find(rows, state.topology.element_names)
            priced.append((rows, uses.on(numbers, state.factors(numbers)[0] @ network.node_weights.T)))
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
