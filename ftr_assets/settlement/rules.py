"""Who bears a shortfall. A rule is one entry of `RULES`; the setting and the settlement follow from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Ints
from ftr_assets.settlement.losses import LossAccount
from ftr_assets.settlement.money import cents_of, shares_of


@dataclass(frozen=True, eq=False)
class Month:
    """All that a month's settlement reads. None of it depends on the rule."""

    name: str
    rent_cents: int
    claims: pl.DataFrame  # `right_id, participant, target, flowgate_cut`, sorted by `right_id`
    shortfall_causes: pl.DataFrame  # `owner, owner_charge`
    rating_credits: pl.DataFrame  # `owner, amount`
    load: pl.DataFrame  # `participant, mwh`
    contract_charges: pl.DataFrame  # `participant, charge, refund`
    losses: LossAccount | None = None


def _no_cuts(month: Month) -> Ints:
    return np.zeros(month.claims.height, dtype=np.int64)


def _no_charges(month: Month) -> tuple[pl.Series, Ints]:
    return pl.Series(dtype=pl.String), np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Rule:
    """`cuts` and `charges` come first. What is then still missing is prorated, unless `uplifts`."""

    cuts: Callable[[Month], Ints] = _no_cuts  # the cents taken off each claim
    charges: Callable[[Month], tuple[pl.Series, Ints]] = _no_charges  # owners, and the cents each pays
    uplifts: bool = False  # load pays what is missing
    carries: bool = False  # earlier surplus is drawn on, and what is unpaid stays on the books


RULES = {
    "uplift": Rule(uplifts=True),
    "prorate": Rule(),
    "carryover": Rule(carries=True),
    "flowgate": Rule(cuts=lambda month: cents_of(month.claims["flowgate_cut"])),
    "owner": Rule(charges=lambda month: shares_of(month.shortfall_causes, "owner", "owner_charge")),
}


@dataclass(frozen=True)
class Policy:
    """The `[settlement]` settings."""

    shortfall: str = "carryover"
    nets_by_participant: bool = False
    uplifts_unpaid: bool = False  # at year end; else it is written off

    @property
    def rule(self) -> Rule:
        return RULES[self.shortfall]
