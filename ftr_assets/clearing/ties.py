"""Chooses among equally good solutions by a rule on the inputs, so that the solver's whim pays nobody.

The optimal solutions form a face of a polyhedron. The simplex basis shows at no cost whether that face
is more than a point, and spans it with a few directions. The rule picks the face's least-squares point.
"""

from copy import copy

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.program import Columns, Program, Solution
from ftr_assets.clearing.quadratic import Quadratic
from ftr_assets.clearing.standard_form import Matrix
from ftr_assets.clearing.tableau import tableau_of
from ftr_assets.errors import SolveError
from ftr_assets.tolerances import RESIDUAL, TIGHT_MW, ZERO_PRICE

_NOISE = 1e-9
_MOST_EDGES = 200
# A dual left out of the sum of squares keeps this weight, re-centred until it no longer pulls.
_LIGHT = 1e-3


def share_ties(program: Program, columns: Columns, cases: Ints, solution: Solution) -> None:
    """Moves each of `cases` to the optimum with the least sum of (x - aim)^2 / span."""
    values, duals = solution.values[cases], solution.duals[cases]
    tied = np.abs(program.reduced_costs(values, duals)) <= ZERO_PRICE
    tied &= (program.curvature == 0) & (columns.lower[cases] < columns.upper[cases])
    unpriced = ~program.is_equality & (duals <= ZERO_PRICE)
    doubtful = (tied & np.isfinite(columns.span[cases])).any(axis=1)
    if program.is_linear:
        doubtful = (tied & ~solution.basic_columns[cases]).any(axis=1)
        doubtful |= (unpriced & ~solution.basic_rows[cases]).any(axis=1)
    for index in np.flatnonzero(doubtful):
        case, held = cases[index], ~unpriced[index]
        free = tied[index] & ~solution.basic_columns[case]
        if free.sum() > _MOST_EDGES and _share_by_model(program, columns, case, tied[index], held, solution):
            continue
        tableau = tableau_of(program, solution, case)
        loose, held, moving = ~held, held & tableau.rows, tied[index] & tableau.columns
        if program.is_linear:
            basic, nonbasic_rows = solution.basic_columns[case], ~solution.basic_rows[case] & tableau.rows
            moving = moving | (basic & tableau.columns)
            moves = _edges(tableau.block(nonbasic_rows, moving), basic[moving], loose[nonbasic_rows])
            kept = _dense(tableau.times(held & ~nonbasic_rows, moving, moves))
            pinned = np.vstack([kept, moves[~tied[index, moving]]])
        else:
            moves, pinned = np.eye(moving.sum()), _dense(tableau.block(held, moving))
        moves = _restrict(moves, pinned)
        if not moves.shape[1]:
            continue
        point = values[index, moving]
        weight = 1 / np.sqrt(columns.span[case, moving].clip(_NOISE))
        taken, slack = _felt(tableau.times(loose, moving, moves), program.slacks(values[index])[loose])
        step = _least_norm(
            weight * (point - columns.aim[case, moving]),
            weight[:, None] * moves,
            np.vstack([moves, -moves, taken]),
            np.concatenate([columns.upper[case, moving] - point, point - columns.lower[case, moving], slack]),
        )
        solution.values[case, moving] += moves @ step
        solution.values[case] = tableau.all_values(solution.values[case])


def _share_by_model(
    program: Program, columns: Columns, case: int, tied: Bools, held: Bools, solution: Solution
) -> bool:
    """The same choice as a quadratic program, for a face with too many edges to write out."""
    face, values = copy(program), solution.values[case]
    face.curvature = np.where(tied, 1 / columns.span[case].clip(_NOISE), 0)
    face.cost, face.is_equality = -face.curvature * columns.aim[case], held
    moving = tied | np.isinf(columns.lower[case])
    lower, upper = (np.where(moving, each[case], values) for each in (columns.lower, columns.upper))
    found = Quadratic(face, moving).solve(lower, upper, (np.zeros(len(values)), np.zeros(len(held))))
    if found is not None:
        solution.values[case] = found[0]
    return found is not None


def least_prices(program: Program, columns: Columns, solution: Solution) -> Bools:
    """Moves each case to the valid duals of least weighted sum of squares. Returns which had a choice."""
    values = solution.values
    tight = program.is_equality | (program.slacks(values) <= TIGHT_MW) | (solution.duals > ZERO_PRICE)
    can_rise, can_fall = values < columns.upper - TIGHT_MW, values > columns.lower + TIGHT_MW
    inside = can_rise & can_fall
    doubtful, chosen = tight.any(axis=1), np.zeros(len(values), dtype=bool)
    if program.is_linear:
        choices = (solution.basic_columns & ~inside).sum(axis=1) + (solution.basic_rows & tight).sum(axis=1)
        chosen = (choices > 0) & _share_among_twins(program, solution, tight, inside, choices)
        doubtful = (choices > 0) & ~chosen
    for case in np.flatnonzero(doubtful):
        tableau = tableau_of(program, solution, case)
        rows, equal = tight[case] & tableau.rows, inside[case] & tableau.columns
        if program.is_linear:
            basic, nonbasic_rows = solution.basic_columns[case] & tableau.columns, ~solution.basic_rows[case]
            rows = rows | (nonbasic_rows & tableau.rows)
            moves = _edges(tableau.block(rows, basic).T, nonbasic_rows[rows], ~equal[basic])
            kept = _dense(tableau.transposed_times(rows, equal & ~basic, moves))
            pinned = np.vstack([kept, moves[~tight[case, rows]]])
        else:
            moves, pinned = np.eye(rows.sum()), _dense(tableau.block(rows, equal).T)
        moves = _restrict(moves, pinned)
        if not moves.shape[1]:
            continue
        least = solution.duals[case].copy()
        duals, reduced = least[rows], program.reduced_costs(values[case], least)
        # A variable at a bound must stay content there: sign x reduced cost >= 0.
        bound = can_rise[case] ^ can_fall[case]
        sign, signed = np.where(can_rise[case, bound], 1.0, -1.0), ~program.is_equality[rows]
        taken, content = _felt(
            tableau.transposed_times(rows, bound, moves) * -sign[:, None], sign * reduced[bound]
        )
        limits, room = np.vstack([taken, -moves[signed]]), np.concatenate([content, duals[signed]])
        duals += moves @ _least_priced(duals, np.sqrt(program.price_weight[rows]), moves, limits, room)
        least[rows] = np.where(signed, duals.clip(0), duals)
        least = tableau.all_duals(least)
        # Nearly parallel limits can have prices in the millions, and lose digits. Valid beats least.
        moved = program.reduced_costs(values[case], least)
        if max(moved[can_fall[case]].max(initial=0), -moved[can_rise[case]].min(initial=0)) <= RESIDUAL:
            solution.duals[case] = least
        chosen[case] = True
    return chosen


def _share_among_twins(
    program: Program, solution: Solution, tight: Bools, inside: Bools, choices: Ints
) -> Bools:
    """Settles, all at once, the cases whose only choice is how identical constraints share one price."""
    first = program.twin_of
    twins = np.flatnonzero(first != np.arange(len(first)))
    # Twins differ in their own overloads, and have no price to share while those are in use.
    differing = abs(program.sparse[twins] - program.sparse[first[twins]]).sum(axis=0) > _NOISE
    simple = (choices == tight[:, twins].sum(axis=1)) & ~inside[:, differing].any(axis=1)
    simple &= (tight[:, twins] == tight[:, first[twins]]).all(axis=1)
    member = sp.csr_array((np.ones(len(first)), (np.arange(len(first)), first)), shape=(len(first),) * 2)
    solution.duals[simple] = (solution.duals[simple] @ member)[:, first] / np.bincount(first)[first]
    return simple


def _least_priced(duals: Floats, weight: Floats, moves: Floats, limits: Floats, room: Floats) -> Floats:
    weighted = weight > 0
    core = weight[weighted, None] * moves[weighted]
    if len(core) >= moves.shape[1] and np.abs(np.diag(np.linalg.qr(core, mode="r"))).min() > 1e-7:
        return _least_norm((weight * duals)[weighted], core, limits, room)
    weight, centre = np.where(weighted, weight, _LIGHT), np.zeros(len(duals))
    for _ in range(4):
        step = _least_norm(weight * (duals - centre), weight[:, None] * moves, limits, room)
        centre = np.where(weighted, 0, duals + moves @ step)
    return step


def _edges(matrix: Matrix, pivots: Bools, released: Bools) -> Floats:
    """Vectors that span the solutions of `matrix @ v = 0`, leaving out the `released` equations.

    The `pivots` columns are a square, regular matrix: the simplex basis.
    """
    others = int((~pivots).sum())
    moves = np.zeros((len(pivots), others + int(released.sum())))
    moves[np.flatnonzero(~pivots), np.arange(others)] = 1
    if pivots.any():
        sides = np.zeros((len(released), moves.shape[1]))
        sides[:, :others] = -_dense(matrix[:, ~pivots])
        sides[np.flatnonzero(released), np.arange(others, moves.shape[1])] = 1
        moves[pivots] = _solve(matrix[:, pivots], sides)
    return moves / np.abs(moves).max(axis=0, initial=0)


def _solve(square: Matrix, sides: Floats) -> Matrix:
    return splu(sp.csc_array(square)).solve(sides) if sp.issparse(square) else np.linalg.solve(square, sides)


def _felt(limits: Matrix, room: Floats) -> tuple[Floats, Floats]:
    """Leaves out the limits that no move touches."""
    if not sp.issparse(limits):
        return limits, room
    limits = sp.csr_array(limits)
    touched = np.diff(limits.indptr) > 0
    return limits[touched].toarray(), room[touched]


def _restrict(moves: Floats, pinned: Floats) -> Floats:
    """The combinations of `moves` along which every row of `pinned` is zero."""
    pinned = pinned[np.abs(pinned).max(axis=1, initial=0) > _NOISE]
    if not len(pinned):
        return moves
    _, singular, directions = np.linalg.svd(pinned, full_matrices=len(pinned) < pinned.shape[1])
    return moves @ directions[(singular > _NOISE * max(1, singular[0])).sum() :].T


def _least_norm(start: Floats, moves: Floats, limits: Floats, room: Floats) -> Floats:
    """The z that minimises |start + moves @ z| with `limits @ z <= room`, given that z = 0 is allowed.

    This is Lawson and Hanson's least-distance problem, which reduces to non-negative least squares.
    """
    orthogonal, triangle = np.linalg.qr(moves)
    origin = orthogonal.T @ start
    scale = float(np.linalg.norm(origin))
    if scale < 1e-12:
        return np.zeros(moves.shape[1])
    real = np.isfinite(room) & (np.abs(limits).max(axis=1) > _NOISE)
    limits = np.where(np.abs(limits[real]) > _NOISE / 100, limits[real], 0)
    normals = scipy.linalg.solve_triangular(triangle, limits.T, trans="T", check_finite=False).T
    length = np.linalg.norm(normals, axis=1)
    normals /= length[:, None]
    bound = (room[real].clip(0) / length + normals @ origin) / scale + 1e-14
    point, used = np.zeros(len(origin)), np.zeros(len(bound), dtype=bool)
    target = np.append(point, 1.0)
    while (broken := ~used & (normals @ point > bound + 1e-13)).any():
        worst = np.argsort(np.where(broken, bound - normals @ point, np.inf))
        used[worst[: min(broken.sum(), 50 + 2 * len(point))]] = True
        system = -np.vstack([normals[used].T, bound[used]])
        residual = system @ nnls(system, target, maxiter=50 * system.shape[1])[0] - target
        if residual[-1] > -0.25:  # at most -1/2 in exact arithmetic, since the origin is allowed
            raise SolveError("a tie between solutions could not be broken accurately")
        point = -residual[:-1] / residual[-1]
    return scipy.linalg.solve_triangular(triangle, scale * point - origin, check_finite=False)


def _dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sp.issparse(matrix) else matrix
