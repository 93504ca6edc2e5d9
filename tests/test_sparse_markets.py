"""Markets with next to nothing in them, and grids that fall apart."""

import pytest

import ftr_assets
from ftr_assets.errors import InfeasibleError
from tests.support.build import by, exactly, ftr, query, run_steps, table, write

LINE = "branch,from_bus,to_bus,x,limit_mw\nab,A,B,0.1,100"
MARKET = {
    "market.toml": 'first_month = "2020-02"\nmonths = 1',
    "branches": LINE,
    "offers": "resource,bus,mw,price\ng,A,500,10",
    "loads": "load,bus,mw\nd,B,50",
}
BID = "id,participant,source,sink,mw,price\nb,P,A,B,200,2"


def split(near, far, min_mw):
    case = {
        "branches": LINE,
        "offers": f"resource,bus,mw,price,min_mw\nfar,{far},500,10,{min_mw}\nnear,{near},500,30,",
        "loads": f"load,bus,mw\nsmall,{far},5\nlarge,{near},200",
        "outages": "branch,start,end\nab,2020-01-01T00:00,2020-01-01T01:00",
    }
    return ftr_assets.dispatch({name: table(text) for name, text in case.items()})


@pytest.mark.parametrize(("near", "far"), ["AB", "BA"])
def test_a_unit_cut_off_from_its_load_goes_below_its_minimum_in_either_island(near, far):
    tables = split(near, far, min_mw=20)
    assert by(tables["dispatch"], "resource", "mw") == exactly({"far": 5, "near": 200})
    assert by(tables["prices"], "node", "lmp") == exactly({far: 10, near: 30})


def test_a_split_does_not_excuse_a_minimum_above_the_whole_load():
    with pytest.raises(InfeasibleError, match="minimum outputs exceed the load"):
        split("B", "A", min_mw=300)


def test_a_market_with_no_offers_and_no_loads_still_auctions_and_settles(tmp_path):
    idle = {"offers": "resource,bus,mw,price", "loads": "load,bus,mw", "bids/2020": BID}
    run_steps(write(tmp_path, MARKET | idle))
    assert query(tmp_path, "SELECT mw, amount FROM awards").rows() == [(75, 75 * 2 * 29 * 24)]
    assert query(tmp_path, "SELECT rent, target FROM funding").rows() == [(0, 0)]
    assert ftr("audit", tmp_path).status == 0


@pytest.mark.parametrize("command", ["check", "dispatch"])
def test_a_profile_with_no_rows_is_bad_input(tmp_path, command):
    write(tmp_path, MARKET | {"loads": "load,bus,mw,profile\nd,B,50,city", "profiles": "time,city"})
    ran = ftr(command, tmp_path)
    assert ran.status == 2
    assert "loads.csv, row 2: the profile 'city' has no rows" in ran.err


def test_a_sale_that_names_the_bid_is_told_the_right_id(tmp_path):
    sale = "id,participant,side,sells,mw,price\ns,P,sell,b,10,1"
    ran = ftr("check", write(tmp_path, MARKET | {"bids/2020": BID, "bids/2020-02": sale}))
    assert ran.status == 2
    assert "did you mean '2020/b'?" in ran.err


@pytest.mark.parametrize(
    ("mw", "problem"), [("4", ""), ("5", "pass on 1 MW more than is held in 2020-02"), ("x", "not a number")]
)
def test_check_finds_trades_of_more_than_a_holding(tmp_path, mw, problem):
    files = {
        "holdings": "id,participant,source,sink,mw\nh,P,A,B,10",
        "trades/2020": f"id,seller,buyer,sells,mw\nt,P,Q,h,6\nu,P,R,h,{mw}",
    }
    ran = ftr("check", write(tmp_path, MARKET | files))
    assert ran.status == (2 if problem else 0)
    assert problem in ran.err


def test_the_audit_accepts_a_unit_below_its_minimum_in_the_first_island(tmp_path):
    files = {
        "offers": "resource,bus,mw,price,min_mw\ng,A,500,10,20\nh,B,500,30,",
        "outages": "branch,start,end\nab,2020-02-03T00:00,2020-02-03T01:00",
    }
    run_steps(write(tmp_path, MARKET | files))
    assert query(tmp_path, "SELECT min(mw) FROM dispatch WHERE resource = 'g'").item() == 0
    assert ftr("audit", tmp_path).status == 0
