"""A month's congestion rent against what the rights are owed."""

from dataclasses import replace

import numpy as np
import polars as pl

from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.inputs.market import Market
from ftr_assets.rights.book import legs_of
from ftr_assets.rights.calendar import utc_series
from ftr_assets.rights.kinds import kind_is
from ftr_assets.settlement.ac_adequacy import ac_feasible_hours
from ftr_assets.settlement.adequacy import breaches, failing_hours, feasible_hours, gap_rent, rent_mismatches
from ftr_assets.settlement.attribution import Congestion, attribute, unexplained
from ftr_assets.settlement.losses import LossAccount, loss_causes, warning
from ftr_assets.settlement.money import as_money, to_cents
from ftr_assets.settlement.targets import NodePrices, ShadowPrices, Targets, shadow_prices, targets
from ftr_assets.steps.context import grid_inputs, outages_in
from ftr_assets.steps.step import Check, Need, Result, Step, finding
from ftr_assets.store.store import Store

_RENT_ADDS_UP = Check("rent_adds_up", "Rent equals shadow prices times the flows of market injections.")
_ADEQUATE = Check(
    "rent_covers_targets",
    "Without losses, rent covers the targets in every hour whose grid passes the feasibility test.",
)
_ADEQUATE_WITH_LOSSES = Check(
    "adequate_with_losses",
    "With losses, rent and the loss surplus each cover their part of the targets in those hours.",
    blocking=False,
)
_PAID_LMP = kind_is(lambda kind: kind.paid_on == "lmp")
_ATTRIBUTED = Check("surplus_attributed", "Each hour's terms by constraint add up to rent minus targets.")
_DISPATCH, _DISPATCHED = "day_ahead_dispatch", ("hours", "binding_constraints", "prices", "contract_flows")


def _compute(market: Market, store: Store, month: str) -> Result:
    case, network = market.case, market.case.network
    hours, outages = case.calendar.hours(month), outages_in(market, case.operations.outages, [month])
    held = store.read("holdings", "holdings", month)
    totals, binding, table, flows = (store.read(name, _DISPATCH, month) for name in _DISPATCHED)
    congestion, lmp = (table[name].to_numpy().reshape(len(hours), -1) for name in ("congestion", "lmp"))
    losses, classes = store.read("hourly_losses", _DISPATCH, month), case.calendar.masks(hours)
    has_losses, is_ac = bool(losses.height), "ac" in losses["network"]
    # With losses, the rent answers only for the congestion part of an energy right.
    prices = NodePrices(hours, network.nodes, congestion, congestion if has_losses else lmp)
    shadow = shadow_prices(market.contracts.states(network, outages, hours), hours, binding, is_ac)

    owed = targets(held, prices, classes, shadow)
    feasible = (
        ac_feasible_hours(held, case.calendar, hours, shadow)
        if is_ac
        else feasible_hours(held, case.calendar, classes, shadow, has_losses)
    )
    unexplained_rent = gap_rent(totals, binding) if is_ac else totals["island_rent"].to_numpy()
    dispatched = Congestion(network, outages, prices, shadow, binding, unexplained_rent, flows)
    adequacy = totals.select("hour_start", "rent").with_columns(
        target=owed.by_hour, feasible=feasible, contract_refunds=dispatched.refunds
    )
    found = attribute(held, classes, dispatched, failing_hours(adequacy))
    tables = {
        "adequacy": adequacy,
        "targets": held.with_columns(
            target=as_money(to_cents(owed.by_right)), flowgate_cut=as_money(to_cents(found.cut_by_right))
        ),
        "constraint_surplus": found.constraint_surplus,
        "shortfall_causes": found.shortfall_causes,
        "flowgate_cuts": found.flowgate_cuts,
        "rating_credits": found.rating_credits,
        "class_hours": pl.concat(
            utc_series(hours[mask]).to_frame().with_columns(tou=pl.lit(tou)) for tou, mask in classes.items()
        ),
        "shift_factors": _shift_factors(held, shadow),
    }
    short = breaches(adequacy, binding)
    checks = {
        _RENT_ADDS_UP.name: None if is_ac else finding(rent_mismatches(totals, binding), "hours differ"),
        _ADEQUATE.name: None if has_losses else finding(short, "feasible hours fall short"),
        _ATTRIBUTED.name: finding(unexplained(adequacy, found.constraint_surplus), "hours differ"),
    }
    if has_losses:
        rest = targets(held.filter(_PAID_LMP), replace(prices, lmp=lmp - congestion), classes)
        tables |= _loss_tables(tables, owed, rest, losses, short)
        checks[_ADEQUATE_WITH_LOSSES.name] = warning(adequacy, short, losses, rest.by_hour)
    return Result(
        {name: rows.with_columns(month=pl.lit(month)) for name, rows in tables.items()},
        summary={
            "rent": round(float(totals["rent"].sum()), 2),
            "target": float(tables["targets"]["target"].sum()),
            "infeasible_hours": int((~feasible).sum()),
        },
        checks=checks,
    )


def _loss_tables(
    tables: dict[str, pl.DataFrame], owed: Targets, rest: Targets, losses: pl.DataFrame, short: pl.DataFrame
) -> dict[str, pl.DataFrame]:
    """`rest` is what the energy rights are owed beyond congestion, and `short` the breaches of adequacy."""
    whole = owed.by_right.copy()
    whole[tables["targets"].select(_PAID_LMP).to_series().to_numpy()] += rest.by_right
    claims = tables["targets"].with_columns(target=as_money(to_cents(whole)))
    parts = claims.filter(_PAID_LMP).with_columns(target=as_money(to_cents(rest.by_right)))
    causes = loss_causes(LossAccount(losses, parts), claims, rest.by_hour, short)
    both = pl.concat([tables["shortfall_causes"], causes], how="diagonal_relaxed")
    return {
        "targets": claims,
        "loss_targets": parts,
        "shortfall_causes": both.sort("hour_start", maintain_order=True),
    }


def _shift_factors(held: pl.DataFrame, shadow: list[ShadowPrices]) -> pl.DataFrame:
    """What the view `hourly_targets` needs in order to pay contingent rights."""
    legs = legs_of(held).filter(kind_is(lambda kind: kind.leg == "path" and kind.paid_on == "shadow_prices"))
    nodes = pl.Series("node", shadow[0].state.network.nodes)
    wanted = np.flatnonzero(nodes.is_in(pl.concat([legs["source"], legs["sink"]]).implode()))
    return pl.concat(
        each.state.topology.describe(each.constraints.repeat(len(wanted))).with_columns(
            nodes.gather(np.tile(wanted, len(each.constraints))),
            factor=each.node_factors()[:, wanted].ravel() if len(wanted) else np.zeros(0),
            outages=pl.lit(each.state.name, pl.String),
        )
        for each in shadow
    ).unique([*CONSTRAINT_KEY, "node", "outages"], keep="first", maintain_order=True)


CONGESTION_RENT = Step(
    "congestion_rent",
    False,
    "Each hour's rent against the targets of the rights, and what caused the difference.",
    (
        "adequacy",
        "targets",
        "constraint_surplus",
        "shortfall_causes",
        "flowgate_cuts",
        "rating_credits",
        "class_hours",
        "shift_factors",
        "loss_targets",
    ),
    lambda market, month: [
        Need("holdings", month, ("holdings",)),
        Need(_DISPATCH, month, (*_DISPATCHED, "hourly_losses")),
    ],
    lambda market, month: [
        *grid_inputs(market),
        outages_in(market, market.case.operations.outages, [month]).drop("planned"),
        *market.contracts.reserved_in([month]),
    ],
    _compute,
    (_RENT_ADDS_UP, _ADEQUATE, _ADEQUATE_WITH_LOSSES, _ATTRIBUTED),
)
