import os
import random
from decimal import Decimal

import duckdb
import pytest

from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES
from tests.operations.markets import (
    UNCONGESTED,
    books,
    configure,
    edit,
    revisions,
    rows,
    set_loads,
    stray_files,
    three_bus,
)
from tests.support.build import ftr, query, run_steps


def partitions(recomputed):
    return sorted({each.split()[1] for each in recomputed})


def test_touching_or_shuffling_a_file_changes_nothing(settled):
    os.utime(settled / "offers.csv")
    for name in ("profiles.csv", "branches.csv", "bids/2020.csv"):
        header, *lines = (settled / name).read_text().splitlines()
        random.Random(1).shuffle(lines)
        (settled / name).write_text("\n".join([header, *lines]))
    assert run_steps(settled) == []


def test_correcting_march_leaves_january_and_february_alone(settled):
    set_loads(settled, {"2020-03": UNCONGESTED})
    recomputed = run_steps(settled)
    assert partitions(recomputed) == ["2020", "2020-03"]
    assert [each for each in recomputed if each.endswith("2020")] == ["year_end_close 2020"]
    assert query(settled, "SELECT rent FROM funding WHERE month = '2020-03'").item() == 0


def test_a_correction_gives_a_fresh_runs_books_and_keeps_the_old_entries(settled, tmp_path):
    before, awards = rows(settled, "ledger"), rows(settled, "awards")
    # January's surplus had covered February's shortfall. Without it, March must make February up.
    set_loads(settled, {"2020-01": UNCONGESTED})
    recomputed = run_steps(settled)
    fresh = three_bus(tmp_path / "fresh", shares={"2020-01": UNCONGESTED})
    run_steps(fresh)

    assert books(settled) == books(fresh)
    assert query(settled, "SELECT sum(amount) FROM make_ups WHERE for_month = '2020-02'").item() > 0
    assert "day_ahead_dispatch 2020-02" not in recomputed
    assert rows(settled, "awards") == awards
    assert set(before) < set(rows(settled, "ledger"))
    assert query(settled, "SELECT entry FROM ledger GROUP BY entry HAVING sum(amount) != 0").is_empty()


def test_undoing_a_correction_restores_the_books(settled, reference):
    for shares in ({"2020-03": UNCONGESTED}, {}):
        set_loads(settled, shares)
        run_steps(settled)
    assert books(settled) == books(reference)
    assert revisions(settled)["settlement/2020-03"] == 3


def test_sql_shows_what_changed_and_which_file_caused_it(settled):
    set_loads(settled, {"2020-03": UNCONGESTED})
    run_steps(settled)

    rent = Decimal(34_300 * 743)  # Oren's rent, in each hour of a March that loses one to the clock
    changes = query(settled, "SELECT change, revision, month, rent FROM changes('funding') ORDER BY 1 DESC")
    assert changes.rows() == [("old", 2, "2020-03", rent), ("new", 2, "2020-03", 0)]
    history = query(
        settled, "SELECT revision, rent FROM history('funding') WHERE month = '2020-03' ORDER BY 1"
    )
    assert history.rows() == [(1, rent), (2, 0)]
    march = "step = 'settlement' AND partition_key = '2020-03'"
    assert query(settled, f"SELECT revision, file FROM revision_inputs WHERE changed AND {march}").rows() == [
        (2, "profiles.csv")
    ]
    release = ftr("--version").out.split()[-1]
    assert query(settled, f"SELECT revision, is_current, version FROM revisions WHERE {march}").rows() == [
        (1, False, release),
        (2, True, release),
    ]
    with pytest.raises(duckdb.Error, match="no revision has stored rows of a table called fundin"):
        query(settled, "FROM history('fundin')")


def test_pruning_deletes_superseded_hourly_tables_and_nothing_else(settled):
    set_loads(settled, {"2020-03": UNCONGESTED})
    run_steps(settled)
    stored = [name for name, table in TABLES.items() if not table.derived]
    before, files = {name: rows(settled, name) for name in stored}, Store(settled).manifest.all_files()

    assert "Deleted 0 files" in ftr("prune", settled).out
    assert "Would delete" in ftr("prune", settled, "--older-than", 0, "--dry-run").out
    assert Store(settled).manifest.all_files() == files
    assert ftr("prune", settled, "--older-than", -1).status == 2
    assert ftr("prune", settled, "--older-than", 0).status == 0

    gone = files - Store(settled).manifest.all_files()
    assert "prices" in {file.split("/")[1] for file in gone}
    assert all("/2020-03." in file and ".r1." in file for file in gone)
    assert not stray_files(settled)
    assert {name: rows(settled, name) for name in stored} == before
    assert query(settled, "FROM changes('funding')").height == 2
    assert query(settled, "FROM changes('prices')").is_empty()
    assert query(settled, "FROM revisions WHERE pruned AND step = 'day_ahead_dispatch'").height == 1
    assert run_steps(settled) == []


def test_a_bad_file_leaves_earlier_results_standing(settled, reference):
    edit(settled / "offers.csv", "G2,2,1000", "G2,2,lots")
    ran = ftr("run", settled)
    assert ran.status == 2
    assert "offers.csv, row 3: mw 'lots' is not a number" in ran.err
    assert books(settled) == books(reference)


@pytest.mark.slow
def test_a_shortened_market_withdraws_its_later_months(settled, tmp_path):
    configure(settled, months=1)
    ran = ftr("run", settled)
    assert "reconfiguration_auction 2020-02 is closed, but the market no longer runs then" in ran.err
    assert query(settled, "SELECT month FROM funding").rows() == [("2020-01",)]

    assert ftr("run", settled, "--reclear").status == 0
    fresh = three_bus(tmp_path / "fresh", months=1)
    run_steps(fresh)
    assert books(settled) == books(fresh)
