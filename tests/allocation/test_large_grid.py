"""Later rounds on a large grid start from full, nearly parallel limits, which no small grid has."""

import pytest

import ftr_assets
from benchmarks.cases import Bidders, write_grid


@pytest.mark.parametrize(
    ("seed", "option_share", "levels", "weighted"),
    [
        (4, 0.15, 6, False),  # duals of 4e8
        (17, 0, 4, True),  # unmet crumbs of earlier rounds weigh 1e5
        pytest.param(5, 0, 4, True, marks=pytest.mark.slow),
        pytest.param(6, 0.15, 8, True, marks=pytest.mark.slow),
    ],
)
def test_rounds_with_shadow_prices_in_the_millions_still_solve(
    seed, option_share, levels, weighted, tmp_path
):
    bidders = Bidders(write_grid(tmp_path), seed)
    asked = bidders.paths(3000, option_share).drop("price")
    asked = asked.with_columns(priority=bidders.random.integers(1, levels + 1, 3000))
    tables = ftr_assets.allocate(tmp_path, asked, capacity=0.75, weighted=weighted)
    awards = tables["allocations"].select("id", "participant", "kind", "source", "sink", "mw")
    assert ftr_assets.sft(tmp_path, awards, capacity=0.75)["violations"].is_empty()
    cut = tables["allocations"].filter(awards["mw"] < tables["allocations"]["requested_mw"] - 1e-4)
    assert 0 < cut.height < 3000 and set(cut["id"]) <= set(tables["allocation_cuts"]["id"])
