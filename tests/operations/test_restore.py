"""Result files that have been deleted by hand."""

import shutil

import pytest

from ftr_assets.inputs.market import read_market
from ftr_assets.steps.plan import plan
from ftr_assets.steps.restore import restore_missing
from ftr_assets.store.store import Store
from tests.operations.markets import UNCONGESTED, books, edit, revisions, set_loads, stray_files, three_bus
from tests.support.build import ftr, query, run_steps


def delete(folder, table, step, partition):
    store = Store(folder)
    path = store.root / store.current(step, partition).files[table]
    path.unlink()
    return path


def test_every_file_comes_back_as_it_was_published(settled):
    before = {path: path.read_bytes() for path in settled.glob("store/tables/*/*")}
    counts = revisions(settled)
    shutil.rmtree(settled / "store" / "tables")
    assert f"Restored {len(before)} missing files." in ftr("run", settled).out
    assert {path: path.read_bytes() for path in settled.glob("store/tables/*/*")} == before
    assert revisions(settled) == counts
    assert query(settled, "SELECT count(*) FROM hours").item() == 2183


@pytest.mark.slow
def test_a_file_whose_inputs_have_changed_since_gives_way_to_a_new_revision(settled, tmp_path):
    delete(settled, "prices", "day_ahead_dispatch", "2020-03")
    set_loads(settled, {"2020-03": UNCONGESTED})
    market = read_market(settled)
    assert restore_missing(market, plan(market)) == []
    assert run_steps(settled)[0] == "day_ahead_dispatch 2020-03"
    fresh = three_bus(tmp_path / "fresh", shares={"2020-03": UNCONGESTED})
    run_steps(fresh)
    assert books(settled) == books(fresh)

    correction = delete(settled, "ledger", "settlement", "2020-03")
    assert "Restored 1 missing file." in ftr("run", settled).out
    assert correction.exists()
    assert books(settled) == books(fresh)


def test_lost_awards_are_not_replaced_by_others(settled):
    path, counts = delete(settled, "awards", "annual_auction", "2020"), revisions(settled)
    edit(settled / "bids/2020.csv", "200,all,60", "200,all,61")
    ran = ftr("run", settled)
    assert (ran.status, path.name in ran.err, "from a backup" in ran.err) == (1, True, True)
    assert revisions(settled) == counts

    edit(settled / "bids/2020.csv", "200,all,61", "200,all,60")
    assert ftr("run", settled).status == 0
    assert not stray_files(settled)
