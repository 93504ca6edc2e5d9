"""Dispatches a run of hours, each on its own state of the grid, and lays the results out as tables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints, Times
from ftr_assets.clearing.batches import Ranges, solve_in_batches
from ftr_assets.clearing.contracts import Contracts, Scheduled
from ftr_assets.clearing.dispatch import Dispatch, Dispatched, DispatchModel
from ftr_assets.clearing.losses.dispatch import LossyDispatch
from ftr_assets.clearing.stack import Stack
from ftr_assets.grid.models import NetworkModel
from ftr_assets.grid.network import Network
from ftr_assets.grid.screening import NO_CONSTRAINTS
from ftr_assets.grid.states import GridState
from ftr_assets.rights.calendar import utc_series
from ftr_assets.tolerances import ZERO_PRICE, tidy


@dataclass(frozen=True, eq=False)
class DayAhead:
    """All that the dispatch of some hours depends on."""

    network: Network
    outages: pl.DataFrame
    offers: pl.DataFrame
    loads: pl.DataFrame
    hours: Times
    profiles: pl.DataFrame  # a row for each of `hours`, if any offer or load has a profile
    overload_price: float
    unserved_price: float
    contracts: Contracts = field(default_factory=Contracts.none)
    network_model: NetworkModel = "dc"

    @property
    def has_losses(self) -> bool:
        """With no resistance, `dc-losses` is the lossless model."""
        return self.network_model == "ac" or (
            self.network_model != "dc" and bool(self.network.resistance_pu.any())
        )


def dispatch_hours(
    inputs: DayAhead, advance: Callable[[int], None] = lambda hours: None
) -> dict[str, pl.DataFrame]:
    """The tables `prices`, `dispatch`, `served_load`, `hours` and the others that are by hour."""
    network, hours = inputs.network, inputs.hours
    stack = Stack.of(network, inputs.offers, inputs.loads, inputs.unserved_price)
    low, high = stack.ranges_mw(inputs.profiles, len(hours))
    blocks, scheduled = low.shape[1], inputs.contracts.scheduled(network, hours)
    modelled = stack
    if paths := scheduled.paths.height:
        value = np.repeat([inputs.contracts.curtailment_price, inputs.unserved_price], paths)
        modelled = stack.with_transfers(sp.hstack([scheduled.at_bus] * 2), value)
        low = np.pad(low, ((0, 0), (0, 2 * paths)))
        high = np.hstack([high, scheduled.within_mw, scheduled.beyond_mw])
    elif not blocks:  # a model needs a column, so an idle market gets a transfer of 0 MW
        modelled = stack.with_transfers(sp.csr_array((len(network.buses), 1)), np.zeros(1))
        low = high = np.zeros((len(hours), 1))
    runs: list[tuple[Ints, Dispatched]] = []
    state_names = np.full(len(hours), None)
    binding, seen = [], NO_CONSTRAINTS
    for state, members in inputs.contracts.states(network, inputs.outages, hours):
        state_names[members] = state.name
        if paths:
            high[members, blocks:] *= np.tile(scheduled.connected(state), 2)
        new_model = partial(_model, inputs, state, modelled)
        for batch, run in solve_in_batches(
            new_model, Ranges(hours, low, high), members, seen, threads=inputs.network_model == "dc"
        ):
            runs.append((batch, run))
            binding.append(_binding_constraints(state, hours[batch], run))
            seen = np.union1d(seen, run.constraints)
            advance(len(batch))

    order = np.argsort(np.concatenate([batch for batch, _ in runs]))

    def gathered(name: str) -> Floats:
        return np.concatenate([getattr(run, name) for _, run in runs])[order]

    block_mw, within_mw, beyond_mw, _ = np.hsplit(gathered("block_mw"), blocks + paths * np.arange(3))
    lmp = gathered("lmp")
    has_losses = inputs.has_losses
    loss = gathered("loss_price") if has_losses else np.zeros_like(lmp)
    congestion = lmp - lmp[:, [network.reference_bus]] - loss
    path_price = -congestion @ scheduled.at_bus
    rent = np.vecdot(path_price, within_mw + beyond_mw) - np.vecdot(congestion[:, stack.bus], block_mw)
    summary = pl.DataFrame(
        {
            "hour_start": utc_series(hours),
            "cost": tidy(stack.offer_cost(block_mw)),
            "rent": tidy(rent),
            "unserved_mw": tidy((block_mw - low[:, :blocks]).clip(0)[:, stack.is_fixed].sum(axis=1)),
            "overload_mw": tidy(gathered("overload_mw")),
            "island_rent": tidy(gathered("island_rent")),
            "price_tie": gathered("price_tie"),
            "outages": pl.Series(state_names.tolist(), dtype=pl.String),
        }
    )
    links = pl.DataFrame({"link": pl.Series(network.links, dtype=pl.String)})
    tables = {
        "prices": prices_of(network, hours, lmp, loss),
        "dispatch": _by_name(stack, hours, block_mw, loads=False),
        "served_load": _by_name(stack, hours, -block_mw, loads=True),
        "link_flows": hourly(hours, links, mw=gathered("link_mw")),
        "control_settings": _shifter_settings(network, hours, gathered("link_mw")),
        "binding_constraints": pl.concat(binding).sort("hour_start", "element", "direction", "contingency"),
        "hours": summary,
        "contract_flows": _contract_flows(scheduled, hours, within_mw, beyond_mw, path_price),
    }
    if has_losses:
        injection_mw = (
            block_mw @ network.node_weights[stack.bus] + (within_mw + beyond_mw) @ scheduled.at_bus.T
        )
        tables["hourly_losses"] = hourly_losses(inputs, injection_mw, lmp, congestion)
    return tables | _own_tables(hours, runs)


def _model(inputs: DayAhead, state: GridState, stack: Stack) -> DispatchModel:
    if inputs.network_model == "dc-losses":
        return LossyDispatch(state, stack, inputs.overload_price, inputs.unserved_price)
    if inputs.network_model == "ac":
        from ftr_assets.clearing.ac.dispatch import AcDispatch  # CasADi is slow to import

        return AcDispatch(state, stack, inputs.overload_price, inputs.unserved_price)
    return Dispatch(state, stack, inputs.overload_price, inputs.unserved_price)


def hourly_losses(inputs: DayAhead, injection_mw: Floats, lmp: Floats, congestion: Floats) -> pl.DataFrame:
    """The table of that name, from hours x buses."""
    network = inputs.network
    # Losses that earn money make the cost concave.
    earns = network.resistance_pu * lmp[:, network.branch_ends].sum(axis=2) < -ZERO_PRICE * np.abs(
        network.resistance_pu
    )
    return pl.DataFrame(
        {
            "hour_start": utc_series(inputs.hours),
            "network": inputs.network_model,
            "loss_mw": tidy(injection_mw.sum(axis=1)),
            "surplus": tidy(-np.vecdot(lmp - congestion, injection_mw)),
            "local_optimum": earns.any(axis=1) | (inputs.network_model == "ac"),
        }
    )


def _own_tables(hours: Times, runs: list[tuple[Ints, Dispatched]]) -> dict[str, pl.DataFrame]:
    parts: dict[str, list[pl.DataFrame]] = {}
    for batch, run in runs:
        for name, rows in run.tables.items():
            start = utc_series(hours[batch[rows["hour"].to_numpy()]])
            parts.setdefault(name, []).append(rows.select(start, pl.exclude("hour")))
    return {name: pl.concat(each).sort("hour_start", maintain_order=True) for name, each in parts.items()}


def hourly(hours: Times, keys: pl.DataFrame, **values: Floats) -> pl.DataFrame:
    """A row for each hour and key, from arrays of hours x keys."""
    repeated = keys[np.tile(np.arange(keys.height), len(hours))]
    columns = {name: tidy(array).ravel() for name, array in values.items()}
    return repeated.select(utc_series(np.repeat(hours, keys.height)), pl.all()).hstack(pl.DataFrame(columns))


def prices_of(network: Network, hours: Times, bus_lmp: Floats, bus_loss: Floats) -> pl.DataFrame:
    lmp, loss = bus_lmp @ network.node_weights.T, bus_loss @ network.node_weights.T
    energy = np.broadcast_to(bus_lmp[:, [network.reference_bus]], lmp.shape)
    nodes = pl.DataFrame({"node": network.nodes})
    return hourly(hours, nodes, lmp=lmp, energy=energy, congestion=lmp - energy - loss, loss=loss)


def _shifter_settings(network: Network, hours: Times, link_mw: Floats) -> pl.DataFrame:
    names = pl.DataFrame({"branch": pl.Series(network.branches, dtype=pl.String).gather(network.shifters)})
    settings = hourly(hours, names, shift_deg=np.degrees(network.shifts_rad(link_mw)[:, network.shifters]))
    return settings.with_columns(tap=pl.lit(None, pl.Float64))


def _by_name(stack: Stack, hours: Times, block_mw: Floats, loads: bool) -> pl.DataFrame:
    label = "load" if loads else "resource"
    blocks = stack.blocks.with_row_index("block").filter(pl.col("is_load") == loads).rename({"name": label})
    keys = blocks.select(label, "bus", "participant").unique(maintain_order=True)
    pairs = blocks.join(keys.with_row_index("key"), on=keys.columns, nulls_equal=True)
    adding = sp.csr_array(
        (np.ones(pairs.height), (pairs["block"].to_numpy(), pairs["key"].to_numpy())),
        shape=(stack.blocks.height, keys.height),
    )
    return hourly(hours, keys, mw=block_mw @ adding).select("hour_start", label, "bus", "mw", "participant")


def _contract_flows(
    scheduled: Scheduled, hours: Times, within_mw: Floats, beyond_mw: Floats, price: Floats
) -> pl.DataFrame:
    return hourly(
        hours,
        scheduled.paths.select("contract", "participant", "source", "sink"),
        scheduled_mw=scheduled.within_mw + scheduled.beyond_mw,
        mw=within_mw + beyond_mw,
        refunded_mw=within_mw * (scheduled.paths["treatment"] == "placeholder").to_numpy(),
        price=price,
    ).filter(pl.col("scheduled_mw") > 0)


def _binding_constraints(state: GridState, hours: Times, run: Dispatched) -> pl.DataFrame:
    hour, which = np.nonzero(run.shadow_price)
    constraints = run.constraints[which]
    return state.topology.describe(constraints).select(
        utc_series(hours[hour]),
        pl.all(),
        limit_mw=state.limit_mw(constraints),
        flow_mw=tidy(run.flow_mw[hour, which]),
        shadow_price=tidy(run.shadow_price[hour, which]),
        market_flow_mw=tidy(run.market_flow_mw[hour, which]),
    )
