"""Self-scheduling: an auction revenue right (ARR) buys its own path, whatever the price."""

import cvxpy as cp
import numpy as np
import polars as pl

from ftr_assets.clearing.ac_rights.auction import most_that_fits
from ftr_assets.clearing.auction import signs
from ftr_assets.clearing.capacity import windows_of
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.losses.awards import cover_losses
from ftr_assets.clearing.program import Program
from ftr_assets.rights.uses import Uses


def with_self_schedules(bids: pl.DataFrame, arrs: pl.DataFrame, rounds: int) -> pl.DataFrame:
    """One round's bids, and for each self-scheduled ARR a bid that takes an equal part at any price.

    The parts add up to one right, which has the ARR's `right_id`.
    """
    part_mw = pl.col("mw") / rounds
    own = arrs.filter("self_schedule").with_columns(
        id="allocated/" + pl.col("id"), mw=part_mw, min_mw=part_mw, price=0.0, side=pl.lit("buy")
    )
    return pl.concat([bids, own.select(name for name in bids.columns if name in own)], how="diagonal").sort(
        "id"
    )


def fitted(release: Release, bids: pl.DataFrame, book: pl.DataFrame, arrs: pl.DataFrame) -> pl.DataFrame:
    """`bids` with the `min_mw` of self-schedules lowered to the most that fits without the other bids' help.

    ARRs are feasible together, but one may lean on the counterflow of another that is not self-scheduled.
    Other bids count at their own `min_mw`.
    """
    own = (bids["right_id"].is_in(arrs["right_id"].implode()) & (bids["side"] == "buy")).to_numpy()
    least_mw = bids["min_mw"].to_numpy()
    if release.network_model == "ac":
        return bids.with_columns(min_mw=np.where(own, most_that_fits(release, bids, book, own), least_mw))
    award = cp.Variable(bids.height, bounds=[np.where(own, 0, least_mw), least_mw])

    def new_program() -> Program:
        program = Program(-1.0 * own @ award)
        program.break_ties(award, least_mw, least_mw)
        return program

    windows, uses = windows_of(release, bids, book), Uses.of(bids, release.network)
    mw = cover_losses(new_program, windows, uses, award, signs(bids), prices=False).mw
    return bids.with_columns(min_mw=np.where(own, mw, least_mw))
