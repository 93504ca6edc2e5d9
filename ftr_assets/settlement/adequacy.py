"""Revenue adequacy: in an hour whose own grid passes the feasibility test, rent covers the targets."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.feasibility import LinkSetting
from ftr_assets.errors import SolveError
from ftr_assets.grid.screening import suspects
from ftr_assets.rights.bulk_loading import BulkLoading, choice_reach_mw
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.energy_losses import less_losses, with_losses
from ftr_assets.rights.loading import Loading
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
    uses, members = Uses.of(held, shadow[0].state.network), calendar.members
    parts = calendar.partition(held["tou"].unique())
    within = [[name for name in members if members[tou] <= members[name]] for tou in parts]
    mw = np.array([(held["mw"] * held["tou"].is_in(names)).to_numpy() for names in within])
    feasible = np.ones(len(classes["all"]), dtype=bool)
    reach_mw: dict[bytes, Floats] = {}  # by topology, which a derating leaves alone
    for each in shadow:
        state, topology = with_losses(each.state) if has_losses else each.state, each.state.topology
        is_bulk, key = len(uses.choices) > topology.element_count, topology.in_service.tobytes()
        if is_bulk and key not in reach_mw:
            reach_mw[key] = choice_reach_mw(topology, uses.choices, mw @ uses.chooses.T)
        for number, tou in enumerate(parts):
            if len(hours := each.hours[classes[tou][each.hours]]):
                loading = (
                    BulkLoading(state, uses, mw[number], reach_mw[key][number])
                    if is_bulk
                    else Loading(state, uses, mw[number], topology.shift_flow_mw)
                )
                feasible[hours] = _can_fit(loading)
    return feasible


def _can_fit(loading: Loading) -> bool:
    try:
        loading = less_losses(loading)
    except SolveError:  # energy rights that have no power flow
        return False
    has_links = bool(loading.state.network.links)
    return _fits(loading) or (has_links and _fits(loading.with_links(LinkSetting(loading).solve())))


def _fits(loading: Loading) -> bool:
    """Stops at the first constraint exceeded, which a quick look nearly always finds."""
    state = loading.state
    for worst_only in (True, False):
        found = suspects(
            state, loading.reach_mw, FEASIBLE_MW, named=loading.uses.flowgates, worst_only=worst_only
        )
        for some in np.split(found, range(_CONSTRAINTS_AT_ONCE, len(found), _CONSTRAINTS_AT_ONCE)):
            if (loading.on(some) > state.limit_mw(some) + FEASIBLE_MW).any():
                return False
    return True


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
