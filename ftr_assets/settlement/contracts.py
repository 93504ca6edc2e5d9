"""What a contract's schedules are charged for congestion, and what is handed back."""

import math

import numpy as np
import polars as pl

from ftr_assets.clearing.contracts import Contracts
from ftr_assets.settlement import ledger
from ftr_assets.settlement.money import as_money, cents_of, to_cents
from ftr_assets.tolerances import tidy


def charges_of(month: str, flows: pl.DataFrame, contracts: Contracts) -> pl.DataFrame:
    """The table `contract_charges`, from a month's `contract_flows`."""
    hourly = flows.group_by("contract", "participant").agg(
        mwh="mw", charge=pl.col("mw") * pl.col("price"), refund=pl.col("refunded_mw") * pl.col("price")
    )
    # Exact sums, so that the cents do not depend on the order of the hours.
    mwh, charge, refund = (
        np.array([math.fsum(each) for each in hourly[name]]) for name in hourly.columns[2:]
    )
    return (
        hourly.with_columns(
            month=pl.lit(month),
            mwh=tidy(mwh),
            charge=as_money(to_cents(charge)),
            refund=as_money(to_cents(refund)),
        )
        .join(contracts.terms.select("contract", "treatment"), on="contract")
        .select("month", "contract", "participant", "treatment", "mwh", "charge", "refund")
        .sort("contract")
    )


def postings(month: str, charges: pl.DataFrame) -> pl.DataFrame:
    """The charge is part of the rent that the energy market hands over. The refund comes out of that rent."""
    holders = charges["participant"]
    return ledger.net(
        [
            ledger.payments(
                month, "contract_charge", ledger.ENERGY_MARKET, holders, -cents_of(charges["charge"])
            ),
            ledger.payments(
                month, "contract_refund", ledger.CONGESTION, holders, cents_of(charges["refund"])
            ),
        ]
    )
