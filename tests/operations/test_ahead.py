"""The dispatch of coming months in a second process."""

import multiprocessing
from dataclasses import replace
from functools import partial

import polars as pl

from ftr_assets.inputs.market import read_market
from ftr_assets.steps.ahead import dispatched_ahead, dispatching_ahead
from ftr_assets.steps.dispatch import day_ahead_of
from tests.support.build import ftr


def test_months_come_back_a_failure_is_left_to_the_step_and_no_process_stays(tmp_path):
    ftr("init", tmp_path)
    inputs = partial(day_ahead_of, read_market(tmp_path))

    def with_february_infeasible(month):
        offers = inputs(month).offers
        return replace(
            inputs(month), offers=offers.with_columns(min_mw=pl.col("mw")) if month == "2020-02" else offers
        )

    before = set(multiprocessing.active_children())
    with dispatching_ahead(["2020-01", "2020-02", "2020-03"], with_february_infeasible):
        # Oren's three buses with 600 MW of load collect 34,300 an hour.
        assert dispatched_ahead("2020-01")["hours"]["rent"].to_list() == [34_300] * 744
        assert dispatched_ahead("2020-02") is None
        assert dispatched_ahead("2020-03")["hours"].height == 743
    assert dispatched_ahead("2020-03") is None
    assert set(multiprocessing.active_children()) == before
