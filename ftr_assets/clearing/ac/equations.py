"""The nonlinear pieces of the AC dispatch, per unit."""

from functools import cache
from typing import Any

import casadi as ca

from ftr_assets.clearing.ac.nlp import Term
from ftr_assets.grid.ac.admittance import TIE_REACTANCE_PU

# Where a branch's outputs stand, each for (from, to): real and reactive power into it, and MVA squared.
REAL, REACTIVE, SQUARED = slice(0, 2), slice(2, 4), slice(4, 6)
GAPS = slice(6, 8)


@cache
def branch(controlled: bool) -> Term:
    """A pi section behind a transformer. With u = v_from / tap and d = angle_from - angle_to - shift:

        P_from = g u^2 - u v_to (g cos d + b sin d)      Q_from = -b u^2 - u v_to (g sin d - b cos d)
        P_to = g v_to^2 - u v_to (g cos d - b sin d)     Q_to = -b v_to^2 + u v_to (g sin d + b cos d)

    plus the shunts at its ends. The inputs are the two angles and the two voltages. The data are g, b and
    the shunts. The tap and the shift follow the inputs if `controlled`, and else the data.
    """
    x, data = ca.SX.sym("x", 6 if controlled else 4), ca.SX.sym("data", 7 if controlled else 9)
    tap, shift = ca.vertsplit(x[4:] if controlled else data[7:])
    g, b, near, far, gap = data[0], data[1], x[2] / tap, x[3], x[0] - x[1] - shift
    cos, sin = near * far * ca.cos(gap), near * far * ca.sin(gap)
    real = [g * (near**2 - cos) - b * sin, g * (far**2 - cos) + b * sin]
    reactive = [-b * (near**2 - cos) - g * sin, -b * (far**2 - cos) + g * sin]
    return Term(x, data, _with_shunts(x, data, near, real, reactive))


@cache
def tie() -> Term:
    """A controlled branch of no impedance, whose real and reactive flow are two more inputs.

    Two more outputs must be zero: the gaps in angle and voltage. They keep a trace of reactance, so that
    ties in a loop share a flow equally.
    """
    x, data = ca.SX.sym("x", 8), ca.SX.sym("data", 7)
    near, real, reactive = x[2] / x[4], x[6], x[7]
    gaps = [x[0] - x[1] - x[5] - TIE_REACTANCE_PU * real, near - x[3] - TIE_REACTANCE_PU * reactive]
    return Term(x, data, [*_with_shunts(x, data, near, [real, -real], [reactive, -reactive]), *gaps])


@cache
def square() -> Term:
    x = ca.SX.sym("x")
    return Term(x, ca.SX.sym("data", 0), [x**2])


@cache
def switched_shunt() -> Term:
    """Its reactive output, from its susceptance and its voltage."""
    x = ca.SX.sym("x", 2)
    return Term(x, ca.SX.sym("data", 0), [x[0] * x[1] ** 2])


def _with_shunts(x: Any, data: Any, near: Any, real: list[Any], reactive: list[Any]) -> list[Any]:
    """`data[2:7]` is the charging, then the conductance and the susceptance at each end."""
    charged = near, x[3]
    real = [real[end] + data[3 + end] * x[2 + end] ** 2 for end in (0, 1)]
    reactive = [
        reactive[end] - data[2] / 2 * charged[end] ** 2 - data[5 + end] * x[2 + end] ** 2 for end in (0, 1)
    ]
    return [*real, *reactive, *(real[end] ** 2 + reactive[end] ** 2 for end in (0, 1))]
