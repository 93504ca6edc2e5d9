"""`ftr audit` passes honest stores, and finds a changed value by arithmetic and not only by its digest."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from ftr_assets.audit.audit import verify
from ftr_assets.inputs.market import read_market
from ftr_assets.steps.freshness import Freshness
from ftr_assets.store.store import Store
from tests.settlement.markets import oren, random_market, settings, write_rows
from tests.support.build import ftr, query, run_steps, write

BIDS = """
    id,participant,kind,source,sink,mw,price
    a,A,obligation,1,3,1000,10
    b,B,obligation,2,3,1000,10
    loser,C,option,1,2,50,-1
""".rstrip()
FEBRUARY_3 = pl.col("hour_start").dt.strftime("%dT%H") == "03T10"


def passes(folder):
    ran = ftr("audit", folder)
    assert ran.status == 0, ran.out + ran.err
    return ran.out


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    files = oren(factors=[("1-3", 0.6), ("2-3", 0.5)], held=None) | {
        "bids/2021-02": BIDS,
        "nominations/2021": "id,participant,source,sink,mw\nn,N,1,3,30\n",
    }
    folder = write(tmp_path_factory.mktemp("honest"), files)
    run_steps(folder)
    passes(folder)
    return folder


@pytest.fixture
def market(honest, tmp_path):
    return shutil.copytree(honest, tmp_path / "market")


def change(folder, table, where, **added):
    """Adds to some values in one stored file. Returns the step and partition that it belongs to."""
    store, changed = Store(folder), []
    for file in store.manifest.files(table):
        rows = pl.read_parquet(store.root / file)
        edits = [
            pl.when(where).then(pl.col(name) + by).otherwise(name).alias(name) for name, by in added.items()
        ]
        if rows.filter(where).height:
            rows.with_columns(edits).cast(rows.schema).write_parquet(store.root / file)
            changed.append(Path(file).name.split(".")[1::-1])
    (part,) = changed
    return part


def findings(folder):
    ran = ftr("audit", folder)
    assert ran.status == 1
    return "\n".join(line for line in ran.out.splitlines() if "the file" not in line)


@pytest.mark.parametrize(
    ("table", "where", "added", "named"),
    [
        (
            "awards",
            pl.col("id") == "a",
            {"mw": 1},
            "element 1-3, direction forward): the awards exceed the limit by 0.666667 MW",
        ),
        ("awards", pl.col("id") == "b", {"mw": -3}, "has a price, but 2 MW of it are unsold"),
        ("awards", pl.col("id") == "loser", {"mw": 1}, "id loser): 1 of 50 MW contradicts a bid of -1"),
        ("awards", pl.col("id") == "a", {"price": 0.01}, "id a): price is 10.01, but should be 10"),
        (
            "auction_prices",
            (pl.col("node") == "3") & (pl.col("price") > 0),
            {"price": 1},
            "node 3): price is 11, but should be 10",
        ),
        ("allocations", pl.col("id") == "n", {"mw": 1}, "id n): mw is 31, outside 0 to 30"),
        (
            "prices",
            FEBRUARY_3 & (pl.col("node") == "2"),
            {"lmp": 0.01, "congestion": 0.01},
            "2021-02-03T10:00Z, node 2): lmp is 45.01, but should be 45",
        ),
        (
            "prices",
            FEBRUARY_3,
            {"lmp": 1, "energy": 1},
            "resource G1): mw is 250, but at the stored price it should be from 1000",
        ),
        ("dispatch", FEBRUARY_3 & (pl.col("resource") == "G1"), {"mw": 1}, "supply less demand is 1 MW"),
        (
            "binding_constraints",
            pl.col("element") == "1-3",
            {"shadow_price": 3},
            "prices (hour_start 2021-02-03T10:00Z",
        ),
        ("hours", FEBRUARY_3, {"cost": 1}, "cost is 30301, but should be 30300"),
        ("targets", pl.col("participant") == "B", {"target": 1}, "target is 7701.00, but should be 7700.00"),
        (
            "settlements",
            pl.col("participant") == "B",
            {"paid": 0.01},
            "right_id 2021-02/b): paid is 4422.46, but should be 4422.45",
        ),
        (
            "ledger",
            (pl.col("account") == "B") & (pl.col("kind") == "target"),
            {"amount": 1},
            "sums to 1.00, not to zero",
        ),
    ],
)
def test_a_changed_value_is_named(market, table, where, added, named):
    step, partition = change(market, table, where, **added)
    inputs, store = read_market(market), Store(market)
    assert named in "\n".join(verify(inputs, store, Freshness(inputs, store), step, partition))


def test_the_command_names_a_changed_award_price_and_payment(market):
    change(market, "awards", pl.col("id") == "a", mw=-1)
    change(market, "prices", FEBRUARY_3 & (pl.col("node") == "3"), congestion=0.01)
    change(market, "settlements", pl.col("participant") == "B", paid=0.01)
    found = findings(market)
    assert "reconfiguration_auction 2021-02: awards (event 2021-02, id a): amount is" in found
    assert (
        "day_ahead_dispatch 2021-02: prices (hour_start 2021-02-03T10:00Z, node 3): congestion is 70.01"
        in found
    )
    assert "settlement 2021-02: settlements (month 2021-02, right_id 2021-02/b): paid is 4422.46" in found


def test_money_moved_between_accounts_is_named_although_the_entry_balances(market):
    for account, amount in (("A", 5), ("B", -5)):
        change(market, "ledger", (pl.col("account") == account) & (pl.col("kind") == "target"), amount=amount)
    assert "account B): amount is 4417.45, but should be 4422.45" in findings(market)


def test_a_missing_or_damaged_file_is_a_finding(market):
    store = Store(market)
    (store.root / store.manifest.files("settlements")[0]).unlink()
    (store.root / store.manifest.files("prices")[0]).write_text("not Parquet")
    ran = ftr("audit", market)
    assert ran.status == 1
    assert "cannot be read" in ran.out
    assert "day_ahead_dispatch 2021-02: cannot be verified" in ran.out


def test_changed_inputs_fail_until_the_correction_has_run(market):
    write(market, {"outages": "branch,start,end\n", "market.toml": settings(shortfall="owner")})
    assert "day_ahead_dispatch 2021-02: its inputs have changed" in findings(market)
    run_steps(market)
    assert query(market, "SELECT max(revision) FROM ledger").item() == 2
    # Without the deratings this is `oren-3bus`: B owes 140 x (45 - 42), where it was paid 4,422.45.
    assert "corrections posted later: -4,842.45" in ftr("statement", market, "B", "2021-02").out
    passes(market)


def test_a_closed_auction_is_verified_without_its_changed_inputs(market):
    write(market, {"bids/2021-02": BIDS.replace("1000,10", "100,10")})
    run_steps(market)
    assert "reconfiguration_auction 2021-02 is closed" in passes(market)
    change(market, "awards", pl.col("id") == "a", amount=1)
    assert "id a): amount is" in findings(market)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_random_markets_pass(tmp_path, seed):
    run_steps(
        write_rows(
            tmp_path,
            random_market(seed, auctions=True),
            more=f"[auction]\ncash_out = {str(seed % 2 == 1).lower()}\n",
        )
    )
    passes(tmp_path)


@pytest.mark.slow
def test_contracts_arrs_and_migration_pass(tmp_path):
    assert ftr("init", tmp_path / "market", "--example", "arr-contracts").status == 0
    run_steps(tmp_path / "market", "2020-01")
    passes(tmp_path / "market")
