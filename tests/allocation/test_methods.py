"""Both methods on cases small enough to work out by hand."""

import polars as pl
import pytest

import ftr_assets
from ftr_assets.errors import InputError
from tests.support.build import by, exactly, frame, ftr, table, write

METHODS = ("least-squares", "proxy-bids")
# Treinen and Papalexopoulos: shift factors of 0.8, 0.5 and -0.3 on A-B.
TRIANGLE = """
    branch,from_bus,to_bus,x,limit_mw,reverse_mw
    A-B,A,B,0.2,50,inf
    A-C,A,C,0.5,,
    B-C,B,C,0.3,,
"""
PRIORITY = """
    id,participant,source,sink,mw,priority
    FTR1,P,A,B,100,1
    FTR2,Q,A,C,60,2
    FTR3,R,B,C,100,2
"""
LINE = "branch,from_bus,to_bus,x,limit_mw\nL,A,B,0.1,100"


def allocated(branches, nominations, **options):
    asked = table(nominations) if isinstance(nominations, str) else nominations
    return ftr_assets.allocate({"branches": table(branches)}, asked, contingencies="none", **options)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("least-squares", [6500 / 89, 3840 / 89, 100]), ("proxy-bids", [100, 0, 100])],
)
@pytest.mark.parametrize("chosen_by", ["flag", "setting"])
def test_alloc_priority(method, expected, chosen_by, tmp_path):
    other = METHODS[1 - METHODS.index(method)]
    setting = f'[allocation]\nmethod = "{other if chosen_by == "flag" else method}"'
    write(tmp_path, {"branches": TRIANGLE, "asked": PRIORITY, "market.toml": setting})
    flags = ["--method", method] * (chosen_by == "flag")
    out = tmp_path / "out"
    ran = ftr("allocate", tmp_path, tmp_path / "asked.csv", "--contingencies", "none", "--out", out, *flags)
    assert ran.status == 0
    assert pl.read_csv(out / "allocations.csv")["mw"].to_list() == exactly(expected)
    cuts = pl.read_csv(out / "allocation_cuts.csv")
    uses = {"FTR1": 0.8, "FTR2": 0.5} if method == "least-squares" else {"FTR2": 0.5}
    assert by(cuts, "id", "use") == exactly(uses)
    assert set(cuts.select("element", "direction", "limit_mw").rows()) == {("A-B", "forward", 50)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("weighted", "expected"), [(False, [90, 10]), (True, [75, 25])])
def test_plain_cuts_are_equal_and_weighted_ones_pro_rata(method, weighted, expected):
    asked = "id,participant,source,sink,mw\na,P,A,B,120\nb,Q,A,B,40"
    tables = allocated(LINE, asked, method=method, weighted=weighted)
    assert tables["allocations"]["mw"].to_list() == exactly(expected)


def test_a_weighted_round_divides_by_what_is_still_unmet():
    asked = "id,participant,source,sink,mw,priority\na,P,A,B,140,1\nb,Q,A,B,60,2\nc,R,B,A,50,2"
    # The counterflow frees 50 MW, for 40 unmet and 60 new.
    assert allocated(LINE, asked, weighted=True)["allocations"]["mw"].to_list() == exactly([120, 30, 50])


def test_proxy_prices_alone_would_break_the_order_for_a_small_shift_factor():
    # A to B puts 0.98 on A-B and A to C 0.01: 98 to 1, where the prices are 25 to 1.
    branches = "branch,from_bus,to_bus,x,limit_mw\nA-B,A,B,2,9.8\nA-C,A,C,1,\nB-C,B,C,97,"
    asked = "id,participant,source,sink,mw,priority\nhigh,P,A,B,20,1\nlow,Q,A,C,490,2"
    tables = allocated(branches, asked, method="proxy-bids")
    assert tables["allocations"]["mw"].to_list() == exactly([10, 0])
    assert tables["priority_totals"]["proxy_mw"].to_list() == exactly([5, 0])
    assert tables["priority_totals"]["proxy_breaks_order"].to_list() == [True, False]


@pytest.mark.parametrize(("alpha", "broken"), [(0.05, True), (0.01, False)])
def test_alpha_sets_the_proxy_prices_and_not_the_awards(alpha, broken, tmp_path):
    files = {
        "branches": "branch,from_bus,to_bus,x,limit_mw\nA-B,A,B,2,9.8\nA-C,A,C,1,\nB-C,B,C,97,",
        "asked": "id,participant,source,sink,mw,priority\nhigh,P,A,B,20,1\nlow,Q,A,C,490,2",
        "market.toml": f'[allocation]\nmethod = "proxy-bids"\nalpha = {alpha}',
    }
    ran = ftr("allocate", write(tmp_path, files), tmp_path / "asked.csv", "--contingencies", "none")
    assert "Allocated 10.0 of 510.0 MW" in ran.out
    assert ("priority 1 would get 5.000 of its 10.000 MW" in ran.out) == broken


def test_totals_stay_lexicographic_through_thirty_priorities():
    rows = [
        {"id": f"n{level:02d}", "participant": "P", "source": "A", "sink": "B", "mw": 4, "priority": level}
        for level in range(1, 31)
    ]
    rows.append(rows[0] | {"id": "z", "source": "B", "sink": "A", "mw": 10, "priority": 1000})
    tables = allocated(LINE, frame(rows), method="proxy-bids")
    assert tables["allocations"]["mw"].to_list() == exactly([4] * 27 + [2, 0, 0, 10])
    assert not tables["priority_totals"]["proxy_breaks_order"].any()


def test_only_the_total_of_a_higher_priority_is_fixed():
    # The top priority can have 100 MW through A-B, to B or on to C. Ending at B leaves B-C to the next.
    branches = "branch,from_bus,to_bus,x,limit_mw\nA-B,A,B,1,100\nB-C,B,C,1,60"
    asked = "id,participant,source,sink,mw,priority\na,P,A,B,100,1\nb,Q,A,C,100,1\nc,R,B,C,50,2"
    assert allocated(branches, asked, method="proxy-bids")["allocations"]["mw"].to_list() == exactly(
        [90, 10, 50]
    )
    assert allocated(branches, asked)["allocations"]["mw"].to_list() == exactly([50, 50, 10])


@pytest.mark.parametrize("method", METHODS)
def test_classes_and_months_are_tested_apart(method, tmp_path):
    files = {
        "branches": LINE,
        "outages": "branch,start,end,factor,planned\nL,2020-03-07T00:00,2020-03-09T00:00,0.4,true",
        "market.toml": 'first_month = "2020-01"\nmonths = 3\ncalendar = "isone"',
    }
    asked = table("""
        id,participant,kind,source,sink,mw,tou,first_month,last_month
        day,P,obligation,A,B,150,peak,,
        early,Q,obligation,A,B,80,offpeak,2020-01,2020-02
        late,Q,obligation,A,B,80,offpeak,2020-03,2020-03
        back,R,option,B,A,30,all,,
    """)
    tables = ftr_assets.allocate(write(tmp_path, files), asked, method=method)
    # The derating falls on a weekend, and an option frees nothing.
    assert by(tables["allocations"], "id", "mw") == exactly({"day": 100, "early": 80, "late": 40, "back": 30})
    late = tables["allocation_cuts"].filter(id="late")
    assert late.select("outages", "first_month", "last_month", "limit_mw").rows() == [
        ("L at 40%", "2020-03", "2020-03", 40)
    ]


@pytest.mark.parametrize("method", METHODS)
def test_identical_constraints_are_both_named(method):
    branches = "branch,from_bus,to_bus,x,limit_mw\none,A,B,1,50\ntwo,A,B,1,50"
    cuts = allocated(branches, "id,participant,source,sink,mw\na,P,A,B,150", method=method)["allocation_cuts"]
    assert by(cuts, "element", "use") == exactly({"one": 0.5, "two": 0.5})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rows", "capacity", "expected"),
    [("", 1, []), ("a,P,A,B,0,1", 1, [0]), ("a,P,A,B,0,1\nb,P,A,B,5,2", 1, [0, 5]), ("a,P,A,B,5,1", 0, [0])],
)
def test_nothing_to_give(method, rows, capacity, expected):
    asked = f"id,participant,source,sink,mw,priority\n{rows}"
    assert allocated(LINE, asked, method=method, capacity=capacity)["allocations"]["mw"].to_list() == expected


def test_a_constraint_that_a_lower_priority_filled_did_not_cut_a_higher_one():
    branches = "branch,from_bus,to_bus,x,limit_mw\nA-B,A,B,1,50\nB-C,B,C,1,100"
    asked = "id,participant,source,sink,mw,priority\nhigh,P,A,C,80,1\nlow,Q,B,C,80,2"
    cuts = allocated(branches, asked, method="proxy-bids")["allocation_cuts"]
    assert cuts.select("id", "element").rows() == [("high", "A-B"), ("low", "B-C")]


def test_an_unknown_method_is_bad_input():
    with pytest.raises(InputError, match="'lottery' is not least-squares or proxy-bids"):
        allocated(LINE, "id,participant,source,sink,mw", method="lottery")
