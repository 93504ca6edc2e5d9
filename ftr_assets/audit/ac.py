"""Verifies that stored voltages are a power flow of the stored dispatch, within the intact grid's limits.

It works from complex admittances, and so shares no equation with the dispatch.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Times
from ftr_assets.audit.compare import Findings, faults
from ftr_assets.clearing.day_ahead import DayAhead, hourly
from ftr_assets.grid import graph
from ftr_assets.grid.ac.admittance import Complexes, ac_of, two_ports
from ftr_assets.grid.network import BASE_MVA, NORMAL, Network

_TOLERANCE_MVA = 0.01
_TOLERANCE = 1e-5  # of a voltage or a setting
_STORED_PU = 1e-9  # how far a stored voltage is rounded


def ac_findings(
    inputs: DayAhead, stored: Mapping[str, pl.DataFrame], injection_mw: Floats, link_mw: Floats
) -> Findings:
    """`injection_mw` is hours x buses, and `link_mw` hours x links."""
    network, hours, ac = inputs.network, inputs.hours, ac_of(inputs.network)
    buses, branches = pl.DataFrame({"bus": network.buses}), pl.DataFrame({"branch": network.branches})
    by_bus, by_branch = (
        _by_hour(stored[table], hours, keys)
        for table, keys in (("voltages", buses), ("control_settings", branches))
    )
    if (missing := np.isnan(by_bus["voltage_pu"])).any():
        yield from _flagged("voltages", hours, buses, missing, "the row is missing")
        return
    size, live = by_bus["voltage_pu"], by_bus["voltage_pu"] > 0
    tap = np.where(np.isnan(by_branch["tap"]), ac.tap, by_branch["tap"])
    shift_deg = np.where(
        np.isnan(by_branch["shift_deg"]), np.degrees(network.shift_rad), by_branch["shift_deg"]
    )
    for table, keys, name, values, bounds, applies in (
        ("voltages", buses, "voltage_pu", size, ac.voltage_range_pu[NORMAL], live),
        ("voltages", buses, "supply_mvar", by_bus["supply_mvar"], ac.reactive_range_mvar, live),
        ("voltages", buses, "shunt_mvar", by_bus["shunt_mvar"], ac.shunt_range_mvar, live),
        ("control_settings", branches, "tap", tap, ac.tap_range, True),
        ("control_settings", branches, "shift_deg", shift_deg, np.degrees(network.shift_range_rad), True),
    ):
        outside = applies & (np.maximum(bounds[:, 0] - values, values - bounds[:, 1]) > _TOLERANCE)
        yield from _flagged(table, hours, keys, outside, f"{name} is outside its range")

    in_service, rating = np.zeros(tap.shape, dtype=bool), np.zeros(tap.shape)
    for state, members in inputs.contracts.states(network, inputs.outages, hours):
        in_service[members] = state.topology.in_service
        rating[members] = state.limits_mw[NORMAL, : len(network.branches)].max(axis=1)
    mva, doubt = _branch_mva(
        network, np.asarray(size * np.exp(1j * np.radians(by_bus["angle_deg"]))), tap, np.radians(shift_deg)
    )
    mva, doubt = mva * in_service[:, :, None], doubt * in_service
    at_bus = network.node_weights[network.branch_ends.ravel()]
    drawn = mva.reshape(len(hours), -1) @ at_bus + size**2 * (ac.shunt_mw - 1j * by_bus["shunt_mvar"])
    reactive = by_bus["supply_mvar"] + by_bus["shortage_mvar"] - by_bus["load_mvar"]
    given = injection_mw - link_mw @ graph.incidence(len(network.buses), network.link_ends) + 1j * reactive
    unbalanced = np.abs(drawn - given) > _TOLERANCE_MVA + np.repeat(doubt, 2, axis=1) @ at_bus
    yield from _flagged("voltages", hours, buses, unbalanced, "the power at this bus does not balance")

    over = (np.abs(mva).max(axis=2) - np.where(rating > 0, rating, np.inf) - doubt - _TOLERANCE_MVA).clip(0)
    totals = _by_hour(stored["hours"].select("hour_start", "overload_mw"), hours, pl.DataFrame({"all": [0]}))
    hidden = (over > 0) & (over.sum(axis=1, keepdims=True) > totals["overload_mw"])
    yield from _flagged(
        "voltages", hours, branches, hidden, "they overload it by more than the hour's overload_mw"
    )


def _branch_mva(
    network: Network, voltage: Complexes, tap: Floats, shift_rad: Floats
) -> tuple[Complexes, Floats]:
    """Hours x branches x ends: the power into each. And by branch, what the rounding of voltages may hide."""
    ends, mva = voltage[:, network.branch_ends], np.zeros((*tap.shape, 2), dtype=complex)
    settings, which = np.unique(np.hstack([tap, shift_rad]), axis=0, return_inverse=True)
    for each, setting in enumerate(settings):
        ports, here = two_ports(network, *np.split(setting, 2)), ends[which == each]
        mva[which == each] = BASE_MVA * here * np.einsum("bij,hbj->hbi", ports, here).conj()
    return mva, 4 * BASE_MVA * _STORED_PU * np.abs(two_ports(network)[:, 0, 1])


def _by_hour(rows: pl.DataFrame, hours: Times, keys: pl.DataFrame) -> dict[str, Floats]:
    """Each column as hours x keys; NaN for a row that is missing."""
    wanted = hourly(hours, keys, place=np.zeros((len(hours), keys.height))).drop("place")
    key = [name for name in wanted.columns if name in rows.columns]
    found = wanted.join(rows.unique(key), on=key, how="left", maintain_order="left").drop(wanted.columns)
    return {each.name: each.to_numpy().reshape(len(hours), keys.height) for each in found}


def _flagged(table: str, hours: Times, keys: pl.DataFrame, wrong: Bools, message: str) -> Findings:
    if wrong.any():
        rows = hourly(hours, keys, wrong=wrong.astype(float)).filter(pl.col("wrong") > 0)
        yield from faults(table, rows, ("hour_start", *keys.columns), message)
