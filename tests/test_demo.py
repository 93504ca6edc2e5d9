"""The demo market on RTS-GMLC."""

import random
import re

import pytest
from polars.testing import assert_frame_equal

from ftr_assets.rights.kinds import KINDS
from tests.operations.servers import graphql, kill, needs_posix, until
from tests.support.build import ftr, query, run_steps
from tests.support.pages import README, ROOT, follow, new_clone, shell


@pytest.fixture(scope="module")
def readme(tmp_path_factory):
    """A clone in which the README's commands have run, with the demo year; and those that serve."""
    clone = new_clone(tmp_path_factory.mktemp("clone"))
    return clone, follow(README, clone, but=("make ui",))


@pytest.mark.slow
def test_the_first_months_trade_every_kind_and_make_up_a_shortfall(tmp_path):
    assert ftr("init", tmp_path, "--example", "rts-gmlc").status == 0
    run_steps(tmp_path, through="2020-03")
    won = query(tmp_path, "SELECT DISTINCT kind, side FROM awards WHERE mw > 0")
    assert (set(won["kind"]), set(won["side"])) == (set(KINDS), {"buy", "sell", "short"})
    january, february, march = query(tmp_path, "FROM funding ORDER BY month").iter_rows(named=True)
    assert january["unpaid_balance"] == 0 < february["unpaid_balance"]
    assert february["unpaid_balance"] == february["target"] - february["rent"] - january["surplus_balance"]
    assert march["made_up"] == march["rent"] - march["target"] > 0


@pytest.mark.slow
@needs_posix
def test_the_year_is_the_same_with_shuffled_rows_run_a_month_at_a_time(readme, tmp_path):
    plain, shuffled = readme[0] / "demo", tmp_path / "shuffled"
    assert "nothing to recompute" in ftr("run", plain).out
    assert ftr("audit", plain).status == 0
    assert query(plain, "SELECT count(*) FROM hours").item() == 8784

    assert ftr("init", shuffled, "--example", "rts-gmlc").status == 0
    rng = random.Random(1)
    for path in sorted(shuffled.rglob("*.csv")):
        header, *rows = path.read_text().splitlines()
        path.write_text("\n".join([header, *rng.sample(rows, len(rows))]))
    for month in range(1, 13):
        run_steps(shuffled, through=f"2020-{month:02d}")
    for table in ("prices", "ledger"):
        assert_frame_equal(
            *(query(each, f"FROM {table} ORDER BY ALL") for each in (plain, shuffled)), check_exact=True
        )


@pytest.mark.slow
@needs_posix
def test_the_readme_runs_and_its_ui_is_where_it_says(readme):
    clone, [command] = readme
    address, port = re.search(r"http://127.0.0.1:(\d+)", command).group(0, 1)
    server = shell(command, clone)
    try:
        greeting = server.stdout.readline()
        if "cannot be used" in greeting:
            pytest.skip(f"another program has port {port}")
        assert address in greeting
        until(lambda: (graphql(port, "{ assetNodes { id } }") or {}).get("assetNodes"))
    finally:
        kill(server)


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("page", ["holding.md", "queries.md"])
def test_the_examples_on_the_demo_run(readme, page):
    follow(ROOT / "docs" / page, readme[0])
