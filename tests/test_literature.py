"""The worked examples of the FTR literature, from the example folders. See docs/literature.md."""

import polars as pl
import pytest

import ftr_assets
from tests.studies.examples import DENG_AUCTIONS, DENG_STATES, example_table, example_tables
from tests.support.build import by, exactly, frame, query, run_steps, shadow_prices, table, write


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
    run_steps(
        write(folder, case | {"holdings": holdings.drop("price", strict=False), "market.toml": settings})
    )
    return by(query(folder, "FROM hourly_targets WHERE hour_start = '2021-02-01'"), "right_id", "target")


ONEILL = example_table("oneill-vectors", "branches")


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
    case = example_tables("oneill-settlement")
    tables = dispatch(**case)
    assert by(tables["prices"], "node", "lmp") == exactly({"A": 20, "B": 30, "C": 25})
    assert by(tables["dispatch"], "bus", "mw") == exactly({"A": 150, "B": 50})
    assert shadow_prices(tables["binding_constraints"]) == exactly({("A-B", "forward"): 15})
    assert tables["hours"].select("cost", "rent").row(0) == exactly((4500, 1500))
    assert first_hour_targets(tmp_path, case, example_table("oneill-settlement", "holdings")) == exactly(
        {"obligation A to B": 10, "obligation C to B": 5, "obligation A/C to B": 10}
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


@pytest.mark.parametrize(
    ("number", "awards", "shadow", "revenue"),
    [
        (1, {"C to B": 150}, {("C-B", "forward"): 22.5}, 2250),
        (
            2,
            {"C to B": 100, "A to B": 100},
            {("A-B", "forward"): 5, ("C-B", "forward"): 20},
            2500,
        ),
    ],
)
def test_oneill_auctions(number, awards, shadow, revenue):
    quote = paths(*((*right, 1, 0) for right in ONEILL_PRICES)).drop("price")
    tables = auction(ONEILL, example_table(f"oneill-auction-{number}", "bids/2021-02"), quote=quote)
    assert by(tables["awards"], "id", "mw") == exactly(awards)
    assert shadow_prices(tables["auction_constraints"]) == exactly(shadow)
    assert tables["awards"]["amount"].sum() == revenue
    expected = {
        f"{kind} {sources}{sink}": price[number - 1] for (kind, sources, sink), price in ONEILL_PRICES.items()
    }
    assert by(tables["quotes"], "id", "price") == exactly(expected)


@pytest.mark.parametrize(("price", "expected"), [(16, [100, 100, 0]), (18, [80, 80, 30])])
def test_oneill_auction_2_with_a_contingent_bid(price, expected):
    third = paths(("contingent_obligation", "AC", "B", 30, price))
    bids = pl.concat([example_table("oneill-auction-2", "bids/2021-02"), third], how="vertical_relaxed")
    awards = auction(ONEILL, bids)["awards"]
    assert awards["mw"].to_list() == exactly(expected)
    assert awards["price"].to_list() == exactly([10, 15, 50 / 3])


def test_alloc_priority_by_least_squares():
    case, nominations = (
        example_tables("alloc-priority"),
        example_table("alloc-priority", "nominations/2021-02"),
    )
    assert ftr_assets.allocate(case, nominations[0], contingencies="none")["allocations"][
        "mw"
    ].item() == exactly(62.5)
    allocations = ftr_assets.allocate(case, nominations, contingencies="none")["allocations"]
    assert allocations["mw"].to_list() == exactly([6500 / 89, 3840 / 89, 100])


@pytest.mark.parametrize(
    ("name", "output", "lmps", "shadow", "cost", "rent"),
    [
        (
            "oren-5bus",
            (960.7587, 39.2413),
            (15, 21.0811, 23.3135, 30, 9.8226),
            40.5406,
            15588.62,
            9729.75,
        ),
        (
            "oren-5bus-standard",
            (958.2945, 41.7055),
            (15, 21.1443, 23.5058, 30, 10.4427),
            40.7061,
            15625.58,
            9769.46,
        ),
    ],
)
def test_oren_5bus(name, output, lmps, shadow, cost, rent):
    tables = dispatch(**example_tables(name))
    assert tuple(tables["dispatch"]["mw"]) == pytest.approx(output, abs=1e-4)
    assert tuple(tables["prices"]["lmp"]) == pytest.approx(lmps, abs=1e-4)
    assert shadow_prices(tables["binding_constraints"]) == pytest.approx(
        {("4-5", "reverse"): shadow}, abs=1e-4
    )
    assert tables["hours"].select("cost", "rent").row(0) == pytest.approx((cost, rent), abs=0.01)


OREN = example_tables("oren-3bus")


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
    tables = dispatch(**OREN | {"loads": table(f"load,bus,mw\nfixed,3,{load}")})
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
    bids = example_table("oren-short-fgr", "bids/2021-02")
    bids[2, "mw"], bids[2, "price"] = map(str, offer)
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
        ([], [90, 40, 0], [50, 100, 75], {"AB1": 75, "AB2": 75}, 8500, 3750),
        (["AB2"], [65, 65, 0], [50, 100, 75], {"AB1": 100}, 9750, 2500),
        (["AB1", "AB2"], [100, 30, 0], [50, 100, 100], {"AC": 50}, 8000, 5000),
    ],
)
def test_oren_hedman_dispatches(out, output, lmps, shadow, cost, rent):
    tables = dispatch(**example_tables("oren-hedman"), outages=outages(*out))
    assert tables["dispatch"]["mw"].to_list() == exactly(output)
    assert tables["prices"]["lmp"].to_list() == exactly(lmps)
    assert by(tables["binding_constraints"], "element", "shadow_price") == exactly(shadow)
    assert tables["hours"].select("cost", "rent").row(0) == exactly((cost, rent))


DENG = example_tables("deng-6bus")


@pytest.mark.parametrize("state", DENG_STATES.splitlines(), ids=lambda state: "_".join(state.split()[:2]))
def test_deng_6bus(state):
    level, out, *figures = state.split()
    figures = list(map(float, figures))
    demand = DENG["loads"].with_columns(pl.col("price").cast(pl.Float64) * float(level))
    tables = dispatch(**DENG | {"loads": demand}, outages=outages(*[out] * (out != "-")))
    assert tables["prices"]["lmp"].to_list() == pytest.approx(figures[:6], abs=1e-4)
    assert tables["hours"]["rent"].item() == pytest.approx(figures[6], abs=0.01)
    mw = by(tables["dispatch"], "bus", "mw") | by(tables["served_load"], "bus", "mw")
    assert [mw[bus] for bus in "123456"] == pytest.approx(figures[7:], abs=1e-3)


@pytest.mark.parametrize(("name", "alpha", "prices", "awards", "revenue"), DENG_AUCTIONS)
def test_deng_auctions(name, alpha, prices, awards, revenue):
    bids = [
        {"id": bus, "participant": "P", "kind": "energy", "mw": alpha * mw}
        | ({"source": bus, "price": -price} if bus in "124" else {"sink": bus, "price": price})
        for bus, price, mw in example_table(name, "bid_prices").cast({"price": float, "mw": float}).rows()
    ]
    lost = frame([{"contingency": name, "branch": name} for name in ("1-3", "1-6", "2-5", "4-5")])
    tables = ftr_assets.auction(DENG | {"contingencies": lost}, frame(bids))
    assert tuple(tables["auction_prices"]["price"]) == pytest.approx(prices, abs=1e-4)
    assert tuple(tables["awards"]["price"].abs()) == pytest.approx(prices, abs=1e-4)
    assert tuple(tables["awards"]["mw"]) == pytest.approx(awards, abs=1e-3)
    assert (tables["awards"]["price"] * tables["awards"]["mw"]).sum() == pytest.approx(revenue, abs=0.01)
