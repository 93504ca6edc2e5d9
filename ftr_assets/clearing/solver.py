"""Solves a growing program case by case on one live HiGHS model, and trusts no answer unchecked."""

import highspy
import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing import quadratic
from ftr_assets.clearing.dense_simplex import DenseSimplex
from ftr_assets.clearing.program import Columns, Program, Solution
from ftr_assets.clearing.progress import seconds_left
from ftr_assets.clearing.standard_form import Matrix
from ftr_assets.errors import InfeasibleError, SolveError
from ftr_assets.tolerances import RESIDUAL, TIGHT_MW

_OPTIONS = {
    "output_flag": False,
    "solver": "simplex",  # the tie-breaks need a basis
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e20,
}
_Status = highspy.HighsModelStatus


class Solver:
    def __init__(self, program: Program, near_duals: Floats | None = None, priced: bool = True) -> None:
        """With `near_duals`, a good guess for a program of one case, the dense simplex method goes first.

        `priced` says that somebody pays the duals.
        """
        self.program, self._priced = program, priced
        self._dense = None if near_duals is None else DenseSimplex(program, near_duals)
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._known = np.zeros(0, dtype=np.int64)  # the program's columns that HiGHS has, in its order
        self._bounds = np.zeros((2, 0))  # theirs, as HiGHS has them
        self._rhs = np.zeros(0)

    @property
    def has_head_start(self) -> bool:
        return self._dense is not None

    def solve(self, columns: Columns, cases: Ints, solution: Solution) -> None:
        """Overwrites `cases` in `solution` with their optima."""
        if not self.program.is_linear:
            self._solve_quadratic(columns, cases, solution)
            return
        if self._dense:
            if not len(cases) or (
                self._dense.solve(columns, solution) and optimal(self.program, columns, cases, solution).all()
            ):
                return
            self._dense = None
        self._run(columns, cases, solution)
        for case in cases[~optimal(self.program, columns, cases, solution), None]:
            # A long chain of warm starts can drift.
            self._highs.clearSolver()
            self._run(columns, case, solution)
            if not optimal(self.program, columns, case, solution).all():
                raise SolveError("HiGHS gave a solution that is not accurate", int(case[0]))

    def _solve_quadratic(self, columns: Columns, cases: Ints, solution: Solution) -> None:
        model = quadratic.Quadratic(self.program, (columns.lower < columns.upper).max(axis=0))
        for index, case in enumerate(cases):
            seconds_left(int(case))
            nearby = case if solution.values[case].any() or index == 0 else cases[index - 1]
            start = solution.values[nearby], solution.duals[nearby]
            found = model.solve(columns.lower[case], columns.upper[case], start, self._priced)
            if found is None:
                self._run(columns, case[None], solution)  # tells an infeasible model from a hard one
                raise SolveError("the quadratic program could not be solved accurately", int(case))
            solution.values[case], solution.duals[case] = found

    def _catch_up(self) -> None:
        program, highs = self.program, self._highs
        is_new, known_rows = not len(self._known), len(self._rhs)
        new = np.setdiff1d(np.flatnonzero(~program.dormant), self._known)
        if len(new):
            bounds = np.stack([program.lower[new], program.upper[new]])
            highs.addCols(
                len(new), program.cost[new], *bounds, *_packed(program.sparse[:known_rows][:, new].tocsc())
            )
            self._known, self._bounds = np.append(self._known, new), np.hstack([self._bounds, bounds])
        if program.shape[0] > known_rows:
            rhs = program.rhs[known_rows:]
            lower = np.where(program.is_equality[known_rows:], rhs, -np.inf)
            highs.addRows(len(rhs), lower, rhs, *_packed(program.sparse[known_rows:][:, self._known]))
            self._rhs = np.append(self._rhs, rhs)
        if is_new and program.definitions:
            self._set_basis()

    def _set_basis(self) -> None:
        """Spares the simplex method a pivot for every bus."""
        program, status = self.program, highspy.HighsBasisStatus
        basic_columns, basic_rows = (
            np.zeros(program.shape[1], dtype=bool),
            np.ones(program.shape[0], dtype=bool),
        )
        for defining, defined in program.definitions:
            basic_rows[defining], basic_columns[defined] = False, True
        columns = np.full(program.shape[1], status.kZero)
        columns[np.isfinite(program.upper)] = status.kUpper
        columns[np.isfinite(program.lower) & ~(np.isfinite(program.upper) & (program.cost < 0))] = (
            status.kLower
        )
        columns[basic_columns] = status.kBasic
        basis = highspy.HighsBasis()
        basis.row_status = [status.kBasic if basic else status.kUpper for basic in basic_rows]
        basis.col_status, basis.alien = columns[self._known].tolist(), False
        self._highs.setBasis(basis)

    def _run(self, columns: Columns, cases: Ints, solution: Solution) -> None:
        self._catch_up()
        program, highs, known = self.program, self._highs, self._known
        solution.values[cases] = resting = np.where(program.dormant, columns.lower[cases], 0)
        solution.basic_columns[cases] = solution.basic_rows[cases] = False
        all_bounds = np.stack([columns.lower[cases][:, known], columns.upper[cases][:, known]], axis=1)
        for case, bounds, rhs in zip(cases, all_bounds, program.slacks(resting), strict=True):
            changed = np.flatnonzero((bounds != self._bounds).any(axis=0)).astype(np.int32)
            highs.changeColsBounds(len(changed), changed, *bounds[:, changed])
            changed = np.flatnonzero(rhs != self._rhs).astype(np.int32)
            if len(changed):
                lower = np.where(program.is_equality[changed], rhs[changed], -np.inf)
                highs.changeRowsBounds(len(changed), changed, lower, rhs[changed])
            self._bounds, self._rhs = bounds, rhs
            if self._status_after_run(int(case)) != _Status.kOptimal:
                self._retry(int(case))
            found = highs.getSolution()
            solution.values[case, known], solution.duals[case] = found.col_value, np.negative(found.row_dual)
            if highs.getNumNz():
                basic = highs.getBasicVariables()[1]
                solution.basic_columns[case, known[basic[basic >= 0]]] = True
                solution.basic_rows[case, -1 - basic[basic < 0]] = True
                if program.definitions:
                    self._refine(basic, solution, case)
            else:
                solution.basic_rows[case] = True

    def _refine(self, basic: Ints, solution: Solution, case: int) -> None:
        """One step of iterative refinement. Through bus angles, a large grid's basis loses several digits."""
        program, values, duals = self.program, solution.values[case], solution.duals[case]
        columns = self._known[basic[basic >= 0]]
        slack, reduced = np.where(solution.basic_rows[case], 0, program.slacks(values)), np.zeros(len(basic))
        reduced[basic >= 0] = program.reduced_costs(values, duals)[columns]
        # Scaled up, as HiGHS drops tiny numbers.
        values[columns] += self._highs.getBasisSolve(1e6 * slack)[1][basic >= 0] / 1e6
        duals -= self._highs.getBasisTransposeSolve(1e6 * reduced)[1] / 1e6

    def _status_after_run(self, case: int) -> highspy.HighsModelStatus:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left(case) + 0.01)
        highs.run()
        seconds_left(case)
        return highs.getModelStatus()

    def _retry(self, case: int) -> None:
        """Only a cold start's verdict counts."""
        self._highs.clearSolver()
        status = self._status_after_run(case)
        if status == _Status.kInfeasible:
            raise InfeasibleError("no solution meets every requirement", case)
        if status != _Status.kOptimal:
            raise SolveError(
                f"HiGHS stopped with the status '{self._highs.modelStatusToString(status)}'", case
            )


def _packed(matrix: Matrix) -> tuple[int, Ints, Ints, Floats]:
    return matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def optimal(program: Program, columns: Columns, cases: Ints, solution: Solution) -> Bools:
    """Whether each case meets the optimality conditions, by the program's own data."""
    values, duals = solution.values[cases], solution.duals[cases]
    lower, upper = columns.lower[cases], columns.upper[cases]
    slack, reduced = program.slacks(values), program.reduced_costs(values, duals)
    price_residual = RESIDUAL * np.maximum(1, np.abs(duals).max(axis=1, initial=0, keepdims=True) / 1000)

    def holds(*faults: Floats | Bools) -> Bools:
        return ~np.any([fault.any(axis=1) for fault in faults], axis=0)

    return np.isfinite(values).all(axis=1) & holds(
        (values < lower - RESIDUAL) | (values > upper + RESIDUAL),
        (slack < -RESIDUAL) | (program.is_equality & (slack > RESIDUAL)),
        (reduced > price_residual) & (values > lower + RESIDUAL + TIGHT_MW),
        (reduced < -price_residual) & (values < upper - RESIDUAL - TIGHT_MW),
        ~program.is_equality
        & ((duals < -price_residual) | ((duals > price_residual) & (slack > RESIDUAL + TIGHT_MW))),
    )
