"""Revenue adequacy: in an hour whose own grid passes the feasibility test, rent covers the targets."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.feasibility import LinkSetting
from ftr_assets.errors import SolveError
from ftr_assets.grid.network import NORMAL
from ftr_assets.grid.screening import NO_CONSTRAINTS, suspects
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.chosen_use import bulk_reach_mw, is_bulk
from ftr_assets.rights.energy_losses import less_losses, with_losses
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.periods import periods_of
from ftr_assets.rights.uses import Uses
from ftr_assets.settlement.targets import ShadowPrices
from ftr_assets.tolerances import FEASIBLE_MW

_CONSTRAINTS_AT_ONCE = 512


def feasible_hours(
    held: pl.DataFrame,
    calendar: Calendar,
    classes: dict[str, Bools],
    shadow: list[ShadowPrices],
    has_losses: bool = False,
) -> Bools:
    """Whether the rights in force in each hour fit the grid as it really was."""
    uses, periods = Uses.of(held, shadow[0].state.network), periods_of(calendar, [], held["tou"].unique())
    mw = np.array([held["mw"].to_numpy() * period.covered_by(held) for period in periods])
    feasible = np.ones(len(classes["all"]), dtype=bool)
    reach_mw: dict[bytes, Floats] = {}  # by topology, which a derating leaves alone
    link_mw = np.zeros(len(shadow[0].state.network.links))
    for each in shadow:
        state, topology = with_losses(each.state) if has_losses else each.state, each.state.topology
        key = topology.in_service.tobytes()
        if key not in reach_mw and is_bulk(topology, uses.choices):
            reach_mw[key] = bulk_reach_mw(topology, uses.choices, mw @ uses.chooses.T)
        for number, period in enumerate(periods):
            if len(hours := each.hours[classes[period.tou][each.hours]]):
                known_mw = reach_mw[key][number] if key in reach_mw else None
                loading = Loading(state, uses, mw[number], topology.shift_flow_mw, known_mw)
                setting = _fitting_links(loading, link_mw)
                feasible[hours], link_mw = setting is not None, link_mw if setting is None else setting
    return feasible


def _fitting_links(loading: Loading, likely_mw: Floats) -> Floats | None:
    """A setting of the links under which the rights fit, if there is one."""
    try:
        loading = less_losses(loading)
    except SolveError:  # energy rights that have no power flow
        return None
    if not len(constraints := _some_exceeded(tried := loading.with_links(likely_mw))):
        return likely_mw
    state = loading.state
    limits_mw = state.limits_mw[NORMAL, state.network.first_link : len(state.network.elements)]
    # No model is needed where one constraint alone is beyond what the links can do for it.
    factors = state.factors(constraints)[1] if len(likely_mw) else np.zeros((len(constraints), 0))
    room_mw = np.where(factors > 0, limits_mw[:, 1] + likely_mw, limits_mw[:, 0] - likely_mw)
    relief_mw = (np.abs(factors) * np.where(factors == 0, 0, room_mw)).sum(axis=1)
    if (tried.on(constraints) - relief_mw > state.limit_mw(constraints) + FEASIBLE_MW).any():
        return None
    link_mw = LinkSetting(loading).solve()
    return None if len(_some_exceeded(loading.with_links(link_mw))) else link_mw


def _some_exceeded(loading: Loading) -> Ints:
    """Stops at the first constraints exceeded, which a quick look nearly always finds."""
    state = loading.state
    for worst_only in (True, False):
        found = suspects(
            state, loading.reach_mw, FEASIBLE_MW, named=loading.uses.flowgates, worst_only=worst_only
        )
        for some in np.split(found, range(_CONSTRAINTS_AT_ONCE, len(found), _CONSTRAINTS_AT_ONCE)):
            if (beyond := loading.on(some) > state.limit_mw(some) + FEASIBLE_MW).any():
                return some[beyond]
    return NO_CONSTRAINTS


def failing_hours(adequacy: pl.DataFrame) -> Bools:
    """Those that are not feasible, and those in which the rights fit only without the refunded schedules."""
    refunds = pl.col("contract_refunds")
    short = (refunds != 0) & (pl.col("target") + refunds - pl.col("rent") > 0.001)
    return adequacy.select(~pl.col("feasible") | short).to_series().to_numpy()


def gap_rent(hours: pl.DataFrame, binding: pl.DataFrame) -> Floats:
    """By hour, the rent less shadow prices x the flows of market injections."""
    explained = binding.group_by("hour_start").agg(
        explained=(pl.col("shadow_price") * pl.col("market_flow_mw")).sum()
    )
    joined = hours.join(explained, on="hour_start", how="left", maintain_order="left")
    return (joined["rent"] - joined["explained"].fill_null(0)).to_numpy()


def rent_mismatches(hours: pl.DataFrame, binding: pl.DataFrame) -> pl.DataFrame:
    """The hours whose rent is not shadow prices x the flows of market injections, plus the islands' gap."""
    compared = hours.select(
        "hour_start",
        "rent",
        explained=pl.col("rent") - pl.Series(gap_rent(hours, binding)) + pl.col("island_rent"),
    )
    return compared.filter((pl.col("rent") - pl.col("explained")).abs() > 0.001 + 1e-9 * pl.col("rent").abs())


def breaches(adequacy: pl.DataFrame, binding: pl.DataFrame) -> pl.DataFrame:
    """The feasible hours in which rent falls short by more than the feasibility tolerance is worth."""
    worth = binding.group_by("hour_start").agg(forgiven=FEASIBLE_MW * pl.col("shadow_price").sum())
    short = pl.col("target") - pl.col("rent") > 0.001 + pl.col("forgiven").fill_null(0)
    return (
        adequacy.join(worth, on="hour_start", how="left").filter(pl.col("feasible"), short).drop("forgiven")
    )
