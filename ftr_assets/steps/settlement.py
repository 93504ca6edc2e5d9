"""The monthly settlement and the year-end close."""

import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.rights.months import add_months
from ftr_assets.settlement import ledger
from ftr_assets.settlement.funding import UNPAID, Balances, close_year, settle_month
from ftr_assets.settlement.losses import LossAccount
from ftr_assets.settlement.money import as_money, cents_of, total_cents
from ftr_assets.settlement.rules import Month
from ftr_assets.steps.step import LEDGER_BALANCES, Check, Need, Result, Step
from ftr_assets.store.store import Store

_FUNDED = Check("fully_funded", "Every right was paid its whole target for the month.", blocking=False)
_ACCOUNT_AGREES = Check(
    "account_agrees", "The postings move the congestion and loss accounts to their stated balances."
)
_DISPATCH, _RENT = "day_ahead_dispatch", "congestion_rent"
_FROM_RENT = ("adequacy", "targets", "shortfall_causes", "rating_credits")


def stored_month(store: Store, month: str) -> Month:
    """What any rule needs in order to settle the month."""
    adequacy, claims, causes, credits = (store.read(table, _RENT, month) for table in _FROM_RENT)
    rent_cents, contracts = total_cents(adequacy["rent"]), store.read("contract_charges", _DISPATCH, month)
    hourly = store.read("hourly_losses", _DISPATCH, month)
    losses = LossAccount(hourly, store.read("loss_targets", _RENT, month)) if hourly.height else None
    return Month(
        month,
        rent_cents,
        claims.sort("right_id"),
        causes,
        credits,
        _load_mwh(store, month),
        contracts,
        losses,
    )


def _previous(market: Market, month: str) -> str | None:
    """The month whose balances this one inherits. Each planning year opens at zero."""
    return None if month[5:] == market.timeline.first_month[5:] else add_months(month, -1)


def _closing_balances(month: str) -> Need:
    return Need("settlement", month, ("funding", "unpaid"))


def _balances_after(store: Store, month: str) -> Balances:
    unpaid, funding = (store.read(table, "settlement", month) for table in ("unpaid", "funding"))
    in_cents = unpaid.with_columns(cents=cents_of(unpaid["amount"])).select(UNPAID.names())
    return Balances(int(cents_of(funding["surplus_balance"])[0]), in_cents)


def _load_mwh(store: Store, month: str) -> pl.DataFrame:
    """By participant. A load that names none stands for itself."""
    served = store.read("served_load", _DISPATCH, month)
    return served.group_by(pl.coalesce("participant", "load")).agg(mwh=pl.col("mw").sum())


def _account_check(postings: pl.DataFrame, change_cents: int) -> dict[str, str | None]:
    for account, due in ((ledger.CONGESTION, change_cents), (ledger.LOSSES, 0)):
        if off := int(cents_of(postings.filter(account=account)["amount"]).sum()) - due:
            return {_ACCOUNT_AGREES.name: f"{account} is off by {off / 100:.2f}"}
    return {_ACCOUNT_AGREES.name: None}


def _month_needs(market: Market, month: str) -> list[Need]:
    previous = _previous(market, month)
    own = [
        Need(_RENT, month, (*_FROM_RENT, "loss_targets")),
        Need(_DISPATCH, month, ("served_load", "contract_charges", "hourly_losses")),
    ]
    return [_closing_balances(previous), *own] if previous else own


def _settle(market: Market, store: Store, month: str) -> Result:
    previous = _previous(market, month)
    before = _balances_after(store, previous) if previous else Balances.opening()
    settled = settle_month(stored_month(store, month), before, market.case.settings.settlement.policy)
    unpaid = settled.balances.unpaid
    owed = settled.settlements.filter(pl.col("target") > 0)
    ratio = float(owed["paid"].sum()) / float(owed["target"].sum()) if owed.height else 1.0
    short = (owed["target"] - owed["paid"]).sum()
    return Result(
        tables={
            "settlements": settled.settlements,
            "make_ups": settled.make_ups,
            "funding": settled.funding,
            "loss_funding": settled.loss_funding,
            "unpaid": unpaid.with_columns(month=pl.lit(month), amount=as_money(unpaid["cents"].to_numpy())),
        },
        summary={"funding_ratio": round(ratio, 4)}
        | {
            name: float(value)
            for name, value in settled.funding.drop("month", "rule").row(0, named=True).items()
        },
        checks=_account_check(settled.postings, settled.balances.surplus_cents - before.surplus_cents)
        | {
            _FUNDED.name: f"rights were paid {ratio:.1%} of their targets, {short:,.2f} short"
            if short > 0
            else None
        },
        postings=settled.postings,
    )


def _year_needs(market: Market, year: str) -> list[Need]:
    months = market.timeline.months_of(year)
    return [_closing_balances(months[-1]), *(Need(_DISPATCH, month, ("served_load",)) for month in months)]


def _close(market: Market, store: Store, year: str) -> Result:
    months = market.timeline.months_of(year)
    balances = _balances_after(store, months[-1])
    load = pl.concat(_load_mwh(store, month) for month in months)
    totals, postings = close_year(months[-1], balances, load, market.case.settings.settlement.policy)
    return Result(
        tables={
            "year_ends": pl.DataFrame(
                {"year": [year], "month": months[-1]}
                | {name: as_money([cents]) for name, cents in totals.items()}
            )
        },
        summary={name: cents / 100 for name, cents in totals.items()},
        checks=_account_check(postings, -balances.surplus_cents),
        postings=postings,
    )


SETTLEMENT = Step(
    "settlement",
    False,
    "What each right is paid for the month, what is made up for earlier ones, and what is carried forward.",
    ("settlements", "make_ups", "funding", "unpaid", "loss_funding"),
    _month_needs,
    lambda market, month: [market.case.settings.settlement],
    _settle,
    (LEDGER_BALANCES, _ACCOUNT_AGREES, _FUNDED),
)
YEAR_END_CLOSE = Step(
    "year_end_close",
    True,
    "Hands the year's surplus to load and writes off or uplifts what is still unpaid.",
    ("year_ends",),
    _year_needs,
    lambda market, year: [market.case.settings.settlement],
    _close,
    (LEDGER_BALANCES, _ACCOUNT_AGREES),
)
