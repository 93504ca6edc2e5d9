"""Allocations on the AC model."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import ftr_assets
from tests.ac_rights.grids import BUSES, LINE, as_awarded, as_holdings, bid, case_of, random_bids, random_grid
from tests.ac_rights.independent import Grid
from tests.support.build import by, frame


def allocate(case, rows, **options):
    return ftr_assets.allocate(case, frame(rows).drop("price"), network="ac", **options)


@pytest.mark.parametrize("method", ["least-squares", pytest.param("proxy-bids", marks=pytest.mark.slow)])
def test_allocations_hold_under_every_pattern_and_name_the_limits_that_cut_them(method):
    branches, buses = random_grid(8)
    rows = random_bids(8, buses, ["obligation"] * 6 + ["option", "option", "flowgate"])
    rows, case = (
        [row | {"priority": 1 + index % 3} for index, row in enumerate(rows)],
        case_of(branches, buses),
    )
    tables = allocate(case, rows, method=method)
    rights = as_awarded(rows, tables["allocations"])
    excess = Grid(branches, buses).worst(rights)
    assert max(excess.values()) < 1e-5
    causes = tables["allocation_cuts"].select("element", "direction", "contingency").rows()
    assert causes
    assert min(excess[key] for key in causes) > -1e-4
    assert ftr_assets.sft(case, as_holdings(rights), network="ac")["violations"].is_empty()


@pytest.mark.slow
def test_least_squares_is_that_of_a_general_nonlinear_solver():
    branches, buses = random_grid(2, buses=4, chords=1)
    rows, grid = random_bids(2, buses, ["obligation"] * 4), Grid(branches, buses)
    asked, limit = (
        np.array([row["mw"] for row in rows]),
        np.array([[row["limit_mw"] / 2] for row in branches]),
    )

    def room(mw):
        (injection,) = grid.injections([row | {"mw": each} for row, each in zip(rows, mw, strict=True)])
        return (limit - abs(grid.solve(injection)[1])).ravel()

    best = minimize(
        lambda mw: (asked - mw) @ (asked - mw) / 2,
        asked / 10,
        jac=lambda mw: mw - asked,
        bounds=[(0, each) for each in asked],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-4, "ftol": 1e-7},
    )
    mw = allocate(case_of(branches, buses), rows, contingencies="none", capacity=0.5)["allocations"][
        "mw"
    ].to_numpy()
    assert best.fun > 100
    assert (asked - mw) @ (asked - mw) / 2 == pytest.approx(best.fun, rel=1e-6)


def test_a_higher_priority_fills_the_line_and_low_counterflow_makes_room():
    rows = [
        bid("first", 150, 0, source="A", sink="B", priority=1),
        bid("second", 50, 0, source="A", sink="B", priority=2),
        bid("counter", 20, 0, source="B", sink="A", priority=3),
    ]
    most = brentq(lambda mw: abs(Grid([LINE], BUSES).solve(np.array([0, -mw]))[1]).max() - 100, 50, 100)
    proxy = allocate(case_of([LINE], BUSES), rows, method="proxy-bids")["allocations"]
    assert by(proxy, "id", "mw") == pytest.approx({"first": most + 20, "second": 0, "counter": 20}, abs=1e-4)
    in_rounds = by(allocate(case_of([LINE], BUSES), rows)["allocations"], "id", "mw")
    assert in_rounds["first"] + in_rounds["second"] == pytest.approx(most + 20, abs=1e-4)
