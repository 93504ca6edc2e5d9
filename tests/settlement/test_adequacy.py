"""The hourly feasibility test of a book with more options than the grid has elements."""

import random

import numpy as np
import polars as pl
import pytest

from ftr_assets.grid.states import GridState
from ftr_assets.inputs.case import read_case, source_of
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems
from ftr_assets.settlement.adequacy import feasible_hours
from ftr_assets.settlement.targets import ShadowPrices
from tests.support import brute, random_cases
from tests.support.build import frame


@pytest.mark.parametrize("kinds", [("option", "option", "obligation"), random_cases.KINDS[:-1]])
@pytest.mark.parametrize("seed", range(3))
def test_a_large_book_is_feasible_up_to_exactly_the_scale_that_brute_force_finds(seed, kinds):
    rng, problems = random.Random(seed), Problems()
    rows = random_cases.grid(rng, links=False)
    held = [row | {"mw": 1} for row in random_cases.bids(rng, rows, 90, kinds)]
    grid, rights = brute.Grid(rows), brute.rights_of(held).values()
    uses = [
        (limit.limit_mw - limit.shift_mw, sum(grid.use(legs, limit) for legs in rights))
        for limit in grid.limits
    ]
    most = min(room / use for room, use in uses if use > 1e-9)

    case = read_case(random_cases.frames(rows), problems)
    book = read_holdings(source_of(frame(held).drop("price", "side"), "holdings"), case, problems)
    problems.stop_if_any()
    hour = [ShadowPrices(GridState.of(case.network), np.zeros(1, dtype=int), None, None)]
    for scale, fits in ((0.9999, True), (1.0001, False)):
        scaled = book.with_columns(mw=pl.lit(most * scale))
        assert feasible_hours(scaled, case.calendar, {"all": np.ones(1, dtype=bool)}, hour).tolist() == [fits]
