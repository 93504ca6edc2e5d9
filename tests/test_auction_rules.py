"""Rules of the auction, on one line of 100 MW from A to B unless a test says otherwise."""

from decimal import Decimal

import pytest

import ftr_assets
from ftr_assets import InputError, SolveError
from tests.support.build import by, exactly, ftr, query, run_steps, table, write

LINE = "branch,from_bus,to_bus,x,limit_mw,owner\nl,A,B,1,100,Grid"
BIDS = "id,participant,kind,source,sink,mw,price"
HELD = "id,participant,source,sink,mw\nh,Holder,A,B,60"


def auction(bids, branches=LINE, capacity=1, **others):
    case = {name: table(text) for name, text in ({"branches": branches} | others).items()}
    return ftr_assets.auction(case, table(bids), capacity=capacity)


def awarded(tables):
    return by(tables["awards"], "id", "mw")


def market(folder, files, settings="", months=2):
    """February 2021 has 672 hours and March 744. The line is always congested, at a price gap of 20."""
    base = {
        "market.toml": f'first_month = "2021-02"\nmonths = {months}\n{settings}',
        "branches": LINE,
        "offers": "resource,bus,mw,price\ncheap,A,500,10\ndear,B,500,30",
        "loads": "load,bus,mw\nCity,B,300",
    }
    return write(folder, base | files)


def test_equal_bids_share_pro_rata_and_a_bid_of_zero_takes_free_capacity():
    tables = auction(f"{BIDS}\na,P,,A,B,50,5\nb,Q,,A,B,150,5\nc,Q,,A,B,20,9")
    assert awarded(tables) == exactly({"a": 20, "b": 60, "c": 20})
    assert awarded(auction(f"{BIDS}\na,P,,A,B,50,0")) == exactly({"a": 50})


def test_identical_constraints_share_their_price_equally():
    tables = auction(f"{BIDS}\na,P,,A,C,500,6", LINE + "\nm,B,C,3,100,Grid")
    assert by(tables["auction_constraints"], "element", "shadow_price") == exactly({"l": 3, "m": 3})


def test_min_mw_is_awarded_below_the_price_and_conflicts_name_only_the_bids_involved():
    tables = auction(f"{BIDS},min_mw\nlow,P,,A,B,50,1,30\nhigh,Q,,A,B,150,5,")
    assert tables["awards"].select("id", "mw", "price", "limited_by").rows() == [
        ("high", 70, 5, None),
        ("low", 30, 5, "min_mw"),
    ]
    with pytest.raises(SolveError, match=r"min_mw of these bids: a, b$"):
        auction(f"{BIDS},min_mw\na,P,,A,B,80,1,70\nb,Q,option,A,B,80,5,70\nc,Q,,B,A,10,5,10")


def test_counterflow_that_would_not_win_alone_makes_room_for_a_min_mw():
    bids = (
        f"{BIDS},min_mw\na,P,,A,B,120,1,120\nb,Q,contingent_obligation,B,A,50,-3,"
        "\nb,Q,contingent_obligation,C,A,50,-3,"
    )
    assert awarded(auction(bids, LINE + "\nm,B,C,1,,Grid")) == exactly({"a": 120, "b": 20})


def test_a_credit_limit_caps_the_sum_of_absolute_bid_values():
    tables = auction(
        f"{BIDS}\na,P,,A,B,100,10\nb,Q,,A,B,100,4", participants="participant,credit_limit\nP,300"
    )
    assert tables["awards"].select("mw", "price", "limited_by").rows() == [
        (30, 4, "credit_limit"),
        (70, 4, None),
    ]


def test_nobody_sells_more_than_they_hold_across_bids():
    bids = f"{BIDS},side,sells\ns1,Holder,,,,40,1,sell,h\ns2,Holder,,,,40,2,sell,h\nb,Q,,A,B,500,9,,"
    tables = auction(bids, holdings=HELD)
    assert awarded(tables) == exactly({"s1": 40, "s2": 20, "b": 100})
    assert by(tables["awards"], "id", "amount") == {"s1": -360, "s2": -180, "b": 900}


def test_with_no_capacity_on_offer_trade_nets_to_zero_and_the_raised_limit_is_reported():
    tables = auction(
        f"{BIDS},side,sells\ns,Holder,,,,25,1,sell,h\nb,Q,,A,B,500,9,,", capacity=0, holdings=HELD
    )
    assert awarded(tables) == exactly({"s": 25, "b": 25})
    assert tables["awards"]["amount"].sum() == 0
    assert tables["raised_limits"].select("element", "direction", "limit_mw", "flow_mw").rows() == [
        ("l", "forward", 0, 60)
    ]


def test_reactive_factors_of_the_system_and_the_branch_multiply(tmp_path):
    files = {
        "branches": "branch,from_bus,to_bus,x,limit_mw,reactive_factor\nl,A,B,1,100,0.9",
        "market.toml": "[capacity]\nreactive_factor = 0.5",
    }
    assert awarded(ftr_assets.auction(write(tmp_path, files), table(f"{BIDS}\na,P,,A,B,500,5"))) == exactly(
        {"a": 45}
    )


def test_rights_cannot_cross_to_a_planned_island_unless_its_outage_is_too_short_to_count(tmp_path):
    files = {"branches": LINE, "outages": "branch,start,end,planned\nl,2021-02-03T00:00,2021-02-03T05:00,yes"}
    bids = table(f"{BIDS}\na,P,,A,B,50,5\nb,P,option,B,A,50,5")
    assert awarded(ftr_assets.auction(write(tmp_path, files), bids)) == exactly({"a": 0, "b": 0})
    violations = ftr_assets.sft(tmp_path, table(HELD))["violations"]
    assert violations.select("element", "direction", "flow_mw").rows() == [
        ("island of A", "forward", 60),
        ("island of B", "reverse", 60),
    ]
    write(tmp_path, {"market.toml": "[capacity]\nshortest_outage_hours = 6"})
    assert awarded(ftr_assets.auction(tmp_path, bids)) == exactly({"a": 50, "b": 50})


def test_energy_rights_that_do_not_balance_fail_the_feasibility_test():
    rights = table("id,participant,kind,source,sink,mw\nsale,P,energy,A,,30\npurchase,Q,energy,,B,20")
    violations = ftr_assets.sft({"branches": table(LINE)}, rights)["violations"]
    assert violations.select("element", "flow_mw").rows() == [("energy balance", 10)]


def test_every_bid_that_cannot_be_understood_is_named_with_its_row():
    bids = f"""{BIDS},side,sells,element,contingency
        a,P,,A,Nowhere,10,1,,,,
        b,P,flowgate,,,10,1,,,no line,no loss
        c,P,contingent_option,A,B,10,1,,,,
        c,P,contingent_option,B,A,20,1,,,,
        d,P,,,,10,1,sell,ghost,,
        e,P,,,,10,1,sell,h,,
        f,Grid,,A,B,10,1,,,,
        g,P,,A,B,10,1,short,,,
        i,Holder,option,B,A,10,1,sell,h,,
        a,P,swap,A,B,-1,x,,,,"""
    with pytest.raises(InputError) as raised:
        auction(bids, holdings=HELD)
    expected = [
        (1, "sink 'Nowhere' is not a bus"),
        (2, "element 'no line' is not a branch"),
        (2, "contingency 'no loss' is not"),
        (4, "mw is '20.0', but '10.0' in row 3"),
        (5, "sells 'ghost' is not"),
        (6, "'h' is held by 'Holder', not by 'P'"),
        (7, "'Grid' is a transmission owner"),
        (8, "only a flowgate right can be sold short"),
        (9, "kind is 'option', but 'obligation'"),
        (9, "is not that of 'h'"),
        (10, "id 'a' is already in row 1"),
        (10, "kind 'swap' is not"),
        (10, "price 'x' is not a number"),
        (10, "must be at least 0"),
    ]
    found = [(problem.row, problem.cause) for problem in raised.value.problems]
    assert len(found) == len(expected), found
    for row, words in expected:
        assert any(row == at and words in cause for at, cause in found), (row, words, found)


def test_rounds_release_equal_parts_of_what_the_allocation_left_and_the_month_the_rest(tmp_path):
    hungry = f"{BIDS}\nb,P,,A,B,500,5"
    files = {f"bids/{event}": hungry for event in ("2021", "2021-r2", "2021-r3", "2021-03")}
    run_steps(market(tmp_path, files | {"nominations/2021": "id,participant,source,sink,mw\nn,City,A,B,15"}))
    awards = query(tmp_path, "FROM awards")
    assert by(awards, "event", "mw") == exactly({"2021": 20, "2021-r2": 20, "2021-r3": 20, "2021-03": 25})
    assert by(awards, "event", "amount")["2021"] == 20 * 5 * (672 + 744)
    assert by(
        query(tmp_path, "SELECT month, sum(mw) AS mw FROM holdings GROUP BY ALL"), "month", "mw"
    ) == exactly({"2021-02": 75, "2021-03": 100})
    paid = query(tmp_path, "SELECT sum(amount) FROM ledger WHERE account = 'P' AND kind = 'auction'").item()
    assert paid == -awards["amount"].sum()


@pytest.mark.slow
def test_the_following_year_is_sold_early_and_topped_up(tmp_path):
    hungry = f"{BIDS}\nb,P,,A,B,500,5"
    market(tmp_path, {"bids/2022-early": hungry, "bids/2022": hungry}, months=13)
    run_steps(tmp_path, through="2021-02")
    assert by(query(tmp_path, "FROM awards"), "event", "mw") == exactly({"2022-early": 37.5})
    run_steps(tmp_path)
    assert query(tmp_path, "SELECT month, sum(mw) FROM holdings GROUP BY ALL").rows() == [("2022-02", 75)]


def test_some_months_of_a_holding_are_sold_and_part_of_it_traded(tmp_path):
    files = {
        "holdings": HELD,
        "bids/2021": f"{BIDS},side,sells,first_month\ns,Holder,,,,40,1,sell,h,2021-03"
        "\nb,Q,,A,B,500,9,,,2021-03",
        "trades/2021-02": "id,seller,buyer,sells,mw,price\nt,Holder,Friend,h,10,7.5",
    }
    run_steps(market(tmp_path, files))
    assert query(tmp_path, "SELECT month, right_id, participant, mw FROM holdings ORDER BY ALL").rows() == [
        ("2021-02", "2021-02/traded/t", "Friend", 10),
        ("2021-02", "h", "Holder", 50),
        ("2021-03", "2021/b", "Q", 55),
        ("2021-03", "h", "Holder", 20),
    ]
    assert by(query(tmp_path, "FROM ledger WHERE kind = 'trade'"), "account", "amount") == {
        "Friend": -50_400,
        "Holder": 50_400,
    }
    assert (
        query(tmp_path, "SELECT paid FROM settlements WHERE participant = 'Friend'").item() == 10 * 20 * 672
    )


def test_trades_beyond_the_holding_and_terms_beyond_the_event_are_bad_input(tmp_path):
    market(
        tmp_path,
        {"holdings": HELD, "trades/2021-02": "id,seller,buyer,sells,mw\nt,Holder,P,h,40\nu,Holder,Q,h,30"},
    )
    with pytest.raises(
        InputError, match="row 3: the trades of 'h' pass on 10 MW more than is held in 2021-02"
    ):
        run_steps(tmp_path)
    write(tmp_path, {"bids/2021-03": f"{BIDS},last_month\nb,P,,A,B,5,5,2021-04"})
    ran = ftr("check", tmp_path)
    assert ran.status == 2
    assert "2021-03.csv, row 2: last_month 2021-04 is outside the event's term, 2021-03" in ran.err


def test_an_auction_that_cannot_meet_a_min_mw_publishes_nothing(tmp_path):
    ran = ftr("run", market(tmp_path, {"bids/2021": f"{BIDS},min_mw\ngreedy,P,,A,B,90,5,90"}))
    assert ran.status == 1
    assert "greedy" in ran.err
    assert (
        query(tmp_path, "SELECT (SELECT count(*) FROM awards) + (SELECT count(*) FROM auction_prices)").item()
        == 0
    )


def test_a_cash_out_leaves_only_obligations_that_fit_by_themselves(tmp_path):
    files = {
        "holdings": "id,participant,kind,source,sink,element,mw\nob,P,,A,B,,110"
        "\nopt,Q,option,A,B,,20\nshort,Grid,flowgate,,,l,-30",
        "bids/2021-02": f"{BIDS},side,sells\ns,P,,,,50,12,sell,ob\nlate,Q,option,A,B,10,99,,",
    }
    run_steps(market(tmp_path, files, "[auction]\ncash_out = true", months=1))
    assert query(tmp_path, "SELECT right_id, mw FROM holdings").rows() == [("ob", 100)]
    assert by(query(tmp_path, "FROM cash_outs"), "right_id", "amount") == {
        "opt": 20 * 12 * 672,
        "short": -30 * 12 * 672,
    }
    assert query(
        tmp_path, "SELECT sum(amount) FROM ledger WHERE account = 'operator:auction'"
    ).item() == Decimal(0)
    assert query(tmp_path, "SELECT count(*) FROM violations").item() == 0


def test_a_calendar_of_the_users_own(tmp_path):
    settings = """
        first_month = "2021-02"
        months = 1
        calendar = "solar"
        [calendars.solar]
        timezone = "Asia/Kolkata"
        rest = "night"
        holidays = [2021-02-01]
        classes.sunny = { days = ["mon", "tue"], hours_ending = [11, 12, 13] }
        classes.dusk = { days = ["mon", "holiday"], hours_ending = [19] }
        groups.dark = ["dusk", "night"]
        """
    bids = table(f"{BIDS},tou\nsunny,P,,A,B,500,3,sunny\ndusk,P,,A,B,60,9,dusk\ndark,P,,A,B,500,2,dark")
    awards = ftr_assets.auction(write(tmp_path, {"branches": LINE, "market.toml": settings}), bids)["awards"]
    assert by(awards, "id", "hours") == {"sunny": 7 * 3, "dusk": 4, "dark": 672 - 21}
    assert by(awards, "id", "mw") == exactly({"sunny": 100, "dusk": 0, "dark": 100})


def test_explain_and_quote_add_up_to_the_clearing_price(tmp_path):
    bids = (
        f"{BIDS},first_month,last_month\nfeb,P,,A,B,500,6,,2021-02\nmar,P,,A,B,500,2,2021-03,"
        "\nboth,Q,option,A,B,10,3,,"
    )
    run_steps(market(tmp_path, {"bids/2021": bids}))
    mean = (6 * 672 + 2 * 744) / 1416
    ran = ftr("explain", tmp_path, "2021", "both")
    assert f"cleared at {mean:.4f}, so the bid misses the price" in ran.out
    assert [line.split()[-3:] for line in ran.out.splitlines()[-2:]] == [
        ["6", "1", f"{6 * 672 / 1416:.4f}"],
        ["2", "1", f"{2 * 744 / 1416:.4f}"],
    ]
    quoted = ftr("quote", tmp_path, "2021", "--path", "B", "A").out.splitlines()
    assert [line.split()[-1] for line in quoted[-2:]] == [f"{-mean:.4f}", "0"]
    assert ftr("explain", tmp_path, "2021", "bth").err.endswith("did you mean 'both'?\n")
