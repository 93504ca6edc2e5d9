"""The regions of two paths, against Oren's figures and against brute force."""

import random

import numpy as np
import pytest

import ftr_assets
from tests.studies.examples import example, example_tables
from tests.support import brute, random_cases
from tests.support.build import exactly, frame, table

PATHS = [("1", "3"), ("2", "3")]


def corners(study, kind):
    return study["region_corners"].filter(kind=kind)["first_mw", "second_mw"].to_numpy()


def test_oren_3bus(tmp_path):
    case = example(tmp_path, "oren-3bus")
    study = ftr_assets.feasible_region(case)
    obligations = [(0, 0), (300, 0), (400, 100), (380, 140), (20, 320), (0, 300)]
    assert corners(study, "obligation") == exactly(np.array(obligations))
    assert corners(study, "option") == exactly(np.array([(0, 0), (300, 0), (300, 180), (60, 300), (0, 300)]))
    assert study["region_corners"]["element", "direction"][1:5].rows() == [
        ("1-2", "forward"),
        ("1-3", "forward"),
        ("2-3", "forward"),
        ("1-2", "reverse"),
    ]
    assert study["held_point"]["first_mw", "second_mw", "feasible"].rows() == [
        (400, 100, True),
        (400, 100, False),
    ]
    assert ftr_assets.feasible_region(case, PATHS, held=(300, 0))["held_point"]["feasible"].all()


def test_oren_hedman_is_outside_with_one_circuit_out_and_inside_with_both(tmp_path):
    case = example(tmp_path, "oren-hedman")
    for without, polygon, inside in (
        (["AB2"], [(0, 0), (50, 0), (0, 100)], False),
        (["AB1", "AB2"], [(0, 0), (100, 0), (0, 100)], True),
    ):
        study = ftr_assets.feasible_region(case, without=without)
        assert corners(study, "obligation") == exactly(np.array(polygon))
        assert study["held_point"]["feasible"][0] == inside


@pytest.mark.parametrize("seed", range(4), indirect=True)
def test_the_best_corner_is_what_an_auction_would_award(seed):
    """With contingencies, shifters, links, a hub and other rights held."""
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    for row in case["branches"]:
        row["limit_mw"] = row["limit_mw"] or 400
    others = [{"id": "o", "participant": "P", "kind": "option", "source": "b1", "sink": "b3", "mw": 5}]
    paths = [("b0", "b2"), ("hub", "b1")]
    study = ftr_assets.feasible_region(
        random_cases.frames(case), paths, holdings=frame(others), with_others=True, capacity=0.8
    )
    tests = [(brute.Grid(case), brute.always)]
    for kind in ("obligation", "option"):
        for angle in np.linspace(0, 2 * np.pi, 11)[:-1] + 0.1:
            prices = np.cos(angle), np.sin(angle)
            bids = [
                {"id": source, "kind": kind, "source": source, "sink": sink, "mw": 1e5, "price": price}
                for (source, sink), price in zip(paths, prices, strict=True)
            ]
            assert (corners(study, kind) @ prices).max() == exactly(brute.auction(tests, bids, others, 0.8))


def test_regions_that_are_endless_flat_empty_or_off_the_origin():
    grid = {"branches": example_tables("oren-3bus")["branches"]}

    def region(paths, **options):
        return ftr_assets.feasible_region(grid, paths, contingencies="none", **options)

    endless = region([("1", "3"), ("3", "1")])
    band = [(0, 0), (300, 0), (600, 300), (600, 600), (300, 600), (0, 300)]
    assert corners(endless, "obligation") == exactly(np.array(band))
    assert endless.notes == ["A region has no end, so it is cut off at 600 MW."]
    flat = region(PATHS, without=["1-2", "2-3"])
    assert corners(flat, "option") == exactly(np.array([(0, 0), (300, 0)]))
    assert corners(region(PATHS, capacity=0), "obligation") == exactly(np.zeros((1, 2)))

    # 180 MW from 1 to 2 put 120 MW on a line of 100, so they lean on 60 MW of counterflow from 2 to 3.
    leaning = table("id,participant,source,sink,mw\na,P,1,2,180")
    study = region(PATHS, holdings=leaning, with_others=True)
    assert corners(study, "obligation")[0] == exactly(np.array([0, 60]))
    assert not len(corners(study, "option"))
    assert "No MW of options would fit" in study.notes[-1]
    assert study.figures()
    assert len(corners(region(PATHS, holdings=leaning), "option")) == 5
