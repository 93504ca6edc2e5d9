"""Energy rights in the auction, the allocation and the feasibility test, when the network has losses."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from tests.losses import oracle
from tests.losses.markets import LOSSES, line, one_hour, rights
from tests.support import random_cases
from tests.support.build import by, exactly, frame, ftr, write
from tests.support.random_cases import seeds


@pytest.fixture
def case(tmp_path):
    return write(tmp_path, one_hour(line()))


def test_a_sale_covers_the_losses_of_a_purchase_which_pays_for_them(case):
    bids = rights("sale,S,energy,A,,500,-20", "purchase,P,energy,,B,97.5,40", bids=True)
    tables = ftr_assets.auction(case, bids, explain=["purchase"])
    lmp = 20 * 1.05 / 0.95
    assert by(tables["awards"], "id", "mw") == exactly({"sale": 102.5, "purchase": 97.5})
    assert by(tables["awards"], "id", "price") == exactly({"sale": -20, "purchase": lmp})
    assert by(tables["auction_loss_prices"], "node", "loss") == exactly({"A": 0, "B": lmp - 20})
    assert tables["price_parts"]["adds"].sum() == exactly(lmp)


def test_a_balanced_right_pays_for_congestion_and_not_for_losses(case):
    """The line is full with 100 MW of each. A MW of flow is worth 0.95 x 50 - 1.05 x 20 to energy rights."""
    bids = rights(
        "sale,S,energy,A,,500,-20", "purchase,P,energy,,B,500,50", "path,Q,obligation,A,B,100,30", bids=True
    )
    awards = ftr_assets.auction(case, bids)["awards"]
    assert by(awards, "id", "mw") == exactly({"sale": 102.5, "purchase": 97.5, "path": 100})
    assert by(awards, "id", "price") == exactly({"sale": -20, "purchase": 50, "path": 26.5})


def test_new_awards_cover_what_they_add_to_the_losses_of_those_held(case):
    held = rights("s,S,energy,A,,102.5", "p,P,energy,,B,97.5")
    bids = rights("sale,S,energy,A,,500,-20", "purchase,P,energy,,B,500,50", bids=True)
    awards = ftr_assets.auction(case, bids, holdings=held)["awards"]
    assert by(awards, "id", "mw") == exactly({"sale": 210 - 102.5, "purchase": 190 - 97.5})


@pytest.mark.parametrize(
    ("sold_mw", "bought_mw", "violated"),
    [(210, 190, []), (250, 190, []), (209.9, 190, ["energy balance"]), (220, 191, ["AB"])],
)
def test_feasible_energy_rights_cover_their_losses_and_fit_with_them(case, sold_mw, bought_mw, violated):
    held = rights(f"s,S,energy,A,,{sold_mw}", f"p,P,energy,,B,{bought_mw}")
    assert ftr_assets.sft(case, held)["violations"]["element"].to_list() == violated


def test_a_purchase_that_no_flow_can_bring_fails_the_feasibility_test(case):
    """The line brings 1,000 MW at the most."""
    write(case, {"rights": rights("s,S,energy,A,,9000", "p,P,energy,,B,1200")})
    ran = ftr("sft", case, case / "rights.csv")
    assert ran.status == 1
    assert "no power flow with losses" in ran.err


@pytest.mark.parametrize("method", ["least-squares", "proxy-bids"])
def test_an_allocation_leaves_room_for_the_losses_of_energy_rights(case, method):
    held = rights("s,S,energy,A,,102.5", "p,P,energy,,B,97.5")
    tables = ftr_assets.allocate(case, rights("n,N,obligation,A,B,500"), holdings=held, method=method)
    assert tables["allocations"]["mw"].item() == exactly(100)


def test_balanced_rights_clear_as_without_losses():
    rng, case = oracle.lossy_case(3)
    bids = frame(random_cases.bids(rng, case, 15, kinds=random_cases.KINDS[:-1]))
    one, other = (
        ftr_assets.auction(random_cases.frames(case), bids, network=name) for name in ("dc", "dc-losses")
    )
    for name, rows in one.items():
        assert_frame_equal(other[name], rows, abs_tol=1e-6)


def test_awards_that_do_not_converge_are_an_error(case, monkeypatch):
    monkeypatch.setattr("ftr_assets.clearing.losses.awards._MOST_ROUNDS", 2)
    write(case, {"offered": rights("sale,S,energy,A,,500,-20", "purchase,P,energy,,B,97.5,40", bids=True)})
    ran = ftr("auction", case, case / "offered.csv")
    assert ran.status == 1
    assert "do not converge" in ran.err


def random_bids(rng, case):
    return random_cases.bids(rng, case, 16, kinds=(*random_cases.KINDS, *["energy"] * 5))


@pytest.mark.parametrize("seed", seeds(0, 2, 4), indirect=True)
def test_the_value_of_every_kind_of_bid_equals_that_of_a_nonlinear_program(seed, tmp_path):
    rng, case = oracle.lossy_case(seed, links=False)
    bids, settings = random_bids(rng, case), LOSSES + '[grid]\nreference_bus = "b2"\n'
    write(tmp_path, random_cases.frames(case) | {"market.toml": settings})
    awards = ftr_assets.auction(tmp_path, frame(bids))["awards"]
    sign = pl.when(pl.col("side") == "buy").then(1).otherwise(-1)
    value = awards.select((sign * pl.col("bid_price") * pl.col("mw")).sum()).item()
    assert value == pytest.approx(oracle.best_value(case, bids, "b2"), abs=1e-4)


@pytest.mark.parametrize("seed", seeds(100, 1, 2), indirect=True)
def test_awards_pass_the_feasibility_test_with_links_and_in_any_order(seed):
    rng, case = oracle.lossy_case(seed)
    case["links"] = [{"link": "dc", "from_bus": "b0", "to_bus": "b2", "limit_mw": 30}]
    bids, frames = random_bids(rng, case), random_cases.frames(case)
    awards = ftr_assets.auction(frames, frame(bids), network="dc-losses")["awards"]
    held = frame(random_cases.awarded(bids, awards))
    assert ftr_assets.sft(frames, held, network="dc-losses")["violations"].is_empty()

    renamed = frame([row | {"id": f"{99 - int(row['id'][1:])}"} for row in bids])
    other = ftr_assets.auction(frames, renamed, network="dc-losses")["awards"]
    for name in ("mw", "price"):
        assert by(awards, "id", name) == exactly(
            {f"r{99 - int(key)}": value for key, value in by(other, "id", name).items()}
        )
