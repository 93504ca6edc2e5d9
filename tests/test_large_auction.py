"""The path of large auctions must finish by itself, and agree with HiGHS from a cold start."""

import random

import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from ftr_assets.clearing import auction, scout, solver
from ftr_assets.clearing.basis_inverse import BATCH
from tests.support.build import frame, write

MONTHS = ("2021-01", "2021-02")


def mesh(rng, side=9):
    """A lattice with spurs. Spurs bind alike in several periods, which leaves their prices open."""
    pairs = [
        (f"{x}.{y}", f"{x + dx}.{y + dy}")
        for x in range(side)
        for y in range(side)
        for dx, dy in ((0, 1), (1, 0))
        if max(x + dx, y + dy) < side
    ]
    pairs += [(bus, f"spur of {bus}") for bus, _ in rng.sample(pairs[::2], 8)]
    return [
        {"branch": f"l{number}", "from_bus": one, "to_bus": other}
        | {"x": rng.uniform(0.05, 0.3), "limit_mw": rng.choice([40, 80, 200])}
        for number, (one, other) in enumerate(pairs)
    ]


def bids_on(rng, branches, count):
    buses = sorted({row[end] for row in branches for end in ("from_bus", "to_bus")})
    worth = {bus: rng.uniform(0, 10) for bus in buses}
    rows = []
    for number in range(count):
        source, sink = rng.sample(buses, 2)
        first, last = sorted(rng.choices(MONTHS, k=2))
        rows.append(
            {"id": f"b{number}", "participant": "P", "source": source, "sink": sink}
            | {"kind": rng.choice(["obligation"] * 3 + ["option"]), "mw": rng.choice([5, 20, 50])}
            | {"price": round(worth[sink] - worth[source] + rng.gauss(1, 2))}
            | {"first_month": first, "last_month": last, "tou": rng.choice(["peak", "offpeak", "all"])}
        )
    return rows


@pytest.mark.parametrize(("number", "stages"), [(0, None), (1, 1)], ids=["near prices", "poor prices"])
def test_the_dense_simplex_method_finds_what_highs_does(tmp_path, monkeypatch, number, stages):
    """After one stage of the scout, most options and many rows still have to join."""
    rng = random.Random(number)
    branches = mesh(rng)
    settings = 'first_month = "2021-01"\nmonths = 2\ncalendar = "isone"'
    folder = write(tmp_path, {"branches": frame(branches), "market.toml": settings})
    bids = frame(bids_on(rng, branches, 900))
    expected = ftr_assets.auction(folder, bids)

    monkeypatch.setattr(auction, "_SCOUTED_BIDS", 1)
    monkeypatch.setattr(scout, "_STAGES", scout._STAGES[:stages])
    monkeypatch.setattr(solver.Solver, "_run", lambda *_: pytest.fail("HiGHS had to take over"))
    found = ftr_assets.auction(folder, bids)

    assert expected["auction_constraints"].height > BATCH  # so the pivots span batches
    for name in ("awards", "auction_prices"):
        assert_frame_equal(found[name], expected[name], abs_tol=1e-6, rel_tol=0)
