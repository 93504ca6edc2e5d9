"""A month with losses through the pipeline: the loss account, the ledger, statements and the audit."""

from decimal import Decimal

import polars as pl
import pytest

import ftr_assets
from ftr_assets.inputs.market import read_market
from ftr_assets.statements.statement import statement
from ftr_assets.steps.rent import CONGESTION_RENT
from ftr_assets.store.store import Store
from tests.losses.markets import LINE, LOSSES, line, rights
from tests.settlement.markets import HOURS, posted, random_market, values, write_rows
from tests.support.build import exactly, ftr, query, run_steps, write
from tests.support.random_cases import seeds

# On the full line, A is at 20 and B at 20 + 7 for losses + 23 for congestion.
RENT, SURPLUS = 23 * 190 * HOURS, (27 * 190 - 20 * 210) * HOURS


def settled(folder, *held, files=None):
    run_steps(write(folder, (files or line()) | ({"holdings": rights(*held)} if held else {})))
    assert_books_balance(folder)
    return folder


def assert_books_balance(folder):
    assert query(folder, "SELECT entry FROM ledger GROUP BY 1 HAVING sum(amount) <> 0").is_empty()
    left = values(folder, "SELECT account, sum(amount) FROM ledger GROUP BY 1")
    assert left.get("operator:losses", 0) == left.get("operator:congestion", 0) == 0
    ran = ftr("audit", folder)
    assert ran.status == 0, ran.out + ran.err


def loss_funding(folder):
    return query(folder, "SELECT surplus, energy_targets, from_congestion, to_load FROM loss_funding").row(0)


def warning(folder):
    checks = CONGESTION_RENT.compute(read_market(folder), Store(folder), "2021-02").checks
    return checks["adequate_with_losses"]


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """An obligation, an option, and energy rights that cover their losses."""
    held = "path,Q,obligation,A,B,50", "opt,Q,option,A,B,10", "s,H,energy,A,,102.5", "p,H,energy,,B,97.5"
    return settled(tmp_path_factory.mktemp("mixed"), *held)


def test_balanced_rights_are_paid_congestion_and_energy_rights_the_whole_price(mixed):
    due = {"path": 23 * 50, "opt": 23 * 10, "s": -20 * 102.5, "p": 50 * 97.5}
    due = {right: amount * HOURS for right, amount in due.items()}
    assert values(mixed, "SELECT right_id, paid FROM settlements") == due
    assert values(mixed, "SELECT right_id, sum(target) FROM hourly_targets GROUP BY 1") == exactly(due)
    assert warning(mixed) is None


def test_the_loss_account_pays_energy_rights_and_returns_the_rest_to_load(mixed):
    owed = (27 * 97.5 - 20 * 102.5) * HOURS
    assert loss_funding(mixed) == (SURPLUS, owed, 0, SURPLUS - owed)
    assert posted(mixed, "loss_refund") == {"L1": 0.75 * (SURPLUS - owed), "L2": 0.25 * (SURPLUS - owed)}
    assert query(mixed, "SELECT rent, surplus_balance FROM funding").row(0) == (RENT, 23 * 32.5 * HOURS)


def test_statements_show_the_loss_parts_and_the_refund(mixed):
    hedger, load = (statement(Store(mixed), name, "2021-02") for name in ("H", "L2"))
    assert hedger.lines.select("right_id", "amount", "note").rows() == [
        ("p", 50 * 97.5 * HOURS, f"energy and losses {27 * 97.5 * HOURS:.2f}"),
        ("s", -20 * 102.5 * HOURS, f"energy and losses {-20 * 102.5 * HOURS:.2f}"),
    ]
    assert load.lines.select("item", "amount").rows() == [
        ("loss_refund", Decimal("58380.00")),
        ("year_end_surplus", Decimal("125580.00")),
    ]


def test_ftr_settle_pays_balanced_rights_no_loss_part(mixed):
    prices = query(mixed, "FROM prices")
    found = ftr_assets.settle(rights("path,Q,obligation,A,B,50", "opt,Q,option,B,A,10"), prices)
    assert found["settlements"].select("right_id", "target").rows() == [("opt", 0), ("path", 23 * 50 * HOURS)]


@pytest.mark.parametrize("reference", ["A", pytest.param("B", marks=pytest.mark.slow)])
def test_energy_awards_hedge_a_delivery_fully(tmp_path, reference):
    """To bring 190 MW to B takes 210 at A, so the delivery costs 50 x 190 - 20 x 210 an hour."""
    bids = rights("sale,H,energy,A,,500,-20", "purchase,H,energy,,B,500,40", bids=True)
    settled(tmp_path, files=line(reference=reference) | {"bids/2021-02": bids})
    assert posted(tmp_path, "auction") == {"H": -(40 * 190 - 20 * 210) * HOURS}
    assert posted(tmp_path, "target") == {"H": (50 * 190 - 20 * 210) * HOURS}
    assert posted(tmp_path, "loss_refund") == posted(tmp_path, "year_end_surplus") == {}
    assert warning(tmp_path) is None


def test_a_breach_of_adequacy_is_a_warning_and_the_loss_surplus_does_not_fund_it(tmp_path):
    """200 MW fit on the line, but the rent is collected on the 190 that arrive."""
    settled(tmp_path, "path,Q,obligation,A,B,200")
    assert query(tmp_path, "SELECT bool_and(feasible) FROM adequacy").item()
    assert posted(tmp_path, "target") == {"Q": RENT}
    assert loss_funding(tmp_path) == (SURPLUS, 0, 0, SURPLUS)
    assert values(tmp_path, "SELECT cause, sum(amount) FROM shortfall_losses GROUP BY 1") == exactly(
        {"losses": 23 * 10 * HOURS}
    )
    said = warning(tmp_path)
    assert f"in 672 feasible hours the rent falls {23 * 10 * HOURS:,.2f} short" in said
    assert "adequacy is proven only" in said
    assert "is not promised" in said


@pytest.mark.slow
def test_what_the_loss_account_cannot_pay_is_a_shortfall_like_any_other(tmp_path):
    """Held without cover for its losses, the pair is owed 7 x 190 beyond congestion, and there is 930."""
    files = line(more='[settlement]\nshortfall = "uplift"\n')
    settled(tmp_path, "s,H,energy,A,,190", "p,H,energy,,B,190", files=files)
    assert not query(tmp_path, "SELECT bool_or(feasible) FROM adequacy").item()
    assert loss_funding(tmp_path) == (SURPLUS, 1330 * HOURS, 400 * HOURS, 0)
    assert posted(tmp_path, "target") == {"H": 30 * 190 * HOURS}
    assert posted(tmp_path, "uplift") == {"L1": -300 * HOURS, "L2": -100 * HOURS}


@pytest.mark.slow
def test_load_pays_a_loss_surplus_that_negative_prices_make_negative(tmp_path):
    settled(tmp_path, files=line(load_mw=97.5, prices=(-19, 50)))
    surplus = (19 * 102.5 - 21 * 97.5) * HOURS
    assert posted(tmp_path, "loss_refund") == {"L1": 0.75 * surplus, "L2": 0.25 * surplus}


@pytest.mark.slow
def test_turning_losses_off_reverses_their_postings(tmp_path):
    settled(tmp_path, "s,H,energy,A,,100", "p,H,energy,,B,100")
    settled(tmp_path, files={"market.toml": line()["market.toml"].replace(LOSSES, "")})
    assert posted(tmp_path, "loss_refund") == {}
    assert posted(tmp_path, "target") == {"H": 30 * 100 * HOURS}
    assert query(tmp_path, "FROM loss_funding").is_empty()


@pytest.mark.parametrize(
    ("table", "change"),
    [
        (
            "prices",
            {"loss": pl.col("loss") * 1.01, "congestion": pl.col("congestion") - pl.col("loss") / 100},
        ),
        ("dispatch", {"mw": pl.col("mw") - 10 * (pl.col("resource") == "GB")}),
        ("hourly_losses", {"surplus": pl.col("surplus") + 1}),
    ],
)
def test_the_audit_finds_a_wrong_loss(mixed, monkeypatch, table, change):
    from ftr_assets.audit.dispatch import verify_dispatch

    store, read = Store(mixed), Store.read
    monkeypatch.setattr(
        Store, "read", lambda *where: read(*where).with_columns(**change if where[1] == table else {})
    )
    assert any(found.startswith(table) for found in verify_dispatch(read_market(mixed), store, "2021-02"))


@pytest.mark.parametrize("seed", seeds(2, 0, 2), indirect=True)
def test_a_random_month_pays_out_what_the_market_collects(seed, tmp_path):
    """Every kind of right, with auctions, outages and islands, under two rules for shortfalls."""
    case = random_market(seed, auctions=True)
    for index, row in enumerate(case["branches"]):
        row["r"] = (0.02, 0.005, 0, 0.04)[index % 4]
    rule = ("owner", "flowgate")[seed % 2]
    run_steps(write_rows(tmp_path, case, more=LOSSES, shortfall=rule))
    assert_books_balance(tmp_path)
    collected = query(
        tmp_path,
        "SELECT sum(mw * lmp) FROM (SELECT hour_start, bus AS node, mw FROM served_load UNION ALL "
        "SELECT hour_start, bus, -mw FROM dispatch) JOIN prices USING (hour_start, node)",
    ).item()
    taken = values(tmp_path, "SELECT account, sum(amount) FROM ledger GROUP BY 1")["operator:energy_market"]
    assert -taken == pytest.approx(collected, abs=0.02)
    assert values(tmp_path, "SELECT right_id, target FROM settlements") == pytest.approx(
        values(tmp_path, "SELECT right_id, sum(target) FROM hourly_targets GROUP BY 1"), abs=0.006
    )


@pytest.mark.slow
def test_energy_bids_are_left_out_where_a_sold_out_constraint_has_no_room_for_losses(tmp_path):
    """Without AP, P can import 60 MW, all held. Any flow from A to B would lose some power at P."""
    files = line() | {
        "market.toml": line()["market.toml"].replace('"none"', '"n-1"'),
        "branches": LINE + "AP,A,P,0.1,0.02,160\nPB,P,B,0.1,0.02,60\n",
        "bids/2021-02": rights(
            "sale,H,energy,A,,50,-20", "purchase,H,energy,,B,50,40", "path,Q,obligation,B,A,90,2", bids=True
        ),
    }
    settled(tmp_path, "held,Q,obligation,A,P,60", files=files)
    assert query(tmp_path, "SELECT id, mw, limited_by FROM awards ORDER BY id").rows() == [
        ("path", 60, None),
        ("purchase", 0, "losses"),
        ("sale", 0, "losses"),
    ]
    assert "no room for the losses" in ftr("explain", tmp_path, "2021-02", "purchase").out
