"""Verifies a month's stored dispatch: it is feasible and consistent with its prices, and so optimal.

Where losses make the problem non-convex, the same conditions show only a local optimum.
"""

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Times
from ftr_assets.audit.ac import ac_findings
from ftr_assets.audit.compare import TOLERANCE, Findings, differences, faults
from ftr_assets.audit.flows import InState
from ftr_assets.audit.losses import OnAc, WithLosses
from ftr_assets.audit.offers import Units
from ftr_assets.clearing.day_ahead import DayAhead, hourly, hourly_losses, prices_of
from ftr_assets.clearing.stack import Stack
from ftr_assets.grid.network import positions
from ftr_assets.inputs.market import Market
from ftr_assets.rights.calendar import utc_series
from ftr_assets.settlement.contracts import charges_of
from ftr_assets.steps.dispatch import DAY_AHEAD_DISPATCH, day_ahead_of
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES

_MODELS = {"dc": InState, "dc-losses": WithLosses, "ac": OnAc}


def verify_dispatch(market: Market, store: Store, month: str) -> Findings:
    inputs = day_ahead_of(market, month)
    network, hours, buses = inputs.network, inputs.hours, len(inputs.network.buses)
    stored = {table: store.read(table, DAY_AHEAD_DISPATCH.name, month) for table in DAY_AHEAD_DISPATCH.tables}
    stack = Stack.of(network, inputs.offers, inputs.loads, inputs.unserved_price)
    low, high = stack.ranges_mw(inputs.profiles, len(hours))
    resources, loads = (Units.of(stack, low, high, label) for label in ("resource", "load"))
    nodes = pl.DataFrame({"node": network.nodes})
    keys = {
        "dispatch": resources.keys,
        "served_load": loads.keys,
        "link_flows": pl.DataFrame({"link": pl.Series(network.links, dtype=pl.String)}),
        "prices": nodes,
    }
    output_mw, served_mw, link_mw, node_lmp = (
        _matrix(table, stored[table], hours, rows, "lmp" if table == "prices" else "mw")
        for table, rows in keys.items()
    )
    lmp, loss = node_lmp[:, :buses], _matrix("prices", stored["prices"], hours, nodes, "loss")[:, :buses]
    for table, mw in (("dispatch", output_mw), ("served_load", served_mw), ("link_flows", link_mw)):
        yield from differences(table, stored[table], hourly(hours, keys[table], mw=mw))

    at_bus = [
        network.node_weights[positions(units.keys["bus"], network.buses)] for units in (resources, loads)
    ]
    scheduled = inputs.contracts.scheduled(network, hours)
    contract_mw = _matrix("contract_flows", stored["contract_flows"], hours, scheduled.paths, "mw")
    injection_mw = output_mw @ at_bus[0] - served_mw @ at_bus[1] + contract_mw @ scheduled.at_bus.T
    has_supply = (high > 0) @ network.node_weights[stack.bus] > 0

    due_lmp, due_loss = np.zeros(lmp.shape), np.zeros(lmp.shape)
    totals: dict[str, Floats] = {}
    cut_off, dead = np.zeros(lmp.shape, dtype=bool), np.zeros(lmp.shape, dtype=bool)
    outages = np.full(len(hours), None)
    for state, members in inputs.contracts.states(network, inputs.outages, hours):
        binding = stored["binding_constraints"].filter(
            pl.col("hour_start").is_in(utc_series(hours[members]).implode())
        )
        each = _MODELS[inputs.network_model if inputs.has_losses else "dc"](
            state,
            hours[members],
            injection_mw[members],
            link_mw[members],
            lmp[members],
            loss[members],
            has_supply[members],
            binding,
        )
        yield from each.findings(inputs.overload_price)
        due_lmp[members], cut_off[members], dead[members] = each.due_lmp(), each.cut_off, each.dead
        due_loss[members], outages[members] = each.due_loss(), state.name
        for name, total in each.totals().items():
            totals.setdefault(name, np.zeros(len(hours)))[members] = total

    yield from differences("prices", stored["prices"], prices_of(network, hours, due_lmp, due_loss))
    per_mvar = None
    if inputs.network_model == "ac":
        yield from ac_findings(inputs, stored, injection_mw, link_mw, lmp)
        per_mvar = _matrix(
            "voltages", stored["voltages"], hours, pl.DataFrame({"bus": network.buses}), "reactive_price"
        )

    for table, units, mw, sign in (
        ("dispatch", resources, output_mw, 1),
        ("served_load", loads, served_mw, -1),
    ):
        least, most = (sign * bound for bound in units.called_for(lmp, cut_off, dead, per_mvar)[::sign])
        rows = hourly(hours, units.keys, mw=mw, least=least, most=most)
        outside = rows.filter(
            ~pl.col("mw").is_between(pl.col("least") - TOLERANCE, pl.col("most") + TOLERANCE)
        )
        message = "mw is {mw}, but at the stored price it should be from {least} to {most}"
        yield from faults(table, outside, TABLES[table].key, message)

    congestion = lmp - lmp[:, [network.reference_bus]] - loss * inputs.has_losses
    summary = (
        utc_series(hours)
        .to_frame()
        .with_columns(
            **totals,
            cost=resources.cost(lmp, output_mw),
            rent=-(congestion * injection_mw).sum(axis=1),
            unserved_mw=loads.unserved_mw(-served_mw),
            outages=pl.Series(outages.tolist(), dtype=pl.String),
        )
    )
    # The cost follows from the prices only where no minimum output has tripped and no resource is dead.
    has_cost = (output_mw >= resources.low @ resources.adding - TOLERANCE).all(axis=1)
    has_cost &= ~(dead[:, resources.bus] & (resources.low < 0)).any(axis=1)
    size = (np.abs(lmp) * np.abs(injection_mw).clip(1)).sum(axis=1) + 100 * np.abs(output_mw).sum(axis=1)
    yield from _totals("hours", stored["hours"], summary, has_cost, size)
    if inputs.has_losses:
        losses = hourly_losses(inputs, injection_mw, lmp, congestion).drop("local_optimum")
        yield from _totals("hourly_losses", stored["hourly_losses"], losses, has_cost, size)
    yield from _contracts(
        inputs, stored["contract_flows"], contract_mw, congestion, np.asarray(cut_off.any(axis=1))
    )
    charges = charges_of(month, stored["contract_flows"], market.contracts)
    yield from differences("contract_charges", stored["contract_charges"], charges)


def _matrix(table: str, stored: pl.DataFrame, hours: Times, keys: pl.DataFrame, column: str) -> Floats:
    """Hours x keys. A missing row counts as zero, and is reported where the table is compared."""
    key = list(TABLES[table].key)
    wanted = hourly(hours, keys, position=np.zeros((len(hours), keys.height))).select(key)
    if not stored.select(key).equals(wanted):
        stored = wanted.join(stored.unique(key), on=key, how="left", maintain_order="left")
    return stored[column].fill_null(0).to_numpy().reshape(len(hours), keys.height)


def _totals(table: str, stored: pl.DataFrame, due: pl.DataFrame, has_cost: Bools, size: Floats) -> Findings:
    """An hour's money is prices x MW, so it can only be as exact as their rounding allows."""
    found = due.select("hour_start").join(
        stored.unique("hour_start"), on="hour_start", how="left", maintain_order="left"
    )
    close = {}
    for name in {"cost", "rent", "island_rent", "surplus"}.intersection(due.columns):
        agrees = np.abs(found[name].to_numpy() - due[name].to_numpy()) <= 0.001 + 1e-8 * size
        close[name] = np.where(
            agrees | (~has_cost & (name == "cost")), found[name].to_numpy(), due[name].to_numpy()
        )
    yield from differences(table, stored, due.with_columns(**close))


def _contracts(
    inputs: DayAhead, stored: pl.DataFrame, mw: Floats, congestion: Floats, is_split: Bools
) -> Findings:
    scheduled = inputs.contracts.scheduled(inputs.network, inputs.hours)
    price, asked_mw = -congestion @ scheduled.at_bus, scheduled.within_mw + scheduled.beyond_mw
    refunded_mw = (
        np.minimum(mw, scheduled.within_mw) * (scheduled.paths["treatment"] == "placeholder").to_numpy()
    )
    # A schedule gives way only at its own price, or where its ends may have been cut apart.
    firm_mw = scheduled.within_mw * (price < inputs.contracts.curtailment_price - TOLERANCE)
    firm_mw += scheduled.beyond_mw * (price < inputs.unserved_price - TOLERANCE)
    due = hourly(
        inputs.hours,
        scheduled.paths.select("contract", "participant", "source", "sink"),
        scheduled_mw=asked_mw,
        mw=mw.clip(firm_mw * ~is_split[:, None], asked_mw),
        refunded_mw=refunded_mw,
        price=price,
    )
    yield from differences("contract_flows", stored, due.filter(pl.col("scheduled_mw") > 0))
