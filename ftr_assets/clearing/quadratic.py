"""Exact solutions of quadratic programs.

A quadratic solver's answer is close, but its duals are prices and must be exact. So the answer only
says which limits are active; the optimality conditions for that set are then solved as equations.
The last hour's or round's active set is tried first, and is often right already.

The first answer comes from Clarabel, which CVXPY installs. HiGHS's quadratic solver fails on too many
of the degenerate cases in the tests.
"""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ftr_assets.arrays import Floats
from ftr_assets.clearing.program import Program

Point = tuple[Floats, Floats]  # values and duals

_EXACT = 1e-8
_REGULARISATION = 1e-9
_ATTEMPTS = 12


def solve(program: Program, lower: Floats, upper: Floats, start: Point) -> Point | None:
    """The optimum, or None if there is none or it cannot be confirmed."""
    matrix = sp.csr_array(program.matrix)
    found = _refine(program, matrix, lower, upper, start) if start[0].any() else None
    if found is None:
        near = _interior_point(program, matrix, lower, upper)
        found = None if near is None else _refine(program, matrix, lower, upper, near)
    return found


def _interior_point(program: Program, matrix: sp.csr_array, lower: Floats, upper: Floats) -> Point | None:
    free = np.flatnonzero(lower < upper)
    values = np.where(lower < upper, 0, lower)
    rhs, matrix = program.rhs - matrix @ values, matrix[:, free]
    order = np.argsort(~program.is_equality, kind="stable")
    below, above = np.isfinite(lower[free]), np.isfinite(upper[free])
    identity = sp.eye_array(len(free), format="csr")
    rows = sp.vstack([matrix[order], -identity[below], identity[above]], format="csc")
    equalities = int(program.is_equality.sum())
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    found = clarabel.DefaultSolver(
        sp.diags_array(program.curvature[free], format="csc"),
        program.cost[free],
        rows,
        np.concatenate([rhs[order], -lower[free][below], upper[free][above]]),
        [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(rows.shape[0] - equalities)],
        settings,
    ).solve()
    if "Infeasible" in str(found.status):
        return None
    duals = np.empty(len(order))
    values[free], duals[order] = found.x, found.z[: len(order)]
    return values, duals


def _refine(
    program: Program, matrix: sp.csr_array, lower: Floats, upper: Floats, start: Point
) -> Point | None:
    """A primal-dual active-set method: guess the active limits, solve for them, guess again."""
    values, duals = start
    for attempt in range(_ATTEMPTS + 1):
        reduced = program.cost + program.curvature * values + duals @ matrix
        excess = matrix @ values - program.rhs
        wanted = values - reduced
        active = program.is_equality | (duals + excess > 0)
        faults = np.abs(np.concatenate([values - wanted.clip(lower, upper), np.where(active, excess, duals)]))
        if attempt and faults.max() <= _EXACT * max(1, np.abs(duals).max(initial=0) / 1000):
            return values.clip(lower, upper), duals
        if attempt == _ATTEMPTS or faults.max() > 1e7:
            break
        free = (wanted > lower) & (wanted < upper)
        values = np.where(free, values, wanted.clip(lower, upper))
        duals = np.where(active, duals, 0)
        # Regularised steps stay near the start in directions where the solution is not unique.
        core, count = matrix[active][:, free], int(free.sum())
        diagonal = np.concatenate(
            [program.curvature[free] + _REGULARISATION, np.full(core.shape[0], -_REGULARISATION)]
        )
        if not len(diagonal):
            continue
        system = splu((sp.block_array([[None, core.T], [core, None]]) + sp.diags_array(diagonal)).tocsc())
        for _ in range(4):
            reduced = program.cost + program.curvature * values + duals @ matrix
            step = system.solve(np.concatenate([reduced[free], (matrix @ values - program.rhs)[active]]))
            values[free] -= step[:count]
            duals[active] -= step[count:]
    return None
