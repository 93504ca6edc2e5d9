"""Allocation of rights by least squares, one round for each priority."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.clearing.capacity import Capacity, raised_limits, windows_of
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.relaxation import relax
from ftr_assets.clearing.solver import Solver
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import TIGHT_MW, tidy


@dataclass(frozen=True)
class Allocation:
    mw: Floats  # by nomination
    raised_limits: pl.DataFrame
    oversold_mw: float  # from a fresh screen of every constraint


def allocate(release: Release, nominations: pl.DataFrame, book: pl.DataFrame) -> Allocation:
    """In each round, minimise the sum of (request - award)^2 under the feasibility test.

    A round holds the next priority and the unmet part of earlier ones. Earlier awards are frozen, which
    makes them the lower bounds of a model in the totals.
    """
    windows = windows_of(replace(release, part=1.0), nominations, book)
    requested, priority = nominations["mw"].to_numpy(), nominations["priority"].to_numpy()
    awarded, oversold_mw = np.zeros(len(requested)), 0.0
    if not requested.any():
        return Allocation(awarded, raised_limits(windows), oversold_mw)
    uses, ones = Uses.of(nominations, release.network), np.ones(len(requested))
    found = [np.zeros(0, dtype=np.int64)] * len(windows)
    for level in np.unique(priority):
        award = cp.Variable(len(requested), bounds=[awarded, np.where(priority <= level, requested, 0)])
        program = Program(cp.sum(cp.square(award)) / 2 - requested @ award)
        watches = [Capacity(program, window, uses, award, ones) for window in windows]
        for watch, constraints in zip(watches, found, strict=True):
            watch.expect(constraints)
        values = relax(Solver(program), watches, prices=False).values
        awarded, found = values[0, program.columns(award)], [watch.constraints for watch in watches]
        oversold_mw = max(watch.flows(values).oversold_mw() for watch in watches)
    return Allocation(
        tidy(np.where(awarded > TIGHT_MW / 100, awarded, 0)), raised_limits(windows), oversold_mw
    )
