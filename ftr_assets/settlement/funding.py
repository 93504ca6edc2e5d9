"""Pays a month's targets from its rent under a shortfall rule, and closes the year."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Ints
from ftr_assets.settlement import contracts, ledger
from ftr_assets.settlement.money import as_money, cents_of, shares_of, split
from ftr_assets.settlement.rules import Month, Policy

UNPAID = pl.Schema(
    {"for_month": pl.String(), "right_id": pl.String(), "participant": pl.String(), "cents": pl.Int64()}
)


@dataclass(frozen=True)
class Balances:
    """What one month hands to the next."""

    surplus_cents: int
    unpaid: pl.DataFrame

    @classmethod
    def opening(cls) -> "Balances":
        return cls(0, UNPAID.to_frame())


@dataclass(frozen=True)
class Settled:
    settlements: pl.DataFrame
    make_ups: pl.DataFrame
    funding: pl.DataFrame
    balances: Balances
    postings: pl.DataFrame
    loss_funding: pl.DataFrame


def settle_month(month: Month, before: Balances, policy: Policy) -> Settled:
    """Negative claims are collected in full. With the rent they pay the positive ones.

    What is left makes up earlier months if the rule carries, and then stays in the account. With losses, a
    claim is what the loss account leaves of a target.
    """
    rule, claims = policy.rule, month.claims
    target, cut = cents_of(claims["target"]), rule.cuts(month)
    for_losses = month.losses.paid_cents(claims) if month.losses else np.zeros_like(target)
    due = target - cut - for_losses
    charged, charges = rule.charges(month)
    credited, credits = shares_of(month.rating_credits, "owner", "amount")
    from_owners = int(charges.sum() - credits.sum())
    refunds = int(cents_of(month.contract_charges["refund"]).sum())

    usable = before.surplus_cents if rule.carries else 0
    left = usable + month.rent_cents - refunds + from_owners - int(due.sum())
    # Netting makes one claim of a participant's rights, so that its negative ones shield the others.
    claimant = claims["participant" if policy.nets_by_participant else "right_id"]
    prorated = _prorated(0 if rule.uplifts else max(0, -left), claimant, due)
    left += int(prorated.sum())
    uplift = max(0, -left)  # under any rule, what even unpaid claims cannot cover
    left += uplift

    arrears = before.unpaid.sort("right_id", "for_month")
    owing = arrears["cents"].to_numpy()
    made_up = split(min(left, int(owing.sum())) if rule.carries else 0, owing)
    on_books = claims.with_columns(for_month=pl.lit(month.name), cents=pl.Series(prorated * rule.carries))
    unpaid = pl.concat(
        [arrears.with_columns(cents=pl.Series(owing - made_up)), on_books.select(UNPAID.names())]
    ).filter(pl.col("cents") > 0)
    after = Balances(before.surplus_cents - usable + left - int(made_up.sum()), unpaid)

    paid = due - prorated + for_losses
    totals = {
        "rent": month.rent_cents,
        "target": target.sum(),
        "paid": paid.sum(),
        "made_up": made_up.sum(),
        "uplift": uplift,
        "owner_charges": from_owners,
        "surplus_balance": after.surplus_cents,
        "unpaid_balance": unpaid["cents"].sum(),
        "owner_credits": credits.sum(),
        "contract_refunds": refunds,
    }
    payments = {
        "rent": (pl.Series([ledger.ENERGY_MARKET]), np.array([-month.rent_cents])),
        "target": (claims["participant"], paid - for_losses),
        "make_up": (arrears["participant"], made_up),
        "uplift": _by_load(-uplift, month.load),
        "owner_charge": (charged, -charges),
        "rating_credit": (credited, credits),
    }
    in_month = pl.lit(month.name).alias("month")
    return Settled(
        settlements=claims.select("right_id", "participant", "target").with_columns(
            in_month, paid=as_money(paid), cut=as_money(cut)
        ),
        make_ups=arrears.with_columns(in_month, amount=as_money(made_up))
        .filter(pl.col("amount") > 0)
        .drop("cents"),
        funding=pl.DataFrame({name: as_money([int(cents)]) for name, cents in totals.items()}).with_columns(
            in_month, rule=pl.lit(policy.shortfall)
        ),
        balances=after,
        postings=ledger.net(
            [
                _from_congestion_account(month.name, payments),
                contracts.postings(month.name, month.contract_charges),
                *_from_loss_account(month, for_losses),
            ]
        ),
        loss_funding=month.losses.funding(month.name, int(for_losses.sum()))
        if month.losses
        else pl.DataFrame(),
    )


def close_year(
    month: str, balances: Balances, load: pl.DataFrame, policy: Policy
) -> tuple[dict[str, int], pl.DataFrame]:
    """Hands the surplus to load by MWh, and writes off or uplifts what is unpaid: totals and postings."""
    owing = balances.unpaid["cents"].to_numpy()
    made_up = owing * policy.uplifts_unpaid
    totals = {
        "surplus_to_load": balances.surplus_cents,
        "written_off": int((owing - made_up).sum()),
        "uplifted": int(made_up.sum()),
    }
    payments = {
        "year_end_surplus": _by_load(balances.surplus_cents, load),
        "year_end_make_up": (balances.unpaid["participant"], made_up),
        "year_end_uplift": _by_load(-totals["uplifted"], load),
    }
    return totals, _from_congestion_account(month, payments)


def _prorated(missing_cents: int, claimant: pl.Series, due: Ints) -> Ints:
    """What each right goes without. Claimants with a positive sum are paid by one ratio, or nothing."""
    prorated = np.zeros(len(due), dtype=np.int64)
    if not missing_cents or not len(due):
        return prorated
    number = claimant.rank("dense").to_numpy() - 1
    net = np.zeros(number.max() + 1, dtype=np.int64)
    np.add.at(net, number, due)
    owed = net.clip(0)
    short = owed - split(max(0, int(owed.sum()) - missing_cents), owed)
    if len(net) == len(due):
        return short[number]
    members = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])
    for each in np.flatnonzero(short):
        positive = due[members[each]].clip(0)
        prorated[members[each]] = positive - split(int(positive.sum() - short[each]), positive)
    return prorated


def _from_congestion_account(month: str, payments: dict[str, tuple[pl.Series, Ints]]) -> pl.DataFrame:
    return ledger.net(
        ledger.payments(month, kind, ledger.CONGESTION, *payees) for kind, payees in payments.items()
    )


def _from_loss_account(month: Month, paid: Ints) -> list[pl.DataFrame]:
    if month.losses is None:
        return []
    surplus = month.losses.surplus_cents
    payments = {
        "loss_surplus": (pl.Series([ledger.ENERGY_MARKET]), np.array([-surplus])),
        "target": (month.claims["participant"], paid),
        "loss_refund": _by_load(surplus - int(paid.sum()), month.load),
    }
    return [ledger.payments(month.name, kind, ledger.LOSSES, *payees) for kind, payees in payments.items()]


def _by_load(cents: int, load: pl.DataFrame) -> tuple[pl.Series, Ints]:
    # Whole kWh, so that the shares do not depend on the order in which floats were added.
    kwh = (pl.col("mwh").sum() * 1000).round().cast(pl.Int64)
    served = load.group_by("participant").agg(kwh=kwh).filter(pl.col("kwh") > 0).sort("participant")
    if served.is_empty():
        return pl.Series([ledger.UNASSIGNED]), np.array([cents])
    return served["participant"], split(cents, served["kwh"].to_numpy())
