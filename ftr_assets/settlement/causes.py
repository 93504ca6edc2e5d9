"""Which outages and deratings oversold a constraint, and by how many MW each."""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.grid.contingencies import Contingencies
from ftr_assets.grid.network import INTACT, Network
from ftr_assets.grid.states import GridState
from ftr_assets.grid.topology import Topology
from ftr_assets.settlement.usage import Cells, Usage
from ftr_assets.tolerances import FEASIBLE_MW

DERATING, OUTAGE, OVERSOLD = "derating", "outage", "oversold"
_NO_BRANCH = -1


def rating_changes_mw(network: Network, shares: Floats, cells: Cells) -> Floats:
    """How far each cell's limit is above the nominal one. `shares` is hours x branches, of the ratings."""
    element, direction, contingency = network.decode(cells.constraints[cells.column])
    own = np.flatnonzero(element < len(network.branches))
    nominal_mw = network.limits_mw[(contingency != INTACT).astype(int), element, direction]
    change_mw = np.zeros(len(element))
    change_mw[own] = nominal_mw[own] * (shares[cells.hour[own], element[own]] - 1)
    return change_mw


def excess_by_cause(
    network: Network, shares: Floats, usage: Usage, cells: Cells, excess_mw: Floats
) -> pl.DataFrame:
    """`cell, cause, branch, mw`, which add up to each cell's `excess_mw`.

    The element's own derating answers for as much as it took away. The branches that are out share the
    rest by the flow that each adds. What neither explains was oversold before anything happened.
    """
    derated_mw = (-rating_changes_mw(network, shares, cells)).clip(0, excess_mw)
    rest_mw = excess_mw - derated_mw
    open_cells = np.flatnonzero(rest_mw > FEASIBLE_MW)
    branches = np.flatnonzero((shares == 0).any(axis=0))
    added_mw = _added_mw(network, branches, shares[:, branches] == 0, usage, cells.take(open_cells))
    row, column = np.nonzero(added_mw)
    total_mw = added_mw.sum(axis=1)
    outage_mw = rest_mw[open_cells[row]] * added_mw[row, column] / total_mw[row]

    derated = np.flatnonzero(derated_mw)
    unexplained = np.setdiff1d(open_cells, open_cells[row])
    element = network.decode(cells.constraints[cells.column[derated]])[0]
    return pl.concat(
        [
            _rows(derated, DERATING, element, derated_mw[derated]),
            _rows(open_cells[row], OUTAGE, branches[column], outage_mw),
            _rows(unexplained, OVERSOLD, np.full(len(unexplained), _NO_BRANCH), rest_mw[unexplained]),
        ]
    )


def gap_by_cause(state: GridState, injection_mw: Floats, gap: Floats) -> pl.DataFrame:
    """`cell, cause, branch, share` for the hours of a split state, which are the rows of the arrays.

    Each island answers for what rights are owed on its price gap to the largest one, and passes that
    on equally to the branches that cut it off.
    """
    network, island = state.network, state.topology.island
    ends = island[network.branch_ends]
    branches = np.flatnonzero(ends[:, 0] != ends[:, 1])
    if not len(branches):  # built as islands
        hours = np.arange(len(gap))
        return _rows(hours, OVERSOLD, np.full(len(gap), _NO_BRANCH), np.ones(len(gap)), "share")
    largest = state.topology.references[np.bincount(island).argmax()]
    owed = (injection_mw @ network.node_weights) * (gap[:, : len(island)] - gap[:, [largest]])
    by_island = (owed @ sp.csr_array((np.ones(len(island)), (np.arange(len(island)), island)))).clip(0)
    touches = (ends[branches, :, None] == np.arange(island.max() + 1)).any(axis=1)
    weights = by_island @ (touches / touches.sum(axis=0).clip(1)).T
    weights[weights < 1e-6] = 0
    weights[~weights.any(axis=1)] = 1
    row, column = np.nonzero(weights)
    return _rows(row, OUTAGE, branches[column], weights[row, column] / weights.sum(axis=1)[row], "share")


def _rows(cell: Ints, cause: str, branch: Ints, values: Floats, name: str = "mw") -> pl.DataFrame:
    rows = pl.DataFrame({"cell": cell, "branch": branch, name: values}).cast({"branch": pl.Int64})
    return rows.with_columns(pl.col("branch").replace(_NO_BRANCH, None), cause=pl.lit(cause))


def _added_mw(network: Network, branches: Ints, out: np.ndarray, usage: Usage, cells: Cells) -> Floats:
    """Cells x `branches`: the use that each outage alone adds. `out` is hours x `branches`."""
    out = out[cells.hour]
    added_mw = np.zeros(out.shape)
    if not out.any():
        return added_mw

    def use_mw(lost: Ints, which: Ints) -> Floats:
        return usage.on(_refactored(network, lost, cells.take(which)))

    intact_mw = use_mw(branches[:0], np.arange(len(out)))
    for column in np.flatnonzero(out.any(axis=0)):
        which = np.flatnonzero(out[:, column])
        added_mw[which, column] = use_mw(branches[[column]], which) - intact_mw[which]

    # Outages can add flow together although none does alone. Each then counts with what its return saves.
    actual_mw = usage.on(cells)
    joint = np.flatnonzero((added_mw.max(axis=1) <= FEASIBLE_MW) & (actual_mw > intact_mw + FEASIBLE_MW))
    patterns, pattern = np.unique(out[joint], axis=0, return_inverse=True)
    for number, column in zip(*np.nonzero(patterns), strict=True):
        which, others = joint[pattern == number], np.setdiff1d(branches[patterns[number]], branches[column])
        added_mw[which, column] = actual_mw[which] - use_mw(others, which)
    return np.where(added_mw > FEASIBLE_MW, added_mw, 0)


def _refactored(network: Network, out: Ints, cells: Cells) -> Cells:
    """The same cells on the grid with only the branches `out` missing."""
    constraints, column = np.unique(cells.constraints, return_inverse=True)
    # Emptying the contingencies that no cell names saves computing their outage factors.
    named = np.isin(np.arange(len(network.contingencies)), network.decode(constraints)[2])
    lean = replace(network, contingency_branches=sp.diags_array(named * 1.0) @ network.contingency_branches)
    topology = Topology(lean, tuple(out.tolist()))
    factors = topology.factors(Contingencies(topology).weights(constraints))[0] @ network.node_weights.T
    return Cells(cells.hour, column[cells.column], constraints, factors)
