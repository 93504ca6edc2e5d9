"""Pays a month's auction revenue rights, and hands what is left of auction revenue to the owners."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.rights.book import held_in
from ftr_assets.rights.migration import holders_after
from ftr_assets.rights.periods import periods_of
from ftr_assets.settlement import ledger
from ftr_assets.settlement.auction_revenue import access_charges, instalment, owner_shares
from ftr_assets.settlement.money import as_money, cents_of
from ftr_assets.steps.step import LEDGER_BALANCES, Check, Need, Result, Step, finding
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES

_FUNDED = Check("arrs_funded", "Every auction revenue right was paid its whole target.", blocking=False)
_DISPATCH = "day_ahead_dispatch"
_READ = ("awards", "cash_outs", "arr_values")


@dataclass(frozen=True)
class _Pool:
    """Auctions whose revenue funds the ARRs of one event."""

    event: str
    steps: tuple[str, ...]


def _pools(market: Market, month: str) -> list[_Pool]:
    return [
        _Pool(market.timeline.year_of(month), ("early_auction", "annual_auction")),
        _Pool(month, ("reconfiguration_auction",)),
    ]


def _owners(market: Market, month: str) -> pl.DataFrame:
    return held_in(market.owners, [month]).select("owner", "revenue_requirement", "zone")


def _zones(market: Market) -> pl.DataFrame:
    return market.case.grid.tables["buses"].select("bus", "zone")


def _needs(market: Market, month: str) -> list[Need]:
    auctions = [Need(step, pool.event, _READ) for pool in _pools(market, month) for step in pool.steps]
    load = [Need(_DISPATCH, month, ("served_load",))]
    return auctions + load if _owners(market, month).height else auctions


def _inputs(market: Market, month: str) -> list[object]:
    owners = _owners(market, month)
    return [
        market.case.calendar,
        market.timeline.months_of(market.timeline.year_of(month)),
        market.migrations_through(month).drop("load"),
        owners,
        _zones(market).join(owners, on="zone", how="semi"),
    ]


def _compute(market: Market, store: Store, month: str) -> Result:
    owners = _owners(market, month)
    payments, totals, postings, credit_cents = [], [], [], np.zeros(owners.height, dtype=np.int64)
    for pool in _pools(market, month):
        awards, cash_outs, arrs = (
            pl.concat(store.read(table, step, pool.event) for step in pool.steps) for table in _READ
        )
        revenue_cents = int(cents_of(awards["amount"]).sum() - cents_of(cash_outs["amount"]).sum())
        periods = periods_of(market.case.calendar, market.event(pool.event).months, arrs["tou"].unique())
        # The month's own allocation comes after its migrations, so only annual ARRs follow the load.
        migrations = market.migrations_through(month).filter(pool.event != month)
        part = instalment(month, periods, revenue_cents, arrs, holders_after(arrs, migrations))
        paid_cents, owner_cents = cents_of(part.arrs["paid"]), owner_shares(part.left_cents, owners)
        credit_cents += owner_cents
        cents = {
            "revenue": paid_cents.sum() + part.left_cents,
            "arr_target": cents_of(part.arrs["target"]).sum(),
            "arr_paid": paid_cents.sum(),
            "to_owners": owner_cents.sum(),
            "retained": part.left_cents - owner_cents.sum(),
        }
        payments.append(part.arrs.with_columns(event=pl.lit(pool.event)))
        totals.append(
            pl.DataFrame(
                {"event": [pool.event]} | {name: as_money([int(each)]) for name, each in cents.items()}
            )
        )
        postings += [
            ledger.payments(month, kind, ledger.AUCTION, payees, amounts, pool.event)
            for kind, payees, amounts in (
                ("arr", part.arrs["participant"], paid_cents),
                ("owner_revenue", owners["owner"], owner_cents),
            )
            if amounts.any()
        ]
    tables = {
        "auction_revenue": pl.concat(totals),
        "arr_payments": pl.concat(payments),
    }
    if owners.height:
        tables["access_charges"] = access_charges(owners, credit_cents, _load(market, store, month))
    tables = {
        name: TABLES[name].conform(rows.with_columns(month=pl.lit(month))) for name, rows in tables.items()
    }
    short = tables["arr_payments"].filter(pl.col("paid") < pl.col("target"))
    return Result(
        tables,
        summary={name: float(tables["auction_revenue"][name].sum()) for name in cents},
        checks={_FUNDED.name: finding(short.select("right_id", "target", "paid"), "ARRs were prorated")},
        postings=ledger.net(postings),
    )


def _load(market: Market, store: Store, month: str) -> pl.DataFrame:
    """`zone, mwh` for each bus."""
    by_bus = store.read("served_load", _DISPATCH, month).group_by("bus").agg(mwh=pl.col("mw").sum())
    return by_bus.join(_zones(market), on="bus", how="left").sort("bus")


AUCTION_REVENUE = Step(
    "auction_revenue",
    False,
    "The month's part of auction revenue: what ARRs are paid, and what lowers the owners' access charges.",
    ("auction_revenue", "arr_payments", "access_charges"),
    _needs,
    _inputs,
    _compute,
    (LEDGER_BALANCES, _FUNDED),
)
