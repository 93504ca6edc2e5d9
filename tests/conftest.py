import os

import pytest

# Tests run two at a time, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def seed(request, monkeypatch):
    """A test's seed. For every other pair of seeds, the thresholds meant for large grids are set so low
    that a small grid takes the same paths: few rows a round, a head start, small chunks, dropped factors."""
    if request.param // 2 % 2:
        for name, value in {
            "clearing.watch._ROWS_A_ROUND": 2,
            "clearing.relaxation._COLUMNS_A_ROUND": 2,
            "clearing.auction._SCOUTED_BIDS": 1,
            "clearing.ties._MOST_EDGES": 1,
            "grid.contingencies._KEPT_SHARE": 0.3,
            "grid.contingencies._CACHED_FACTORS": 50,
            "rights.chosen_use._KEPT_CELLS": 20,
            "rights.chosen_use._ELEMENTS_AT_ONCE": 3,
            "arrays._CHUNK_CELLS": 200,
        }.items():
            monkeypatch.setattr(f"ftr_assets.{name}", value)
    return request.param
