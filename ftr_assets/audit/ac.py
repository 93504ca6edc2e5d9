"""Verifies that stored voltages are a power flow of the stored dispatch, and that they bear out its prices.

It works from complex admittances, and so shares no equation with the dispatch.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Times
from ftr_assets.audit.compare import TOLERANCE, Findings, faults
from ftr_assets.clearing.day_ahead import DayAhead, hourly
from ftr_assets.grid import graph
from ftr_assets.grid.ac.admittance import Complexes, ac_of, two_ports
from ftr_assets.grid.network import BASE_MVA, NORMAL, positions

_TOLERANCE_MVA = 0.01
_STORED_PU = 1e-9  # how far a stored voltage is rounded
_PRICE_SHARE = 1e-6  # how exact the solver's prices are, beside the hour's largest


def ac_findings(
    inputs: DayAhead, stored: Mapping[str, pl.DataFrame], injection_mw: Floats, link_mw: Floats, lmp: Floats
) -> Findings:
    """`injection_mw` and `lmp` are hours x buses, and `link_mw` is hours x links."""
    flows = _StoredFlows(inputs, stored)
    if (missing := np.isnan(flows.by_bus["voltage_pu"])).any():
        yield from flows.at_buses("voltages", missing, "the row is missing")
        return
    yield from flows.ranges()
    yield from flows.balances(injection_mw, link_mw)
    yield from flows.ratings()
    yield from flows.prices(lmp)


class _StoredFlows:
    """The intact grid's power flow in each hour. Hours run along the first axis."""

    def __init__(self, inputs: DayAhead, stored: Mapping[str, pl.DataFrame]) -> None:
        network, hours = self._network, self._hours = inputs.network, inputs.hours
        self._stored, self._ac = stored, ac_of(network)
        self._buses = pl.DataFrame({"bus": network.buses})
        self._branches = pl.DataFrame({"branch": pl.Series(network.branches, dtype=pl.String)})
        self.by_bus = _by_hour(stored["voltages"], hours, self._buses)
        moved = _by_hour(stored["control_settings"], hours, self._branches)
        self._tap = np.where(np.isnan(moved["tap"]), self._ac.tap, moved["tap"])
        self._shift_rad = np.where(
            np.isnan(moved["shift_deg"]), network.shift_rad, np.radians(moved["shift_deg"])
        )
        in_service, self._rating = np.zeros((2, *self._tap.shape))
        for state, members in inputs.contracts.states(network, inputs.outages, hours):
            in_service[members] = state.topology.in_service
            self._rating[members] = state.limits_mw[NORMAL, : len(network.branches)].max(axis=1)
        self._at_bus = network.node_weights[network.branch_ends.ravel()]
        self._parts_mva = self._powers() * in_service[:, :, None, None]
        self._mva = self._parts_mva.sum(axis=3)
        # By branch, what the rounding of voltages may hide.
        self._doubt_mva = 4 * _STORED_PU * np.abs(self._parts_mva[:, :, 0, 1])

    def _powers(self) -> Complexes:
        """Hours x branches x 2 x 2: the power into each end that is due to each end's voltage."""
        voltage = self.by_bus["voltage_pu"] * np.exp(1j * np.radians(self.by_bus["angle_deg"]))
        ends = voltage[:, self._network.branch_ends]
        parts = BASE_MVA * ends[:, :, :, None] * ends[:, :, None, :].conj()
        settings, which = np.unique(np.hstack([self._tap, self._shift_rad]), axis=0, return_inverse=True)
        for each, setting in enumerate(settings):
            parts[which == each] *= two_ports(self._network, *np.split(setting, 2)).conj()
        return np.asarray(parts)

    def ranges(self) -> Findings:
        ac, live = self._ac, self.by_bus["voltage_pu"] > 0
        for name, bounds in (
            ("voltage_pu", ac.voltage_range_pu[NORMAL]),
            ("supply_mvar", ac.reactive_range_mvar),
            ("shunt_mvar", ac.shunt_range_mvar),
        ):
            outside = live & _outside(self.by_bus[name], bounds)
            yield from self.at_buses("voltages", outside, f"{name} is outside its range")
        for name, outside in (
            ("tap", _outside(self._tap, ac.tap_range)),
            ("shift_deg", _outside(self._shift_rad, self._network.shift_range_rad)),
        ):
            yield from self._flagged(
                "control_settings", self._branches, outside, f"{name} is outside its range"
            )

    def balances(self, injection_mw: Floats, link_mw: Floats) -> Findings:
        network, bus = self._network, self.by_bus
        shunts = bus["voltage_pu"] ** 2 * (self._ac.shunt_mw - 1j * bus["shunt_mvar"])
        drawn = self._mva.reshape(len(self._hours), -1) @ self._at_bus + shunts
        real = injection_mw - link_mw @ graph.incidence(len(network.buses), network.link_ends)
        given = real + 1j * (bus["supply_mvar"] + bus["shortage_mvar"] - bus["load_mvar"])
        unbalanced = np.abs(drawn - given) > _TOLERANCE_MVA + self._around(self._doubt_mva)
        yield from self.at_buses("voltages", unbalanced, "the power at this bus does not balance")

    def ratings(self) -> Findings:
        rating = np.where(self._rating > 0, self._rating, np.inf)
        over = (np.abs(self._mva).max(axis=2) - rating - self._doubt_mva - _TOLERANCE_MVA).clip(0)
        short = (np.abs(self.by_bus["shortage_mvar"]) - _TOLERANCE_MVA).clip(0)
        totals = self._stored["hours"].select("hour_start", "overload_mw")
        reported = _by_hour(totals, self._hours, pl.DataFrame({"all": [0]}))["overload_mw"]
        hidden = np.hstack([over, short]).sum(axis=1, keepdims=True) > reported
        beyond = "by more than the hour's overload_mw"
        yield from self._flagged(
            "voltages", self._branches, hidden & (over > 0), f"it is overloaded {beyond}"
        )
        yield from self.at_buses("voltages", hidden & (short > 0), f"it is short of MVAr {beyond}")

    def prices(self, lmp: Floats) -> Findings:
        """At an optimum, turning one bus's angle gains nothing at the prices of real and reactive power."""
        network = self._network
        price = (lmp - 1j * self.by_bus["reactive_price"])[:, network.branch_ends]
        ahead, back = self._parts_mva[:, :, 0, 1], self._parts_mva[:, :, 1, 0]
        gain = (price[:, :, 1] * back - price[:, :, 0] * ahead).imag
        gain = gain @ graph.incidence(len(network.buses), network.branch_ends)
        doubt = 10 * TOLERANCE + _PRICE_SHARE * np.abs(price).max(axis=(1, 2), initial=0)[:, None]
        wrong = (np.abs(gain) > doubt * self._around(np.abs(ahead))) & ~self._beside_a_price()
        yield from self.at_buses("prices", wrong, "the lmp does not fit those of the neighbouring buses")

    def _beside_a_price(self) -> Bools:
        """By bus: whether a limit with a price also bears on its angle. After a contingency, any does."""
        network, hours = self._network, self._hours
        limits = self._stored["binding_ac_limits"].filter(
            pl.col("kind").str.ends_with("angle") | pl.col("contingency").is_not_null()
        )
        rows = pl.concat(
            each.select("hour_start", "element", "contingency")
            for each in (self._stored["binding_constraints"], limits)
        )
        hour = np.searchsorted(hours, rows["hour_start"].to_numpy())
        element = positions(rows["element"], network.elements)
        priced = np.zeros((len(hours), len(network.elements) + 1))
        priced[hour, element] = 1
        priced[hour[rows["contingency"].is_not_null().to_numpy()]] = 1
        branches = len(network.branches)
        on_branch = priced[:, :branches] + priced[:, branches : network.first_link] @ abs(
            network.interface_weights
        )
        return self._around(on_branch) > 0

    def _around(self, by_branch: Floats) -> Floats:
        """By bus, the sum over its branches."""
        return np.asarray(np.repeat(by_branch, 2, axis=1) @ self._at_bus)

    def at_buses(self, table: str, wrong: Bools, message: str) -> Findings:
        return self._flagged(table, self._buses, wrong, message)

    def _flagged(self, table: str, keys: pl.DataFrame, wrong: Bools, message: str) -> Findings:
        if wrong.any():
            rows = hourly(self._hours, keys, wrong=wrong.astype(float)).filter(pl.col("wrong") > 0)
            yield from faults(table, rows, ("hour_start", *keys.columns), message)


def _outside(values: Floats, bounds: Floats) -> Bools:
    return np.maximum(bounds[:, 0] - values, values - bounds[:, 1]) > TOLERANCE


def _by_hour(rows: pl.DataFrame, hours: Times, keys: pl.DataFrame) -> dict[str, Floats]:
    """Each column as hours x keys; NaN for a row that is missing."""
    wanted = hourly(hours, keys, place=np.zeros((len(hours), keys.height))).drop("place")
    key = [name for name in wanted.columns if name in rows.columns]
    found = wanted.join(rows.unique(key), on=key, how="left", maintain_order="left").drop(wanted.columns)
    return {each.name: each.to_numpy().reshape(len(hours), keys.height) for each in found}
