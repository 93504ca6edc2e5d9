"""A month's congestion rent against what the rights are owed."""

import numpy as np
import polars as pl

from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.inputs.market import Market
from ftr_assets.rights.book import legs_of
from ftr_assets.rights.calendar import utc_series
from ftr_assets.rights.kinds import kind_is
from ftr_assets.settlement.adequacy import breaches, failing_hours, feasible_hours, rent_mismatches
from ftr_assets.settlement.attribution import Congestion, attribute, unexplained
from ftr_assets.settlement.money import as_money, to_cents
from ftr_assets.settlement.targets import NodePrices, ShadowPrices, shadow_prices, targets
from ftr_assets.steps.context import grid_inputs, outages_in
from ftr_assets.steps.step import Check, Need, Result, Step, finding
from ftr_assets.store.store import Store

_RENT_ADDS_UP = Check("rent_adds_up", "Rent equals shadow prices times the flows of market injections.")
_ADEQUATE = Check(
    "rent_covers_targets", "Rent covers the targets in every hour whose grid passes the feasibility test."
)
_ATTRIBUTED = Check("surplus_attributed", "Each hour's terms by constraint add up to rent minus targets.")
_DISPATCH, _DISPATCHED = "day_ahead_dispatch", ("hours", "binding_constraints", "prices", "contract_flows")


def _compute(market: Market, store: Store, month: str) -> Result:
    case, network = market.case, market.case.network
    hours, outages = case.calendar.hours(month), outages_in(market, case.operations.outages, [month])
    held = store.read("holdings", "holdings", month)
    totals, binding, table, flows = (store.read(name, _DISPATCH, month) for name in _DISPATCHED)
    congestion, lmp = (table[name].to_numpy().reshape(len(hours), -1) for name in ("congestion", "lmp"))
    prices, classes = NodePrices(hours, network.nodes, congestion, lmp), case.calendar.masks(hours)
    shadow = shadow_prices(market.contracts.states(network, outages, hours), hours, binding)

    owed, feasible = (
        targets(held, prices, classes, shadow),
        feasible_hours(held, case.calendar, classes, shadow),
    )
    dispatched = Congestion(
        network, outages, prices, shadow, binding, totals["island_rent"].to_numpy(), flows
    )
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
    return Result(
        {name: rows.with_columns(month=pl.lit(month)) for name, rows in tables.items()},
        summary={
            "rent": round(float(totals["rent"].sum()), 2),
            "target": float(tables["targets"]["target"].sum()),
            "infeasible_hours": int((~feasible).sum()),
        },
        checks={
            _RENT_ADDS_UP.name: finding(rent_mismatches(totals, binding), "hours differ"),
            _ADEQUATE.name: finding(breaches(adequacy, binding), "feasible hours fall short"),
            _ATTRIBUTED.name: finding(unexplained(adequacy, found.constraint_surplus), "hours differ"),
        },
    )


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
    ),
    lambda market, month: [
        Need("holdings", month, ("holdings",)),
        Need(_DISPATCH, month, _DISPATCHED),
    ],
    lambda market, month: [
        *grid_inputs(market),
        outages_in(market, market.case.operations.outages, [month]).drop("planned"),
        *market.contracts.reserved_in([month]),
    ],
    _compute,
    (_RENT_ADDS_UP, _ADEQUATE, _ATTRIBUTED),
)
