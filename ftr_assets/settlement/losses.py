"""The loss account. It takes in the loss surplus, pays energy rights, and returns the rest to load."""

from dataclasses import dataclass

import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.settlement.money import as_money, cents_of, split, total_cents

LOSSES = "losses"  # as an element and as a cause of a shortfall
_NOISE = 0.005  # in currency: what the feasibility tolerance and rounded prices can leave in an hour


@dataclass(frozen=True, eq=False)
class LossAccount:
    """One month of a market with losses."""

    hourly: pl.DataFrame  # the table `hourly_losses`
    targets: pl.DataFrame  # the table `loss_targets`

    @property
    def surplus_cents(self) -> int:
        return total_cents(self.hourly["surplus"])

    def paid_cents(self, claims: pl.DataFrame) -> Ints:
        """What the account pays towards each claim. Those who owe pay in full, and the others by one ratio.

        What is left of a claim falls to the congestion account, as a shortfall like any other.
        """
        owed = claims.select("right_id").join(self.targets, on="right_id", how="left", maintain_order="left")
        cents = cents_of(owed["target"].fill_null(0))
        positive, negative = cents.clip(0), cents.clip(max=0)
        available = self.surplus_cents - int(negative.sum())
        return negative + split(min(max(0, available), int(positive.sum())), positive)

    def funding(self, month: str, paid_cents: int) -> pl.DataFrame:
        """The row of the table `loss_funding`."""
        owed = int(cents_of(self.targets["target"]).sum())
        totals = {
            "surplus": self.surplus_cents,
            "energy_targets": owed,
            "from_congestion": owed - paid_cents,
            "to_load": self.surplus_cents - paid_cents,
        }
        return pl.DataFrame({name: as_money([cents]) for name, cents in totals.items()}).with_columns(
            month=pl.lit(month),
            network=pl.lit(self.hourly["network"][0]),
            loss_mwh=pl.lit(round(float(self.hourly["loss_mw"].to_numpy().sum()), 6)),
        )


def local_optima(hourly: pl.DataFrame) -> str | None:
    """In words, which hours of the table `hourly_losses` are not proven to be the cheapest."""
    if "ac" in hourly["network"]:
        return "Each AC dispatch is a local optimum: a cheaper one may exist."
    if count := hourly["local_optimum"].sum():
        return f"In {count:,} of {hourly.height:,} hours negative prices make the dispatch a local optimum."
    return None


def loss_causes(
    account: LossAccount, claims: pl.DataFrame, owed: Floats, short: pl.DataFrame
) -> pl.DataFrame:
    """Rows of `shortfall_causes` that no outage answers for.

    They hold the breaches of adequacy in `short`, and what the account leaves unpaid. That is spread over
    the hours in which it `owed` more than it took in.
    """
    unpaid_cents = int(cents_of(account.targets["target"]).sum() - account.paid_cents(claims).sum())
    deficit = (owed - account.hourly["surplus"].to_numpy()).clip(0)
    share = min(1, unpaid_cents / 100 / deficit.sum()) if deficit.any() else 0
    parts = [
        account.hourly.select("hour_start", amount=pl.Series(deficit * share)),
        short.select("hour_start", amount=pl.col("target") - pl.col("rent")),
    ]
    rows = pl.concat(parts).group_by("hour_start").sum().filter(pl.col("amount") > 0)
    return rows.with_columns(element=pl.lit(LOSSES), cause=pl.lit(LOSSES), owner_charge=0.0)


def warning(adequacy: pl.DataFrame, short: pl.DataFrame, hourly: pl.DataFrame, owed: Floats) -> str | None:
    """About the feasible hours in which the rent is `short`, or the loss surplus is less than is `owed`."""
    deficit = (owed - hourly["surplus"].to_numpy())[adequacy["feasible"].to_numpy() & (owed != 0)]
    amounts = {
        "the rent falls {:,.2f} short of the congestion parts of the targets": (
            short["target"] - short["rent"]
        ).to_numpy(),
        "the loss surplus falls {:,.2f} short of what it owes energy rights": deficit[deficit > _NOISE],
    }
    found = [
        f"in {len(each):,} feasible hour{'s' * (len(each) > 1)} {text.format(each.sum())}"
        for text, each in amounts.items()
        if len(each)
    ]
    if not found:
        return None
    local = " AC prices are those of a local optimum, for which nothing is proven." * (
        "ac" in hourly["network"]
    )
    return (
        f"{', and '.join(found)}. With losses this is no fault: adequacy is proven only in a convex problem, "
        "for rights that cover their own losses and are paid whole LMPs from the whole surplus. That rent "
        f"alone covers the congestion parts is not promised.{local} It is settled as any other shortfall."
    )
