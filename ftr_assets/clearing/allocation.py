"""Allocation of rights by priority: by least squares in rounds, or by proxy bids."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.allocation_model import AllocationModel, Allocator, Face, Solved
from ftr_assets.clearing.capacity import raised_limits, windows_of
from ftr_assets.clearing.cuts import CUTS, cuts_of
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.proxy_bids import Ranked, by_proxy_bids
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW, TIGHT_MW, tidy

Method = Literal["least-squares", "proxy-bids"]


@dataclass(frozen=True)
class Allocation:
    mw: Floats  # by nomination
    cuts: pl.DataFrame
    proxy_mw: dict[int, float]  # by priority; empty under least squares
    raised_limits: pl.DataFrame
    oversold_mw: float  # from a fresh screen of every constraint
    model_tables: dict[str, pl.DataFrame] = field(default_factory=dict)  # that only some models have


def allocate(
    release: Release,
    nominations: pl.DataFrame,
    books: Sequence[pl.DataFrame],
    method: Method = "least-squares",
    weighted: bool = False,
    alpha: float = 0.05,
) -> Allocation:
    """Awards that pass the feasibility test on top of each of `books`. A lower `priority` goes first."""
    if release.network_model == "ac":
        from ftr_assets.clearing.ac_rights.allocation import allocate_ac

        return allocate_ac(release, nominations, books, method, weighted, alpha)
    windows = [each for book in books for each in windows_of(replace(release, part=1.0), nominations, book)]
    raised = highest(raised_limits(windows)) if len(books) > 1 else raised_limits(windows)
    requested = nominations["mw"].to_numpy()
    if not requested.any():
        return Allocation(np.zeros(len(requested)), CUTS.to_frame(), {}, raised, 0.0)
    model = AllocationModel(windows, Uses.of(nominations, release.network))
    mw, ranked = decide(model, nominations, method, weighted, alpha)
    trials, cut = model.trials(mw, ranked.solved.link_mw), mw < requested - FEASIBLE_MW
    binding = model.with_twins(ranked.binding, trials)
    causes = [(some & cut, by) for some, by in zip(ranked.decided, binding, strict=True)]
    oversold_mw = max(trial.oversold_mw() for trial in trials)
    return Allocation(mw, cuts_of(model, nominations, causes), ranked.proxy_mw, raised, oversold_mw)


def highest(raised: pl.DataFrame) -> pl.DataFrame:
    """Of a limit that rose under several books, the highest."""
    return raised.sort("flow_mw").unique(pl.exclude("flow_mw"), keep="last").sort(raised.columns)


def decide(
    model: Allocator, nominations: pl.DataFrame, method: Method, weighted: bool, alpha: float
) -> tuple[Floats, Ranked]:
    """The awards, and which solve decided each."""
    requested, priority = nominations["mw"].to_numpy(), nominations["priority"].cast(pl.Int64).to_numpy()
    if method == "proxy-bids":
        ranked = by_proxy_bids(model, requested, priority, _weights(requested, weighted), alpha)
    else:
        solved = _in_rounds(model, requested, priority, weighted)
        ranked = Ranked(solved, [requested > 0], [solved.binding], {})
    return tidy(np.where(ranked.solved.mw > TIGHT_MW / 100, ranked.solved.mw, 0)), ranked


def _in_rounds(model: Allocator, requested: Floats, priority: Ints, weighted: bool) -> Solved:
    """In each round, minimise the sum of (request - award)^2, each term over its request if `weighted`.

    A round holds the next priority and the unmet part of earlier ones. Earlier awards are frozen, which
    makes them the lower bounds of a model in the totals.
    """
    awarded = np.zeros(len(requested))
    for level in np.unique(priority[requested > 0]):
        face = Face(awarded, np.where(priority <= level, requested, 0))
        solved = model.nearest(requested, _weights(requested - awarded, weighted), face)
        awarded = solved.mw
    return solved


def _weights(requested: Floats, weighted: bool) -> Floats:
    return 1 / requested.clip(FEASIBLE_MW) if weighted else np.ones(len(requested))
