"""Rules of the dispatch, each on a grid small enough to solve by hand."""

import pytest

import ftr_assets
from ftr_assets import SolveError
from tests.support.build import by, exactly, shadow_prices, table

HOUR = "2020-01-01T00:00,2020-01-01T01:00"


def dispatch(branches, offers, loads, contingencies="none", **others):
    headers = {
        "branches": "branch,from_bus,to_bus,x,limit_mw",
        "offers": "resource,bus,mw,price",
        "loads": "load,bus,mw",
    }
    texts = {"branches": branches, "offers": offers, "loads": loads} | others
    case = {
        name: table(text if text.startswith(headers.get(name, "")) else f"{headers[name]}\n{text}")
        for name, text in texts.items()
    }
    return ftr_assets.dispatch(case, contingencies=contingencies)


def lmps(tables):
    return by(tables["prices"], "node", "lmp")


def test_a_minimum_output_fills_the_cheapest_steps_and_is_costed_at_the_offer():
    offers = "resource,bus,mw,price,min_mw\ndear,A,30,60,\ndear,A,30,50,40\ncheap,A,100,10,"
    tables = dispatch("l,A,B,1,", offers, "d,B,100")
    assert by(tables["dispatch"], "resource", "mw") == exactly({"dear": 40, "cheap": 60})
    assert tables["hours"]["cost"].item() == exactly(30 * 50 + 10 * 60 + 60 * 10)
    assert lmps(tables) == exactly({"A": 10, "B": 10})


def test_minimum_outputs_above_the_load_are_an_error_that_names_the_hour():
    with pytest.raises(SolveError, match="1970-01-01T00:00Z: minimum outputs exceed the load"):
        dispatch("l,A,B,1,", "resource,bus,mw,price,min_mw\ng,A,200,10,150", "d,B,100")


def test_equal_offers_share_pro_rata_at_one_bus_and_across_buses():
    tables = dispatch("l,A,B,1,", "small,A,50,10\nlarge,A,150,10\nfar,B,200,10", "d,B,100")
    assert by(tables["dispatch"], "resource", "mw") == exactly({"small": 12.5, "large": 37.5, "far": 50})


def test_load_at_the_edge_of_a_step_pays_the_price_of_the_next_mw():
    tables = dispatch("l,A,B,1,", "one,A,100,10\ntwo,A,100,25", "d,B,100")
    assert lmps(tables) == exactly({"A": 25, "B": 25})
    assert tables["hours"]["price_tie"].item()
    assert lmps(dispatch("l,A,B,1,", "one,A,100,10", "d,B,100")) == exactly({"A": 10_000, "B": 10_000})


def test_scarcity_drops_load_pro_rata_at_the_unserved_price():
    tables = dispatch("l,A,B,1,", "g,A,90,10", "a,A,40\nb,B,80")
    assert by(tables["served_load"], "load", "mw") == exactly({"a": 30, "b": 60})
    assert tables["hours"].select("unserved_mw", "cost").row(0) == exactly((30, 900))
    assert lmps(tables) == exactly({"A": 10_000, "B": 10_000})


def test_an_overloaded_radial_line_is_charged_once_however_many_contingencies_leave_it_alone():
    branches = "p,A,B,1,\nq,A,B,1,\nr,A,B,1,\nspur,B,C,1,50"
    tables = dispatch(branches, "g,A,200,10", "d,C,70", "n-1")
    assert lmps(tables) == exactly({"A": 10, "B": 10, "C": 2010})
    assert tables["hours"]["overload_mw"].item() == exactly(20)
    assert tables["binding_constraints"].select("element", "contingency", "flow_mw").rows() == [
        ("spur", None, 70)
    ]


def test_emergency_and_reverse_limits():
    branches = (
        "branch,from_bus,to_bus,x,limit_mw,emergency_mw,reverse_mw\np,A,B,1,100,120,50\nq,A,B,1,100,120,50"
    )
    for cheap, dear, sent in (("A", "B", 120), ("B", "A", 60)):
        tables = dispatch(branches, f"cheap,{cheap},500,10\ndear,{dear},500,30", f"d,{dear},300", "n-1")
        assert by(tables["dispatch"], "resource", "mw")["cheap"] == exactly(sent)
        assert tables["binding_constraints"].select("element", "contingency", "shadow_price").rows() == [
            ("p", "q", 10),
            ("q", "p", 10),
        ]


def test_a_link_has_a_shadow_price_but_its_flow_is_no_market_injection():
    tables = dispatch(
        "l,A,B,1,50",
        "cheap,A,500,10\ndear,B,500,30",
        "d,B,300",
        links="link,from_bus,to_bus,limit_mw\ndc,A,B,40",
    )
    binding = tables["binding_constraints"]
    assert shadow_prices(binding) == exactly({("dc", "forward"): 20, ("l", "forward"): 20})
    assert by(binding, "element", "market_flow_mw") == exactly({"dc": 0, "l": 90})
    assert tables["hours"]["rent"].item() == exactly(1800)


def test_islands_are_priced_by_themselves_and_a_dead_bus_like_its_neighbour():
    tables = dispatch(
        "ab,A,B,1,\nbc,B,C,1,\ncd,C,D,1,",
        "resource,bus,mw,price,min_mw\ncheap,A,500,10,\nlocal,C,500,30,80",
        "b,B,100\nc,C,50\nd,D,20",
        outages=f"branch,start,end\nbc,{HOUR}\ncd,{HOUR}",
    )
    assert lmps(tables) == exactly({"A": 10, "B": 10, "C": 30, "D": 30})
    assert by(tables["dispatch"], "resource", "mw") == exactly({"cheap": 100, "local": 50})
    assert tables["hours"].select("unserved_mw", "rent", "outages").row(0) == (20, 0, "bc out, cd out")


def test_a_link_between_islands_earns_their_price_gap():
    links, outages = "link,from_bus,to_bus,limit_mw\ndc,A,B,40", f"branch,start,end\nl,{HOUR}"
    tables = dispatch("l,A,B,1,50", "cheap,A,500,10\ndear,B,500,30", "d,B,300", links=links, outages=outages)
    assert tables["hours"].select("rent", "island_rent").row(0) == exactly((800, 800))


def test_outages_hold_from_their_start_up_to_their_end_and_hubs_are_weighted_means():
    profiles = "time,p\n" + "\n".join(f"2020-01-01T0{hour}:00,1" for hour in range(4))
    outages = "branch,start,end,factor\nl,2020-01-01T01,2020-01-01T03,0.5\nl,2020-01-01T02,2020-01-01T03,0.2"
    hubs = "hub,bus,weight\nH,A,1\nH,B,3"
    tables = dispatch(
        "l,A,B,1,100",
        "cheap,A,500,10\ndear,B,500,30",
        "d,B,300",
        profiles=profiles,
        outages=outages,
        hubs=hubs,
    )
    assert tables["binding_constraints"]["flow_mw"].to_list() == exactly([100, 50, 20, 100])
    assert tables["prices"].filter(node="H").select("lmp", "energy", "congestion").unique().rows() == [
        (25, 10, 15)
    ]
