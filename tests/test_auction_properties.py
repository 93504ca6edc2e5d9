"""Auctions and allocations on random grids, against a model that writes out every constraint."""

import random

import cvxpy as cp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from tests.support import brute, random_cases
from tests.support.build import by, frame, query, run_steps, write
from tests.support.random_cases import seeds


def bid_value(awards):
    sign = pl.when(pl.col("side") == "buy").then(1).otherwise(-1)
    return awards.select((sign * pl.col("bid_price") * pl.col("mw") * pl.col("hours")).sum()).item()


def sales_of(rng, held, extra=dict):
    rows = []
    for name, legs in brute.rights_of(held).items():
        for number in range(rng.choice([0, 1, 2]) if legs[0]["mw"] > 0 else 0):
            sale = {
                "id": f"sell-{name}-{number}",
                "side": "sell",
                "sells": name,
                "mw": 0.7 * legs[0]["mw"],
                "price": rng.choice([0, 2, 6]),
            }
            sale |= extra()
            rows += [leg | sale for leg in legs]
    return rows


@pytest.mark.parametrize("seed", seeds(0, 12, 20), indirect=True)
def test_every_kind_and_side_clears_as_brute_force_does(seed):
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    tests = [(brute.Grid(case), brute.always)]
    earlier = random_cases.bids(rng, case, 10, prefix="h")
    held = random_cases.awarded(
        earlier, ftr_assets.auction(random_cases.frames(case), frame(earlier), capacity=0.6)["awards"]
    )
    assert brute.worst_excess(tests, held, 0.6) < 1e-6

    bids = random_cases.bids(rng, case, 25) + sales_of(rng, held)
    credit = {"P": rng.choice([100, 600, 1e6])}
    inputs = case | {"participants": [{"participant": "P", "credit_limit": credit["P"]}], "holdings": held}
    tables = ftr_assets.auction(random_cases.frames(inputs), frame(bids))
    awards = tables["awards"]
    assert bid_value(awards) == pytest.approx(brute.auction(tests, bids, held, credit=credit), abs=1e-5)
    assert brute.worst_excess(tests, held + random_cases.awarded(bids, awards)) < 1e-6

    # Each price is the sum of shadow price x use, by the independent shift factors.
    grid, limits = tests[0][0], {limit.key: limit for limit in tests[0][0].limits}
    priced = (
        tables["auction_constraints"]
        .filter(pl.col("element") != "dc")
        .select("element", "direction", "contingency", "shadow_price")
        .rows()
    )
    for name, legs in brute.rights_of(bids).items():
        if legs[0]["kind"] != "energy":
            expected = sum(price * grid.use(legs, limits[tuple(key)]) for *key, price in priced)
            assert by(awards, "id", "price")[name] == pytest.approx(expected, abs=1e-6)

    # New ids put the bids in another order inside the solver.
    ids = list(brute.rights_of(bids))
    new_id = dict(zip(ids, rng.sample(ids, len(ids)), strict=True))
    shuffled = [row | {"id": new_id[row["id"]]} for row in rng.sample(bids, len(bids))]
    again = ftr_assets.auction(random_cases.frames(inputs, shuffle=seed), frame(shuffled))
    for column in ("mw", "price"):
        other = by(again["awards"], "id", column)
        assert by(awards, "id", column) == pytest.approx(
            {name: other[new_id[name]] for name in ids}, abs=1e-6
        )
    assert_frame_equal(tables["auction_prices"], again["auction_prices"], abs_tol=1e-6, rel_tol=0)


# January to March 2021 on the ISO-NE calendar: weekdays less New Year, 16 hours each; March loses an hour.
HOURS = {"2021-01": (320, 424), "2021-02": (320, 352), "2021-03": (368, 375)}


def random_term(rng):
    first, last = sorted(rng.choices(list(HOURS), k=2))
    return {"first_month": first, "last_month": last}


@pytest.mark.parametrize("seed", seeds(100, 4, 8), indirect=True)
def test_terms_classes_and_planned_outages_clear_as_brute_force_does(seed, tmp_path):
    rng = random.Random(seed)
    case = random_cases.grid(rng, links=False)
    ratings = {rng.choice(case["branches"])["branch"]: rng.choice([0, 0, 0.5])}
    # A Sunday, so only the off-peak period sees it.
    case["outages"] = [
        {
            "branch": name,
            "start": "2021-02-07T01:00",
            "end": "2021-02-07T20:00",
            "factor": share,
            "planned": True,
        }
        for name, share in ratings.items()
    ] + [{"branch": "l0", "start": "2021-01-01", "end": "2021-04-01", "planned": False}]
    held = random_cases.bids(
        rng, case, 3, ("obligation", "option"), "h", lambda: {"tou": rng.choice(["peak", "all"])}
    )
    held = [{name: value for name, value in row.items() if name not in ("price", "side")} for row in held]
    bids = random_cases.bids(
        rng, case, 30, extra=lambda: random_term(rng) | {"tou": rng.choice(["peak", "offpeak", "all"])}
    )
    bids += sales_of(rng, held, lambda: random_term(rng))
    folder = write(
        tmp_path,
        random_cases.frames(case)
        | {"market.toml": 'first_month = "2021-01"\nmonths = 3\ncalendar = "isone"'},
    )
    awards = ftr_assets.auction(folder, frame(bids), holdings=frame(held), capacity=0.75)["awards"]

    def in_force(month, tou):
        return lambda row: (
            row.get("first_month", month) <= month <= row.get("last_month", month)
            and row["tou"] in (tou, "all")
        )

    def hours(bid):
        return sum(
            count * in_force(month, tou)(bid)
            for month in HOURS
            for tou, count in zip(("peak", "offpeak"), HOURS[month], strict=True)
        )

    tests = [(brute.Grid(case), in_force(month, tou)) for month in HOURS for tou in ("peak", "offpeak")]
    tests.append((brute.Grid(case, ratings), in_force("2021-02", "offpeak")))
    assert bid_value(awards) == pytest.approx(
        brute.auction(tests, bids, held, 0.75, hours, months=HOURS), rel=1e-8
    )


@pytest.mark.parametrize("seed", range(200, 216), indirect=True)
def test_feasibility_test_lists_what_brute_force_finds(seed):
    rng = random.Random(seed)
    case = random_cases.grid(rng, links=seed % 3 == 0)
    rows = random_cases.bids(rng, case, rng.randint(1, 7), random_cases.KINDS[:-1])
    grid, rights = brute.Grid(case), brute.rights_of(rows).values()
    found = ftr_assets.sft(random_cases.frames(case), frame(rows).drop("price", "side"))["violations"]
    assert found.is_empty() == (brute.worst_excess([(grid, brute.always)], rows) < 1e-6)
    if not grid.links:
        flows = {
            limit.key: (
                limit.shift_mw + sum(legs[0]["mw"] * grid.use(legs, limit) for legs in rights),
                limit.limit_mw,
            )
            for limit in grid.limits
        }
        expected = {key: flow for key, (flow, limit) in flows.items() if flow > limit + 1e-5}
        assert {
            tuple(key): flow
            for *key, flow in found.select("element", "direction", "contingency", "flow_mw").rows()
        } == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(300, 316), indirect=True)
def test_least_squares_allocation_equals_brute_force(seed):
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    rows = random_cases.bids(
        rng, case, 14, random_cases.KINDS[:-2], extra=lambda: {"priority": rng.randint(1, 3)}
    )
    rights = list(brute.rights_of(rows).values())
    matrix, room, link_bounds = brute.feasibility_rows([(brute.Grid(case), brute.always)], rights, [], 1)
    requested, frozen = np.array([legs[0]["mw"] for legs in rights]), np.zeros(len(rights))
    for level in (1, 2, 3):
        unmet = np.where([legs[0]["priority"] <= level for legs in rights], requested - frozen, 0).clip(0)
        more, link = cp.Variable(len(rights)), cp.Variable(len(link_bounds) + 1)
        limits = [
            matrix @ cp.hstack([frozen + more, link])[:-1] <= room,
            more >= -1e-7 * level,  # leaves the solver an interior once limits are full
            more <= unmet,
        ]
        limits.append(cp.abs(link) <= [*(high for _, high in link_bounds), 0])
        cp.Problem(cp.Minimize(cp.sum_squares(unmet - more)), limits).solve(
            solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
        )
        frozen = frozen + more.value
    allocations = ftr_assets.allocate(random_cases.frames(case), frame(rows).drop("price", "side"))[
        "allocations"
    ]
    assert by(allocations, "id", "mw") == pytest.approx(
        {legs[0]["id"]: mw for legs, mw in zip(rights, frozen, strict=True)}, abs=1e-3
    )


@pytest.mark.parametrize("seed", seeds(400, 3, 3), indirect=True)
def test_feasible_rights_are_funded_in_every_hour_and_paid_what_brute_force_says(seed, tmp_path):
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    case |= random_cases.supply_and_demand(rng, case)
    for name in ("offers", "loads"):
        case[name] = [row | {"profile": rng.choice("uvw"), "min_mw": None} for row in case[name]]
    levels = [{name: round(rng.uniform(0.2, 2), 2) for name in "uvw"} for _ in range(12)]
    case["profiles"] = [
        {"time": f"2021-02-{1 + hour // 24:02d}T{hour % 24:02d}:00", **levels[hour % 12]}
        for hour in range(672)
    ]
    ratings = {row["branch"]: 0 for row in rng.sample(case["branches"], 3)}
    case["outages"] = [
        {"branch": name, "start": "2021-02-28T00:00", "end": "2021-03-01T00:00"} for name in ratings
    ]
    bids = random_cases.bids(rng, case, 40)
    run_steps(
        write(
            tmp_path,
            random_cases.frames(case)
            | {"bids/2021-02": frame(bids), "market.toml": 'first_month = "2021-02"\nmonths = 1'},
        )
    )

    adequacy = query(tmp_path, "FROM adequacy WHERE hour_start < '2021-02-28'")
    assert adequacy["feasible"].all()
    assert (adequacy["rent"] >= adequacy["target"] - 1e-3).all()
    totals = "SELECT {0}, sum(target) AS total FROM hourly_targets GROUP BY {0}"
    for table, key in (("adequacy", "hour_start"), ("settlements", "right_id")):
        compared = query(
            tmp_path,
            f"SELECT target::DOUBLE AS target, total FROM {table} "
            f"FULL JOIN ({totals.format(key)}) USING ({key})",
        )
        assert compared["target"].to_list() == pytest.approx(compared["total"].to_list(), abs=0.006)

    grid, rights = (
        brute.Grid(case),
        brute.rights_of(random_cases.awarded(bids, query(tmp_path, "FROM awards"))),
    )
    limits, hour = {limit.key: limit for limit in grid.limits}, "WHERE hour_start = '2021-02-01 05:00'"
    lmp = by(query(tmp_path, f"FROM prices {hour}"), "node", "lmp") | {None: 0}
    priced = query(
        tmp_path,
        f"SELECT element, direction, contingency, shadow_price "
        f"FROM binding_constraints {hour} AND element <> 'dc'",
    ).rows()
    expected = {}
    for name, legs in rights.items():
        spread = lmp[legs[0].get("sink")] - lmp[legs[0].get("source")]
        by_use = sum(price * grid.use(legs, limits[tuple(key)]) for *key, price in priced)
        expected[f"2021-02/{name}"] = legs[0]["mw"] * {
            "obligation": spread,
            "energy": spread,
            "option": max(spread, 0),
        }.get(legs[0]["kind"], by_use)
    assert by(query(tmp_path, f"FROM hourly_targets {hour}"), "right_id", "target") == pytest.approx(
        expected, abs=1e-4
    )
