"""A nonlinear program that grows, solved by Ipopt. With `equations`, the only code that knows CasADi.

A grid repeats a few small functions thousands of times. Each is differentiated once, and the sparse
Jacobian and Hessian are put together from the pieces by index, so even a large program builds at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ftr_assets.arrays import Floats, Ints, ranges
from ftr_assets.clearing.progress import seconds_left
from ftr_assets.errors import InfeasibleError, SolveError

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # else a file in the working folder could change prices
    "max_iter": 500,
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "compl_inf_tol": 1e-10,  # unscaled: a limit's slack x its price
    "mu_min": 1e-13,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_dual_inf_tol": 1e-2,
    "acceptable_compl_inf_tol": 1e-5,
    "acceptable_iter": 5,
    "bound_relax_factor": 1e-10,
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}


class Term:
    """A small function of variables `x` and constants `data`, with its derivatives."""

    def __init__(self, x: Any, data: Any, outputs: Sequence[Any]) -> None:
        value, weight = ca.vertcat(*outputs), ca.SX.sym("weight", len(outputs))
        self.inputs, self.outputs = x.numel(), len(outputs)
        self.pairs = np.triu_indices(self.inputs)
        hessian = ca.densify(ca.hessian(ca.dot(weight, value), x)[0])
        upper = ca.vertcat(*(hessian[int(i), int(j)] for i, j in zip(*self.pairs, strict=True)))
        gradients = ca.vec(ca.densify(ca.jacobian(value, x)).T)
        self.value = ca.Function("value", [x, data], [value], {"cse": True})
        self.gradients = ca.Function("gradients", [x, data], [gradients], {"cse": True})
        self.hessian = ca.Function("hessian", [x, data, weight], [upper], {"cse": True})


@dataclass(frozen=True)
class Solution:
    values: Floats  # by quantity
    bound_duals: Floats  # by quantity: the cost saved by raising an upper bound; negative for a lower one
    duals: Floats  # by row, likewise
    jacobian: sp.csr_array  # rows x quantities, filled for the variables


class Nlp:
    """Minimises cost @ x + slope @ x**2 / 2 under bounds on x and on linear rows over *quantities*.

    A quantity is a variable or the output of a term, and is known by its number.
    """

    def __init__(self) -> None:
        self._count, self._row_count = 0, 0
        self._variables: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, ...]] = []
        self._terms: dict[Term, list[tuple[Ints, Floats, Ints]]] = {}
        self._last: Solution | None = None

    def variables(
        self, bounds: Floats, start: ArrayLike = 0, cost: ArrayLike = 0, slope: ArrayLike = 0
    ) -> Ints:
        """One for each row of `bounds`, which is (least, most)."""
        numbers = self._numbers(len(bounds))
        self._variables.append(np.array(np.broadcast_arrays(numbers, *bounds.T, start, cost, slope), float))
        return numbers

    def rebound(self, variables: Ints, bounds: Floats) -> None:
        """New bounds. The last solution is no longer a good start."""
        self._variables, self._last = [table := np.hstack(self._variables)], None
        table[1:3, np.searchsorted(table[0], variables)] = bounds.T

    def outputs(self, term: Term, inputs: Ints, data: Floats | None = None) -> Ints:
        """Rows x outputs: the term on each row of `inputs`, which holds distinct variables."""
        numbers = self._numbers(len(inputs) * term.outputs).reshape(-1, term.outputs)
        if len(inputs):
            data = np.zeros((len(inputs), 0)) if data is None else data
            self._terms.setdefault(term, []).append((inputs, data, numbers))
        return numbers

    def rows(self, least: ArrayLike, most: ArrayLike) -> Ints:
        self._rows.append(np.array(np.broadcast_arrays(least, most), float))
        self._row_count += self._rows[-1].shape[1]
        return np.arange(self._row_count - self._rows[-1].shape[1], self._row_count)

    def add(self, rows: Ints, quantities: Ints, weights: ArrayLike = 1.0) -> None:
        self._entries.append(tuple(each.ravel() for each in np.broadcast_arrays(rows, quantities, weights)))

    def solve(self, persist: bool) -> Solution:
        """From the last solution, if any. With `persist` a failure is followed by slower, surer attempts."""
        numbers, least, most, start, cost, slope = np.hstack(self._variables)
        variables, (lower, upper) = numbers.astype(np.int64), np.hstack(self._rows)
        problem, functions, quantities = self._compile(variables, cost, slope)
        bounds = {"lbx": least, "ubx": most, "lbg": lower, "ubg": upper}
        attempts: list[tuple[dict[str, Any], dict[str, Floats]]] = [
            ({}, {"x0": start}),
            ({"mu_strategy": "monotone", "max_iter": 1000}, {"x0": start}),
        ]
        if last := self._last:
            known = variables[variables < len(last.values)]
            point = {
                "x0": np.append(last.values[known], start[len(known) :]),
                "lam_x0": np.append(last.bound_duals[known], np.zeros(len(start) - len(known))),
                "lam_g0": np.append(last.duals, np.zeros(len(lower) - len(last.duals))),
            }
            attempts.insert(0, (_WARM | {"max_iter": 150}, point))
        for options, point in attempts if persist else [(attempts[0][0] | {"max_iter": 150}, attempts[0][1])]:
            ipopt: Any = _IPOPT | options | {"max_wall_time": min(seconds_left(), 1e9)}
            quiet = {
                "print_time": False,
                "show_eval_warnings": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
            }
            solver = ca.nlpsol("dispatch", "ipopt", problem, {"ipopt": ipopt, **quiet, **functions})
            found, status = solver(**bounds, **point), solver.stats()["return_status"]
            if status == "NonIpopt_Exception_Thrown":  # CasADi swallows an interrupt
                raise KeyboardInterrupt
            if solver.stats()["success"]:
                bound_duals = np.zeros(self._count)
                bound_duals[variables] = found["lam_x"].full().ravel()
                cells = functions["jac_g"](found["x"], [])[1].sparse().tocoo()
                self._last = Solution(
                    quantities(found["x"]).full().ravel(),
                    bound_duals,
                    found["lam_g"].full().ravel(),
                    sp.csr_array((cells.data, (cells.row, variables[cells.col])), (len(lower), self._count)),
                )
                return self._last
        seconds_left()
        error = InfeasibleError if status == "Infeasible_Problem_Detected" else SolveError
        raise error(f"Ipopt: {status.replace('_', ' ').lower()}")

    def _numbers(self, count: int) -> Ints:
        self._count += count
        return np.arange(self._count - count, self._count)

    def _compile(self, variables: Ints, cost: Floats, slope: Floats) -> tuple[Any, dict[str, Any], Any]:
        """The problem, its derivatives by the names that Ipopt's interface has, and all quantities from x."""
        size, count = len(variables), self._row_count
        x, none = ca.MX.sym("x", size), ca.MX.sym("p", 0)
        of_cost, of_rows = ca.MX.sym("of_cost"), ca.MX.sym("of_rows", count)
        column = np.zeros(self._count, dtype=np.int64)
        column[variables] = np.arange(size)
        row, quantity, weight = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csc_array((weight, (row, quantity)), shape=(count, self._count))

        # A derivative is a sum of pieces: (rows, columns, weights, which of the values, the values).
        linear, sloped = matrix[:, variables].tocoo(), np.flatnonzero(slope)
        first = [(linear.row, linear.col, linear.data, np.zeros(linear.nnz, dtype=np.int64), ca.MX(1))]
        second = [(sloped, sloped, slope[sloped], np.zeros_like(sloped), of_cost)]
        order, values = [variables], [x]
        for term, uses in self._terms.items():
            inputs, data, outputs = map(np.concatenate, zip(*uses, strict=True))
            inputs, times, used = column[inputs], len(inputs), matrix[:, outputs.ravel()]
            arguments = ca.reshape(x[inputs.ravel().tolist()], term.inputs, times), _dense(data.T)
            order.append(outputs.ravel())
            values.append(ca.vec(term.value.map(times)(*arguments)))
            cells, each = used.tocoo(), term.inputs
            first.append(
                (
                    np.repeat(cells.row, each),
                    inputs[cells.col // term.outputs].ravel(),
                    np.repeat(cells.data, each),
                    ranges(cells.col.astype(np.int64) * each, np.full(cells.nnz, each)),
                    ca.vec(term.gradients.map(times)(*arguments)),
                )
            )
            weights = ca.reshape(_sparse(used.T) @ of_rows, term.outputs, times)
            above, below = np.sort([inputs[:, side].ravel() for side in term.pairs], axis=0)
            curvature = ca.vec(term.hessian.map(times)(*arguments, weights))
            second.append((above, below, np.ones(len(above)), np.arange(len(above)), curvature))

        stacked, numbers = ca.vertcat(*values), np.concatenate(order)
        rows = ca.densify(_sparse(matrix[:, numbers]) @ stacked)
        total, gradient = ca.dot(_dense(cost) + _dense(slope / 2) * x, x), _dense(cost) + _dense(slope) * x
        functions = {
            "grad_f": ca.Function("grad_f", [x, none], [total, gradient]),
            "jac_g": ca.Function("jac_g", [x, none], [ca.MX(count, 1), _assembled(first, count, size)]),
            "hess_lag": ca.Function(
                "hess_lag", [x, none, of_cost, of_rows], [_assembled(second, size, size)]
            ),
        }
        quantities = ca.Function("quantities", [x], [stacked[np.argsort(numbers).tolist()]])
        return {"x": x, "f": total, "g": rows}, functions, quantities


def _assembled(pieces: list[tuple[Any, ...]], height: int, width: int) -> Any:
    rows, columns, weights, which, values = zip(*pieces, strict=True)
    starts = np.cumsum([0, *(each.numel() for each in values)])
    source = np.concatenate([each + start for each, start in zip(which, starts, strict=False)])
    places = np.concatenate(columns).astype(np.int64) * height + np.concatenate(rows)
    cells, cell = np.unique(places, return_inverse=True)
    adding = sp.csc_array((np.concatenate(weights), (cell, source)), shape=(len(cells), starts[-1]))
    firsts = np.searchsorted(cells, np.arange(width + 1) * height)
    pattern = ca.Sparsity(height, width, firsts.tolist(), (cells % height).tolist())
    return ca.sparsity_cast(ca.densify(_sparse(adding) @ ca.vertcat(*values)), pattern)


def _sparse(matrix: sp.sparray) -> Any:
    matrix = sp.csc_array(matrix)
    matrix.sort_indices()
    pattern = ca.Sparsity(
        int(matrix.shape[0]), int(matrix.shape[1]), matrix.indptr.tolist(), matrix.indices.tolist()
    )
    return ca.DM(pattern, ca.DM(matrix.data.tolist()) if matrix.nnz else 0)


def _dense(values: Floats) -> Any:
    return ca.DM(values) if values.size else ca.DM(*values.shape)
