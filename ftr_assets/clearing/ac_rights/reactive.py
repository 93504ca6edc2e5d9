"""Reactive factors for the DC model, from what the AC model makes of a set of rights."""

import logging
from collections.abc import Sequence

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.ac_rights.feasibility import Fitted
from ftr_assets.clearing.ac_rights.loading import AcLoading, Tangents
from ftr_assets.clearing.ac_rights.survey import Survey
from ftr_assets.grid.ac.admittance import Complexes
from ftr_assets.grid.network import BASE_MVA, Network
from ftr_assets.tolerances import AC_FEASIBLE_MW

# The next auction will load the grid somewhat differently, so each allowance is this much larger than seen.
_MARGIN, _LEAST_MARGIN = 1.5, 0.005
_LEAST_PART = 0.1  # of the largest contribution to a broken limit that has no factor of its own
_LEAST_SHARE = 0.2  # in a meshed grid, a branch that may carry nothing would stop every right
_DECIMALS = 3
_NOTES = logging.getLogger("ftr.notes")


def reactive_factors(network: Network, system_factor: float, fitted: Sequence[Fitted]) -> pl.DataFrame:
    """A `reactive_factor` for each branch. None is above the branch's present one, so repeating settles."""
    branches = len(network.branches)
    share = np.ones(branches)
    for each in fitted:
        loading = each.window.loading(each.window.unawarded)
        branch, left = _for_ratings(each, loading)
        curable = ~np.isin(branch, _overloaded_when_idle(each, loading))
        np.minimum.at(share, branch[curable], left[curable].clip(_LEAST_SHARE))
        crowded = branch[curable & (left < _LEAST_SHARE)]
        share = np.minimum(share, _for_other_limits(each, loading, crowded))
    present = network.reactive_factor[:branches] / (system_factor or 1)
    rounded = np.floor(share / (system_factor or 1) * 10**_DECIMALS) / 10**_DECIMALS
    return pl.DataFrame(
        {"branch": network.branches, "reactive_factor": np.minimum(present, rounded).round(12)},
        {"branch": pl.String, "reactive_factor": pl.Float64},
    )


def _overloaded_when_idle(fitted: Fitted, loading: AcLoading) -> Ints:
    """Branches whose rating is broken with no rights on the grid, as by a cable's charging."""
    gauges, limits = loading.gauges, fitted.window.limits
    idle = Survey(AcLoading(gauges, loading.uses, 0 * loading.mw, loading.setting), limits).estimate
    found = gauges.network.decode(gauges.named(np.flatnonzero(idle > limits + AC_FEASIBLE_MW)))[0]
    found = np.unique(found[found < len(gauges.network.branches)])
    if len(found):
        names = ", ".join(gauges.network.branches[branch] for branch in found)
        _NOTES.info(f"No reactive factor helps these branches, which are overloaded with no rights: {names}")
    return found


def _for_ratings(fitted: Fitted, loading: AcLoading) -> tuple[Ints, Floats]:
    """The share of a rating that DC flow may take, were the branch loaded up to its rating in MVA."""
    window, gauges, network = fitted.window, loading.gauges, loading.network
    survey, stride = Survey(loading, window.limits, every_gauge=True), window.limits.shape[1]
    rated = gauges.with_to_ends(np.arange(2 * len(network.branches)) * stride) // stride
    worst = rated * stride + (survey.estimate - window.limits)[rated].argmax(axis=1)
    broken = fitted.beyond.constraints[np.isin(fitted.beyond.constraints // stride, rated)]
    constraints = np.unique(np.concatenate([broken, worst, rated * stride]))
    rating = window.limits.flat[constraints]
    found = survey.examine(constraints[np.isfinite(rating) & (rating > 0)])

    named, rating = gauges.named(found.constraints), window.limits.flat[found.constraints]
    branch, direction, _ = network.decode(named)
    end, taken_mw = (named != found.constraints) * 1, loading.flowgate_mw(named).clip(0, rating)
    power = _power(loading, found, branch, end)
    more_mw = power.real * (1 - 2 * end) * (1 - 2 * direction) - _dc_flow_mw(loading, found, named)
    # The branch's own losses grow with the square of its loading, and each end supplies half.
    room_mva = rating - taken_mw
    growth = (room_mva**2 - np.abs(power) ** 2).clip(0) / (2 * BASE_MVA)
    mvar = np.abs(power.imag) + growth * np.abs(loading.flow.ac.reactance_pu[branch])
    more_mw = np.abs(more_mw) + growth * np.abs(network.resistance_pu[branch])
    lost_mw = room_mva - np.sqrt((room_mva**2 - mvar**2).clip(0)) + more_mw
    seen = 1 - lost_mw / rating
    return branch, np.maximum(1 - _MARGIN * lost_mw / rating - _LEAST_MARGIN, seen / 2)


def _power(loading: AcLoading, found: Tangents, branch: Ints, end: Ints) -> Complexes:
    """The MVA into one end of one branch in each power flow."""
    at_ends = np.take_along_axis(found.pu, loading.network.branch_ends[branch], axis=1)
    current = (loading.flow.ports[branch, end] * at_ends).sum(axis=1)
    return BASE_MVA * at_ends[np.arange(len(end)), end] * current.conj()


def _for_other_limits(fitted: Fitted, loading: AcLoading, crowded: Ints) -> Floats:
    """A voltage, an angle or an interface is relieved by holding back the branches that load it most.

    So is a `crowded` branch, which is filled by the losses and the Mvar of others.
    """
    gauges, network, limits = loading.gauges, loading.network, fitted.window.limits
    beyond, branches = fitted.beyond, np.arange(len(network.branches))
    gauge = network.decode(gauges.named(beyond.constraints))[0]
    excess = beyond.value - limits.flat[beyond.constraints]
    is_island = (gauge >= gauges.first_island) & (gauge < gauges.first_to_end)
    is_other = ((gauge >= len(branches)) & ~is_island) | np.isin(gauge, crowded)
    rows = np.flatnonzero(is_other & (excess > AC_FEASIBLE_MW))
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    share = np.ones(len(branches))
    for row in rows[np.unique(gauge[rows], return_index=True)[1]]:  # the worst contingency of each
        one, lost = beyond.take(np.array([row])), network.decode(beyond.constraints[row])[2]
        flow_mw = _dc_flow_mw(loading, one, network.encode(branches, 0, lost))
        rating = limits.flat[network.encode(branches, (flow_mw < 0) * 1, lost)]
        adds = flow_mw * (one.per_mw[0, network.branch_ends] @ [1, -1])
        main = (adds > _LEAST_PART * adds.max()) & np.isfinite(rating) & (rating > 0)
        if main.any():
            # The reading goes with the square of the flows, so its slope overstates the relief up to twice.
            left = max(0.5, 1 - 2 * _MARGIN * excess[row] / adds[main].sum())
            share[main] = np.minimum(share[main], left * np.abs(flow_mw[main]) / rating[main])
    return share


def _dc_flow_mw(loading: AcLoading, found: Tangents, constraints: Ints) -> Floats:
    """On each constraint under its own pattern, or on all under one."""
    state, controls = loading.gauges.state, loading.gauges.controls
    injection_mw = loading.injection_mw(found.pattern) - controls.injection_mw(loading.setting)
    by_bus, by_link = state.factors(constraints)
    fixed_mw = state.contingencies.weights(constraints) @ state.topology.shift_flow_mw
    return np.asarray(
        (by_bus * injection_mw).sum(axis=1) + by_link @ loading.setting[: controls.links] + fixed_mw
    )
