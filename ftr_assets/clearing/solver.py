"""Solves a growing program case by case on one live HiGHS model, and trusts no answer unchecked."""

import highspy
import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing import quadratic
from ftr_assets.clearing.program import Columns, Program, Solution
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
    def __init__(self, program: Program) -> None:
        self.program = program
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._lower, self._upper = np.zeros(0), np.zeros(0)  # as HiGHS has them

    def solve(self, columns: Columns, cases: Ints, solution: Solution) -> None:
        """Overwrites `cases` in `solution` with their optima."""
        self._catch_up()
        if not self.program.is_linear:
            self._solve_quadratic(columns, cases, solution)
            return
        for case in cases:
            self._run(columns, case, solution)
        for case in cases[~optimal(self.program, columns, cases, solution)]:
            # A long chain of warm starts can drift.
            self._highs.clearSolver()
            self._run(columns, case, solution)
            if not optimal(self.program, columns, np.array([case]), solution).all():
                raise SolveError("HiGHS gave a solution that is not accurate", int(case))

    def _solve_quadratic(self, columns: Columns, cases: Ints, solution: Solution) -> None:
        for index, case in enumerate(cases):
            nearby = case if solution.values[case].any() or index == 0 else cases[index - 1]
            start = solution.values[nearby], solution.duals[nearby]
            found = quadratic.solve(self.program, columns.lower[case], columns.upper[case], start)
            if found is None:
                self._run(columns, case, solution)  # tells an infeasible model from a hard one
                raise SolveError("the quadratic program could not be solved accurately", int(case))
            solution.values[case], solution.duals[case] = found

    def _catch_up(self) -> None:
        program, highs = self.program, self._highs
        known = highs.getNumCol()
        if new := program.shape[1] - known:
            none = np.zeros(0, dtype=np.int32)
            lower, upper = program.lower[known:], program.upper[known:]
            highs.addCols(
                new, program.cost[known:], lower, upper, 0, np.zeros(new, dtype=np.int32), none, np.zeros(0)
            )
            self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        known = highs.getNumRow()
        if new := program.shape[0] - known:
            rows, upper = program.rows_from(known), program.rhs[known:]
            lower = np.where(program.is_equality[known:], upper, -np.inf)
            starts, indices = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
            highs.addRows(new, lower, upper, rows.nnz, starts, indices, rows.data)

    def _run(self, columns: Columns, case: int, solution: Solution) -> None:
        highs, lower, upper = self._highs, columns.lower[case], columns.upper[case]
        changed = np.flatnonzero((lower != self._lower) | (upper != self._upper)).astype(np.int32)
        highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._lower, self._upper = lower, upper
        highs.run()
        if highs.getModelStatus() != _Status.kOptimal:
            highs.clearSolver()
            highs.run()
        status = highs.getModelStatus()
        if status == _Status.kInfeasible:
            raise InfeasibleError("no solution meets every requirement", int(case))
        if status != _Status.kOptimal:
            raise SolveError(
                f"HiGHS stopped with the status '{highs.modelStatusToString(status)}'", int(case)
            )
        found = highs.getSolution()
        solution.values[case] = found.col_value
        solution.duals[case] = found.row_dual
        solution.duals[case] *= -1
        solution.basic_columns[case] = solution.basic_rows[case] = False
        if highs.getNumNz():
            basic = highs.getBasicVariables()[1]
            solution.basic_columns[case, basic[basic >= 0]] = True
            solution.basic_rows[case, -1 - basic[basic < 0]] = True
        else:
            solution.basic_rows[case] = True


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
