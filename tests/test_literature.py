"""The worked examples of the FTR literature. docs/rights.md names the sources."""

import polars as pl
import pytest

import ftr_assets
from tests.support.build import by, exactly, frame, query, run_steps, shadow_prices, table, write


def lines(*rows):
    """From (from, to, reactance, limit); a line is named after its ends."""
    return frame(
        [
            {"branch": f"{a}-{b}", "from_bus": a, "to_bus": b, "x": x, "limit_mw": limit}
            for a, b, x, limit in rows
        ]
    )


def offers(*rows):
    return frame([{"resource": f"G{bus}", "bus": bus, "mw": mw, "price": price} for bus, mw, price in rows])


def loads(**mw):
    return frame([{"load": bus, "bus": bus.removeprefix("bus"), "mw": each} for bus, each in mw.items()])


def paths(*rows):
    """From (kind, sources, sink, MW, price). The id is the kind and the path."""
    return frame(
        [
            {
                "id": f"{kind} {sources}{sink}",
                "participant": "P",
                "kind": kind,
                "source": source,
                "sink": sink,
                "mw": mw,
                "price": price,
            }
            for kind, sources, sink, mw, price in rows
            for source in sources
        ]
    )


def dispatch(**case):
    return ftr_assets.dispatch(case, contingencies="none")


def auction(branches, bids, **options):
    return ftr_assets.auction({"branches": branches}, bids, contingencies="none", **options)


def first_hour_targets(folder, case, holdings):
    settings = 'first_month = "2021-02"\nmonths = 1\n[grid]\ncontingencies = "none"'
    run_steps(write(folder, case | {"holdings": holdings.drop("price"), "market.toml": settings}))
    return by(query(folder, "FROM hourly_targets WHERE hour_start = '2021-02-01'"), "right_id", "target")


ONEILL = lines(("A", "B", 1, 100), ("C", "A", 1, 100), ("C", "B", 1, 100))


def test_oneill_vectors():
    # In thirds, on A>B, B>A, C>A, A>C, C>B, B>C.
    vectors = {
        ("obligation", "A", "B"): (2, -2, -1, 1, 1, -1),
        ("obligation", "C", "B"): (1, -1, 1, -1, 2, -2),
        ("contingent_obligation", "AC", "B"): (2, -1, 1, 1, 2, -1),
        ("option", "A", "B"): (2, 0, 0, 1, 1, 0),
        ("option", "C", "B"): (1, 0, 1, 0, 2, 0),
        ("contingent_option", "AC", "B"): (2, 0, 1, 1, 2, 0),
        ("obligation", "C", "A"): (-1, 1, 2, -2, 1, -1),
        ("obligation", "B", "A"): (-2, 2, 1, -1, -1, 1),
        ("contingent_obligation", "BC", "A"): (-1, 2, 2, -1, 1, 1),
    }
    # With every flowgate oversold by flowgate rights, the test reports all six flows.
    gates = [
        {"element": name, "direction": way} for name in ONEILL["branch"] for way in ("forward", "reverse")
    ]
    filler = frame(
        [{"id": "filler", "participant": "P", "kind": "flowgate", "mw": 200, **gate} for gate in gates]
    )
    for right, thirds in vectors.items():
        rights = pl.concat([paths((*right, 3, 0)).drop("price"), filler], how="diagonal")
        flows = ftr_assets.sft({"branches": ONEILL}, rights, contingencies="none")["violations"]["flow_mw"]
        assert (flows - 200).to_list() == exactly(list(thirds)), right


def test_oneill_settlement(tmp_path):
    case = {"branches": ONEILL, "offers": offers(("A", 500, 20), ("B", 500, 30)), "loads": loads(B=200)}
    tables = dispatch(**case)
    assert by(tables["prices"], "node", "lmp") == exactly({"A": 20, "B": 30, "C": 25})
    assert by(tables["dispatch"], "bus", "mw") == exactly({"A": 150, "B": 50})
    assert shadow_prices(tables["binding_constraints"]) == exactly({("A-B", "forward"): 15})
    assert tables["hours"].select("cost", "rent").row(0) == exactly((4500, 1500))
    held = paths(
        ("obligation", "A", "B", 1, 0),
        ("obligation", "C", "B", 1, 0),
        ("contingent_obligation", "AC", "B", 1, 0),
    )
    assert first_hour_targets(tmp_path, case, held) == exactly(
        {"obligation AB": 10, "obligation CB": 5, "contingent_obligation ACB": 10}
    )


ONEILL_PRICES = {
    ("obligation", "A", "B"): (7.5, 10),
    ("obligation", "C", "B"): (15, 15),
    ("contingent_obligation", "AC", "B"): (15, 50 / 3),
    ("obligation", "C", "A"): (7.5, 5),
    ("obligation", "B", "A"): (-7.5, -10),
    ("contingent_obligation", "BC", "A"): (7.5, 5),
    ("option", "A", "B"): (7.5, 10),
    ("option", "C", "B"): (15, 15),
    ("contingent_option", "AC", "B"): (15, 50 / 3),
    ("option", "C", "A"): (7.5, 20 / 3),
    ("option", "B", "A"): (0, 0),
    ("contingent_option", "BC", "A"): (7.5, 20 / 3),
}
ONEILL_BIDS = [("obligation", "C", "B", 200, 15), ("obligation", "A", "B", 200, 10)]


@pytest.mark.parametrize(
    ("number", "awards", "shadow", "revenue"),
    [
        (1, {"obligation CB": 150}, {("C-B", "forward"): 22.5}, 2250),
        (
            2,
            {"obligation CB": 100, "obligation AB": 100},
            {("A-B", "forward"): 5, ("C-B", "forward"): 20},
            2500,
        ),
    ],
)
def test_oneill_auctions(number, awards, shadow, revenue):
    quote = paths(*((*right, 1, 0) for right in ONEILL_PRICES)).drop("price")
    tables = auction(ONEILL, paths(*ONEILL_BIDS[:number]), quote=quote)
    assert by(tables["awards"], "id", "mw") == exactly(awards)
    assert shadow_prices(tables["auction_constraints"]) == exactly(shadow)
    assert tables["awards"]["amount"].sum() == revenue
    expected = {
        f"{kind} {sources}{sink}": price[number - 1] for (kind, sources, sink), price in ONEILL_PRICES.items()
    }
    assert by(tables["quotes"], "id", "price") == exactly(expected)


@pytest.mark.parametrize(("price", "expected"), [(16, [0, 100, 100]), (18, [30, 80, 80])])
def test_oneill_auction_2_with_a_contingent_bid(price, expected):
    awards = auction(ONEILL, paths(*ONEILL_BIDS, ("contingent_obligation", "AC", "B", 30, price)))["awards"]
    assert awards["mw"].to_list() == exactly(expected)
    assert awards["price"].to_list() == exactly([50 / 3, 10, 15])


def test_alloc_priority_by_least_squares():
    branches = lines(("A", "B", 0.2, 50), ("A", "C", 0.5, None), ("B", "C", 0.3, None))
    nominations = table("""
        id,participant,source,sink,mw,priority
        FTR1,P,A,B,100,1
        FTR2,P,A,C,60,2
        FTR3,P,B,C,100,2""")
    case = {"branches": branches.with_columns(reverse_mw=pl.lit("inf"))}
    assert ftr_assets.allocate(case, nominations[0], contingencies="none")["allocations"][
        "mw"
    ].item() == exactly(62.5)
    allocations = ftr_assets.allocate(case, nominations, contingencies="none")["allocations"]
    assert allocations["mw"].to_list() == exactly([6500 / 89, 3840 / 89, 100])


@pytest.mark.parametrize(
    ("reactances", "output", "lmps", "shadow", "cost", "rent"),
    [
        (
            (0.029419, 0.0304, 0.007395, 0.0108, 0.032348, 0.029085),
            (960.7587, 39.2413),
            (15, 21.0811, 23.3135, 30, 9.8226),
            40.5406,
            15588.62,
            9729.75,
        ),
        (
            (0.0281, 0.0304, 0.0064, 0.0108, 0.0297, 0.0297),
            (958.2945, 41.7055),
            (15, 21.1443, 23.5058, 30, 10.4427),
            40.7061,
            15625.58,
            9769.46,
        ),
    ],
)
def test_oren_5bus(reactances, output, lmps, shadow, cost, rent):
    ends = ("12", "14", "15", "23", "34", "45")
    branches = lines(
        *((*pair, x, 240 if pair == "45" else None) for pair, x in zip(ends, reactances, strict=True))
    )
    tables = dispatch(
        branches=branches,
        offers=offers(("1", 1200, 15), ("4", 300, 30)),
        loads=loads(bus2=300, bus3=300, bus4=400),
    )
    assert tuple(tables["dispatch"]["mw"]) == pytest.approx(output, abs=1e-4)
    assert tuple(tables["prices"]["lmp"]) == pytest.approx(lmps, abs=1e-4)
    assert shadow_prices(tables["binding_constraints"]) == pytest.approx(
        {("4-5", "reverse"): shadow}, abs=1e-4
    )
    assert tables["hours"].select("cost", "rent").row(0) == pytest.approx((cost, rent), abs=0.01)


OREN = {
    "branches": lines(("1", "2", 1, 100), ("1", "3", 1, 300), ("2", "3", 1, 220)),
    "offers": offers(("1", 1000, 30), ("2", 1000, 45), ("3", 1000, 100)),
    "loads": table("load,bus,mw,price\nfixed,3,450,\nflexible,3,100,40"),
}


def test_oren_3bus_dispatch_with_unique_prices():
    tables = dispatch(**OREN)
    assert tables["dispatch"]["mw"].to_list() == exactly([400, 100, 0])
    assert tables["prices"]["lmp"].to_list() == exactly([30, 45, 40])
    assert by(tables["served_load"], "load", "mw") == exactly({"fixed": 450, "flexible": 50})
    assert shadow_prices(tables["binding_constraints"]) == exactly(
        {("1-2", "forward"): 20, ("1-3", "forward"): 5}
    )
    assert tables["hours"].select("cost", "rent", "price_tie").row(0) == exactly((16_500, 3500, False))


@pytest.mark.parametrize(("load", "lmp", "tie"), [(499, 37.5, False), (500, 42, True), (501, 60, False)])
def test_oren_3bus_dispatch_as_printed_takes_the_least_squares_prices(load, lmp, tie):
    tables = dispatch(**OREN | {"loads": loads(bus3=load)})
    assert tables["prices"]["lmp"].to_list() == exactly([30, 45, lmp])
    assert tables["hours"]["price_tie"].item() == tie
    if tie:
        assert shadow_prices(tables["binding_constraints"]) == exactly(
            {("1-2", "forward"): 18, ("1-3", "forward"): 9}
        )


@pytest.mark.parametrize(("first", "second", "surplus"), [(400, 100, 0), (300, 0, 500), (380, 140, 400)])
def test_oren_3bus_settlement(first, second, surplus, tmp_path):
    targets = first_hour_targets(
        tmp_path, OREN, paths(("obligation", "1", "3", first, 0), ("obligation", "2", "3", second, 0))
    )
    assert targets["obligation 13"] == exactly(10 * first)
    assert targets.get("obligation 23", 0) == exactly(-5 * second)
    funding = query(tmp_path, "SELECT rent, paid, surplus_balance FROM funding").row(0)
    assert funding == (672 * 3500, 672 * (3500 - surplus), 672 * surplus)


@pytest.mark.parametrize(
    ("kind", "prices", "awards", "shadow", "revenue"),
    [
        ("obligation", (10, -5), [400, 100], {"1-2": 20, "1-3": 5}, 3500),
        ("obligation", (10,), [300], {"1-2": 30}, 3000),
        ("obligation", (10, 4), [400, 100], {"1-2": 2, "1-3": 14}, 4400),
        ("option", (10, 4), [300, 180], {"1-2": 24, "2-3": 6}, 3720),
    ],
)
def test_oren_3bus_auctions(kind, prices, awards, shadow, revenue):
    tables = auction(
        OREN["branches"],
        paths(*((kind, source, "3", 1000, price) for source, price in zip("12", prices, strict=False))),
    )
    assert tables["awards"]["mw"].to_list() == exactly(awards)
    assert by(tables["auction_constraints"], "element", "shadow_price") == exactly(shadow)
    assert tables["awards"]["amount"].sum() == revenue


@pytest.mark.parametrize(
    ("offer", "awards", "shadow", "amounts"),
    [
        ((0, 5), [380, 140, 0], {"1-3": 10, "2-3": 10}, (5200, 0)),
        ((55, 5), [325, 250, 55], {"1-3": 10, "2-3": 10}, (5750, -550)),
        ((55, 12), [380, 140, 0], {"1-3": 10, "2-3": 10}, (5200, 0)),
        ((500, 5), [200, 500, 180], {"1-3": 15, "2-3": 5, "1-2": 5}, (7000, -900)),
    ],
)
def test_oren_short_fgr(offer, awards, shadow, amounts):
    bids = table(f"""
        id,participant,kind,source,sink,element,direction,side,mw,price
        a,P,obligation,1,3,,,buy,1000,10
        b,P,obligation,2,3,,,buy,1000,10
        c,Owner,flowgate,,,2-3,forward,short,{offer[0]},{offer[1]}""")
    tables = auction(OREN["branches"], bids)
    assert tables["awards"]["mw"].to_list() == exactly(awards)
    assert tables["awards"]["price"][:2].to_list() == exactly([10, 10])
    assert by(tables["auction_constraints"], "element", "shadow_price") == exactly(shadow)
    assert (tables["awards"]["amount"][:2].sum(), tables["awards"]["amount"][2]) == amounts


def outages(*names):
    return table(
        "branch,start,end" + "".join(f"\n{name},2020-01-01T00:00,2020-01-01T01:00" for name in names)
    )


@pytest.mark.parametrize(
    ("out", "output", "lmps", "shadow", "cost", "rent"),
    [
        ([], [90, 40, 0], [50, 100, 75], {"one": 75, "two": 75}, 8500, 3750),
        (["two"], [65, 65, 0], [50, 100, 75], {"one": 100}, 9750, 2500),
        (["one", "two"], [100, 30, 0], [50, 100, 100], {"A-C": 50}, 8000, 5000),
    ],
)
def test_oren_hedman_dispatches(out, output, lmps, shadow, cost, rent):
    branches = table(
        "branch,from_bus,to_bus,x,limit_mw\none,A,B,2,25\ntwo,A,B,2,25\nA-C,A,C,1,100\nC-B,C,B,1,100"
    )
    units = offers(("A", 200, 50), ("B", 200, 100), ("C", 200, 200))
    tables = dispatch(branches=branches, offers=units, loads=loads(B=100, C=30), outages=outages(*out))
    assert tables["dispatch"]["mw"].to_list() == exactly(output)
    assert tables["prices"]["lmp"].to_list() == exactly(lmps)
    assert by(tables["binding_constraints"], "element", "shadow_price") == exactly(shadow)
    assert tables["hours"].select("cost", "rent").row(0) == exactly((cost, rent))


DENG = {
    "branches": lines(
        *((*pair, 1, 125) for pair in ("12", "13", "23", "45", "56")),
        ("4", "6", 1, 250),
        ("1", "6", 2, 200),
        ("2", "5", 2, 250),
    ),
    "interfaces": table("interface,branch,weight,limit_mw\ncut,1-6,1,340\ncut,2-5,1,340"),
}
# Load level, outage, LMPs at buses 1 to 6, rent, and MW at buses 1 to 6.
DENG_STATES = """\
1 - 26.5 26.5 26.5 48.5 48.5 48.5 7480 330 230 220 240 265 315
1 1-3 24.125 24.125 31.25 48.5 48.5 48.5 9178.13 282.5 182.5 125 240 265 315
1 1-6 20.625 25 29.375 50 50 50 7890.63 212.5 200 162.5 300 250 300
1 2-5 24.1667 22.2917 26.0417 47.9762 59.4048 53.6905 8750.74 283.333 145.833 229.167 219.048 155.952 263.095
1 4-5 26.1071 26.4754 26.9175 48.4877 48.5614 48.4877 7715.87 322.142 229.509 211.651 239.509 264.386 315.123
1.25 - 25.3052 29.1948 34.375 49.8604 69.8018 60.5068 18492.18 306.104 283.896 250 294.414 239.482 394.932
1.25 1-3 23.1840 25.0660 40.625 49.6259 70.3281 60.9181 20053.52 263.680 201.320 125 285.038 234.219 390.819
1.25 1-6 19.0625 28.125 37.1875 51.875 68.75 62.5 17539.06 181.25 262.5 193.75 375 250 375
1.25 2-5 26.25 21.25 34.375 48.9881 82.2024 65.5952 16752.98 325 125 250 259.524 115.476 344.048
1.25 4-5 24.5853 29.3100 34.9797 48.75 67.8475 66.9025 20291.42 291.707 286.200 237.907 250 259.025 330.975
0.75 - 23.375 23.375 23.375 41.125 41.125 41.125 6035 267.5 167.5 95 0 151.25 188.75
0.75 1-3 23.375 23.375 23.375 41.125 41.125 41.125 6035 267.5 167.5 95 0 151.25 188.75
0.75 1-6 21.875 21.875 21.875 43.5417 43.5417 43.5417 5416.67 237.5 137.5 125 41.667 127.083 164.583
0.75 2-5 21.0417 21.0417 21.0417 44.375 44.375 44.375 4666.67 220.833 120.833 141.667 75 118.75 156.25
0.75 4-5 23.375 23.375 23.375 41.125 41.125 41.125 6035 267.5 167.5 95 0 151.25 188.75"""


@pytest.mark.parametrize("state", DENG_STATES.splitlines(), ids=lambda state: "_".join(state.split()[:2]))
def test_deng_6bus(state):
    level, out, *figures = state.split()
    figures = list(map(float, figures))
    supply = table("resource,bus,mw,price,slope\n1,1,5000,10,0.05\n2,2,5000,15,0.05\n4,4,5000,42.5,0.025")
    curves = (("3", 37.5, 0.05), ("5", 75, 0.1), ("6", 80, 0.1))
    demand = frame(
        [
            {"load": bus, "bus": bus, "mw": 5000, "price": float(level) * top, "slope": slope}
            for bus, top, slope in curves
        ]
    )
    tables = dispatch(**DENG, offers=supply, loads=demand, outages=outages(*[out] * (out != "-")))
    assert tables["prices"]["lmp"].to_list() == pytest.approx(figures[:6], abs=1e-4)
    assert tables["hours"]["rent"].item() == pytest.approx(figures[6], abs=0.01)
    mw = by(tables["dispatch"], "bus", "mw") | by(tables["served_load"], "bus", "mw")
    assert [mw[bus] for bus in "123456"] == pytest.approx(figures[7:], abs=1e-3)


# Expected prices and quantities at buses 1 to 6.
DENG_1 = (
    (25.403, 25.687, 27.258, 48.596, 49.747, 49.168),
    (308.053, 213.733, 204.837, 243.855, 252.535, 308.320),
)
DENG_2 = (
    (24.3194, 25.5322, 28.4984, 47.1353, 53.9228, 50.8360),
    (286.3888, 210.6436, 180.0324, 185.4120, 210.7715, 291.6405),
)


@pytest.mark.parametrize(
    ("views", "alpha", "prices", "awards", "revenue"),
    [
        (DENG_1, 1, DENG_1[0], (250, 75, 125, 175, 200, 175), 5179.48),
        (
            DENG_1,
            0.7,
            (25.687, 25.687, 27.258, 49.168, 49.168, 49.168),
            (215.637, 109.363, 125, 170.699, 176.775, 193.924),
            4892.58,
        ),
        (
            DENG_1,
            0.5,
            (27.258, 27.258, 27.258, 48.596, 48.596, 48.596),
            (154.027, 106.867, 60.893, 80.428, 126.268, 154.16),
            4267.6,
        ),
        (DENG_2, 1.5, DENG_2[0], (250, 75, 125, 241.667, 133.333, 308.333), 7040.64),
        (
            DENG_2,
            1,
            (24.3194, 25.5322, 28.4984, 47.7492, 53.9228, 50.836),
            (250, 75, 125, 185.412, 189.588, 195.824),
            6892.29,
        ),
        (
            DENG_2,
            0.7,
            (25.5322, 25.5322, 28.4984, 50.836, 50.836, 50.836),
            (200.472, 124.528, 125, 129.788, 147.540, 182.248),
            5431.54,
        ),
        (
            DENG_2,
            0.5,
            (28.4984, 28.4984, 28.4984, 47.1353, 47.1353, 47.1353),
            (143.194, 105.322, 48.516, 51.206, 105.386, 145.820),
            3727.38,
        ),
    ],
)
def test_deng_auctions(views, alpha, prices, awards, revenue):
    bids = [
        {"id": bus, "participant": "P", "kind": "energy", "mw": alpha * mw}
        | ({"source": bus, "price": -price} if bus in "124" else {"sink": bus, "price": price})
        for bus, price, mw in zip("123456", *views, strict=True)
    ]
    lost = frame([{"contingency": name, "branch": name} for name in ("1-3", "1-6", "2-5", "4-5")])
    tables = ftr_assets.auction(DENG | {"contingencies": lost}, frame(bids))
    assert tuple(tables["auction_prices"]["price"]) == pytest.approx(prices, abs=1e-4)
    assert tuple(tables["awards"]["price"].abs()) == pytest.approx(prices, abs=1e-4)
    assert tuple(tables["awards"]["mw"]) == pytest.approx(awards, abs=1e-3)
    assert (tables["awards"]["price"] * tables["awards"]["mw"]).sum() == pytest.approx(revenue, abs=0.01)
