import pytest

from ftr_assets.errors import InfeasibleError
from ftr_assets.inputs.market import read_market
from ftr_assets.steps.auction import ANNUAL_AUCTION
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.store.store import Store
from tests.operations.markets import BIDS, bare, books, configure, edit, revisions, rows, three_bus
from tests.support.build import ftr, query, run_steps, write

_HALVED = ("200,all,60", "100,all,60")  # B1 had won 135 MW of its 200


def events(recomputed):
    return [each for each in recomputed if each.split()[0].endswith(("allocation", "auction"))]


def test_loads_offers_and_unplanned_outages_never_clear_an_event_again(settled):
    edit(settled / "loads.csv", "600", "500")
    edit(settled / "offers.csv", "1000,45", "1000,50")
    edit(settled / "outages.csv", "0.5,false", "0.7,false")
    recomputed = run_steps(settled)
    assert "settlement 2020-02" in recomputed
    assert events(recomputed) == []
    assert not Store(settled).manifest.holds


@pytest.mark.slow
def test_changed_bids_are_held_and_named_until_the_user_asks(settled, reference, tmp_path):
    edit(settled / "bids/2020.csv", *_HALVED)
    for _ in range(2):
        ran = ftr("run", settled)
        assert ran.status == 0
        assert "annual_auction 2020 is closed" in ran.err
        assert "2020/B1 of Hill Power: mw 135.0 -> 100.0" in ran.err
    assert books(settled) == books(reference)
    held = query(settled, "SELECT published, would_be FROM held_changes WHERE id = 'B1' AND field = 'mw'")
    assert held.rows() == [("135.0", "100.0")]

    assert ftr("run", settled, "--reclear").status == 0
    fresh = three_bus(tmp_path / "fresh")
    edit(fresh / "bids/2020.csv", *_HALVED)
    run_steps(fresh)
    assert books(settled) == books(fresh)
    assert set(rows(reference, "ledger")) < set(rows(settled, "ledger"))
    assert query(settled, "FROM held_changes").is_empty()


def test_months_are_settled_again_while_an_auction_is_held(settled, reference):
    edit(settled / "outages.csv", "0.5,false", "0.4,true")
    assert "settlement 2020-02" in run_steps(settled)
    assert Store(settled).hold("annual_auction", "2020")
    assert rows(settled, "awards") == rows(reference, "awards")
    assert rows(settled, "funding") != rows(reference, "funding")


def test_putting_the_file_back_lifts_the_hold(settled, reference):
    text = (settled / "bids/2020-02.csv").read_text()
    (settled / "bids/2020-02.csv").unlink()
    assert run_steps(settled) == []
    assert query(settled, "SELECT count(*) FROM held_changes WHERE would_be IS NULL").item() == 4
    (settled / "bids/2020-02.csv").write_text(text)
    assert run_steps(settled) == []
    assert not Store(settled).manifest.holds
    assert revisions(settled) == revisions(reference)


def test_the_setting_clears_again_without_the_flag(settled):
    edit(settled / "bids/2020.csv", *_HALVED)
    configure(settled, settings="[corrections]\nreclear = true\n")
    run_steps(settled)
    assert query(settled, "SELECT mw FROM awards WHERE right_id = '2020/B1'").item() == 100
    assert ("annual_auction",) in query(settled, "SELECT step FROM revisions WHERE recleared").rows()


@pytest.mark.slow
def test_a_reclearing_that_was_cut_short_is_finished_without_the_flag(settled):
    edit(settled / "bids/2020.csv", *_HALVED)
    bring_up_to_date(ANNUAL_AUCTION, read_market(settled), "2020", reclear=True)
    assert "reconfiguration_auction 2020-02" in run_steps(settled)
    assert not Store(settled).manifest.holds

    edit(settled / "bids/2020-02.csv", "150,all,66", "10,all,66")  # the consent does not last
    assert run_steps(settled) == []
    assert Store(settled).hold("reconfiguration_auction", "2020-02")


def test_a_late_file_clears_an_event_that_passed_with_none(settled):
    write(settled, {"bids/2020-03": BIDS + "L1,Hill Power,1,3,10,70\n"})
    assert "reconfiguration_auction 2020-03" in run_steps(settled)
    assert query(settled, "SELECT mw FROM holdings WHERE right_id = '2020-03/L1'").item() == 10


def test_a_late_file_is_held_if_later_awards_lean_on_the_event(settled, reference):
    write(settled, {"nominations/2020-02": "id,participant,source,sink,mw\nN2,City Utility,1,3,10\n"})
    assert run_steps(settled) == []
    hold = Store(settled).hold("monthly_allocation", "2020-02")
    assert "came after reconfiguration_auction 2020-02" in hold.summary
    assert books(settled) == books(reference)


def test_an_event_that_would_no_longer_clear_does_not_stop_settlement(settled):
    write(
        settled,
        {"bids/2020-02": "id,participant,source,sink,mw,price,min_mw\nB1,Hill Power,1,3,900,66,900\n"},
    )
    edit(settled / "loads.csv", "600", "590")
    assert "settlement 2020-03" in run_steps(settled)
    assert "would not clear" in Store(settled).hold("reconfiguration_auction", "2020-02").summary


@pytest.mark.slow
def test_a_later_round_clears_when_its_file_comes_and_fails_aloud(tmp_path):
    folder = bare(tmp_path / "market", "2020-01", 1, "[auction]\nannual_rounds = 2\n")
    write(folder, {"bids/2020": BIDS + "A,Hill Power,1,3,50,60\n"})
    run_steps(folder)
    first = rows(folder, "awards")

    write(
        folder, {"bids/2020-r2": "id,participant,source,sink,mw,price,min_mw\nB,Lake Power,1,3,900,60,900\n"}
    )
    with pytest.raises(InfeasibleError):
        run_steps(folder)
    write(folder, {"bids/2020-r2": BIDS + "B,Lake Power,1,3,20,60\n"})
    run_steps(folder)
    assert query(folder, "SELECT event, mw FROM awards ORDER BY 1").rows() == [("2020", 50), ("2020-r2", 20)]
    assert first[0] in rows(folder, "awards")
