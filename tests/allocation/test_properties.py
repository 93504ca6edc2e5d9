"""Both methods on random grids, against a model that writes out every constraint."""

import random

import cvxpy as cp
import numpy as np
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import linprog

import ftr_assets
from tests.support import brute, random_cases
from tests.support.build import by, frame, write


class Plain:
    """`matrix @ (awards, link settings) <= room`."""

    def __init__(self, tests, rights, held):
        self.matrix, self.room, self.links = brute.feasibility_rows(tests, rights, held, 1)
        self.requested = np.array([legs[0]["mw"] for legs in rights], dtype=float)
        self.priority = np.array([legs[0]["priority"] for legs in rights])

    def nearest(self, lower, upper, weight, floors=(), slack=1e-9):
        """Least squares. The slack leaves an interior-point solver an interior once limits are full."""
        award, link = cp.Variable(len(lower)), cp.Variable(len(self.links) + 1)
        limits = [
            self.matrix @ cp.hstack([award, link])[:-1] <= self.room,
            award >= lower - slack,
            award <= upper + 1e-9,
            cp.abs(link) <= [*(high for _, high in self.links), 0],
            *(own @ award >= total - 1e-8 for own, total in floors),
        ]
        cost = weight @ cp.square(self.requested - award)
        cp.Problem(cp.Minimize(cost), limits).solve(
            solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
        )
        return award.value.clip(lower, upper)

    def most(self, value, floors):
        pad = np.zeros(len(self.links))
        rows = np.vstack([self.matrix, *(np.append(-own, pad) for own, _ in floors)])
        caps = [*self.room, *(1e-10 - total for _, total in floors)]
        bounds = [*((0, mw) for mw in self.requested), *self.links]
        return linprog(np.append(-value, pad), rows, caps, bounds=bounds).x[: len(value)]

    def in_rounds(self, weighted):
        frozen = np.zeros(len(self.requested))
        for level in np.unique(self.priority):
            weight = 1 / (self.requested - frozen).clip(1e-3) if weighted else np.ones(len(frozen))
            frozen = self.nearest(
                frozen, self.requested * (self.priority <= level), weight, slack=1e-7 * level
            )
        return frozen

    def floors(self):
        floors = []
        for level in np.unique(self.priority):
            own = 1.0 * (self.priority == level)
            floors.append((own, own @ self.most(own, floors)))
        return floors


def random_allocation(seed):
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    levels = rng.choice([2, 3, 6])
    rows = random_cases.bids(
        rng, case, 14, random_cases.KINDS[:-1], extra=lambda: {"priority": rng.randint(1, levels)}
    )
    rows += [row | {"id": f"twin-{row['id']}", "participant": "T"} for row in rows if row["id"] < "r2"]
    earlier = random_cases.bids(rng, case, 4, random_cases.KINDS[:-2], prefix="h")
    held = random_cases.awarded(
        earlier, ftr_assets.auction(random_cases.frames(case), frame(earlier), capacity=0.4)["awards"]
    )
    return case | {"holdings": held}, [row | {"side": "buy"} for row in rows]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", ["least-squares", "proxy-bids"])
@pytest.mark.parametrize("seed", range(6), indirect=True)
def test_awards_match_brute_force_fit_the_grid_and_are_fair(seed, method):
    case, rows = random_allocation(seed)
    weighted, grid = seed % 2 == 1, brute.Grid(case)
    tests, rights = [(grid, brute.always)], brute.rights_of(rows)
    plain = Plain(tests, list(rights.values()), list(brute.rights_of(case["holdings"]).values()))

    def run(shuffle):
        asked = random_cases.frames({"asked": rows}, shuffle)["asked"].drop("price", "side")
        return ftr_assets.allocate(
            random_cases.frames(case, shuffle), asked, method=method, weighted=weighted
        )

    tables = run(None)
    won = by(tables["allocations"], "id", "mw")
    mw = np.array([won[name] for name in rights])
    if method == "least-squares":
        expected = plain.in_rounds(weighted)
    else:
        floors = plain.floors()
        assert [own @ mw for own, _ in floors] == pytest.approx([total for _, total in floors], abs=1e-5)
        weight = 1 / plain.requested if weighted else np.ones(len(mw))
        expected = plain.nearest(0 * mw, plain.requested, weight, floors)
    assert mw == pytest.approx(expected, abs=2e-3)

    after = case["holdings"] + random_cases.awarded(rows, tables["allocations"])
    assert brute.worst_excess(tests, after) < 1e-6
    for name in won:
        assert won.get(f"twin-{name}", won[name]) == pytest.approx(won[name], abs=1e-6)
    for name, shuffled in run(seed).items():
        assert_frame_equal(shuffled, tables[name], rel_tol=0, abs_tol=1e-6)

    # Exactly the requests that were cut name constraints, which they load and which are full.
    cuts, limits = tables["allocation_cuts"], {limit.key: limit for limit in grid.limits}
    assert set(cuts["id"]) == {name for name, legs in rights.items() if won[name] < legs[0]["mw"] - 1e-5}
    for name, *key, use in cuts.select("id", "element", "direction", "contingency", "use").iter_rows():
        limit = limits[tuple(key)]
        assert use == pytest.approx(grid.use(rights[name], limit), abs=1e-6) and use > 0
        flow_mw = sum(legs[0]["mw"] * grid.use(legs, limit) for legs in brute.rights_of(after).values())
        assert grid.links or flow_mw + limit.shift_mw == pytest.approx(limit.limit_mw, abs=1e-5)


@pytest.mark.parametrize("seed", range(100, 104), indirect=True)
def test_the_first_priority_that_proxy_prices_shortchange_is_reported(seed, tmp_path):
    case, rows = random_allocation(seed)
    rights = list(brute.rights_of(rows).values())
    plain = Plain(
        [(brute.Grid(case), brute.always)], rights, list(brute.rights_of(case["holdings"]).values())
    )
    # An alpha this large puts the prices only 1.39 to 1 apart, so that the order often breaks.
    files = random_cases.frames(case) | {"market.toml": '[allocation]\nmethod = "proxy-bids"\nalpha = 0.9'}
    totals = ftr_assets.allocate(write(tmp_path, files), frame(rows).drop("price", "side"))["priority_totals"]
    rank = np.unique(plain.priority, return_inverse=True)[1]
    at_proxy_prices = plain.most((0.9 / 1.25) ** rank, [])
    for (own, total), row in zip(plain.floors(), totals.iter_rows(named=True), strict=True):
        assert row["proxy_mw"] == pytest.approx(own @ at_proxy_prices, abs=1e-5)
        assert row["proxy_breaks_order"] == (own @ at_proxy_prices < total - 1e-5)
        if row["proxy_breaks_order"]:
            break
