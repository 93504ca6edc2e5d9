"""Auctions on the AC model, against PYPOWER under every pattern of exercise."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq, minimize

import ftr_assets
from ftr_assets.clearing.ac_rights import relaxation, survey
from ftr_assets.errors import InfeasibleError, SolveError
from tests.ac_rights.grids import BUSES, LINE, as_awarded, as_holdings, bid, case_of, random_bids, random_grid
from tests.ac_rights.independent import Grid
from tests.support.build import by, frame, ftr, write

EVERY_KIND = [
    "obligation",
    "obligation",
    "option",
    "contingent_obligation",
    "flowgate",
    "sale",
    "sale",
    "purchase",
]


def clear(case, bids, **options):
    return ftr_assets.auction(case, frame(bids), network="ac", **options)


def assert_fits_and_prices_hold(grid, rights, tables, **options):
    """No pattern breaks a limit, some pattern reaches each priced one, and nobody regrets an award."""
    excess = grid.worst(rights, **options)
    assert max(excess.values()) < 1e-5
    priced = tables["auction_constraints"].select("element", "direction", "contingency").rows()
    assert priced
    assert [excess[key] for key in priced] == pytest.approx([0] * len(priced), abs=1e-5)
    for award in tables["awards"].iter_rows(named=True):
        gain = (award["bid_price"] - award["price"]) * (1 if award["side"] == "buy" else -1)
        assert gain < 1e-6 or award["mw"] == pytest.approx(award["requested_mw"])
        assert gain > -1e-6 or award["mw"] == 0


@pytest.mark.parametrize("enumerated", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("draw", "kinds"),
    [
        pytest.param(0, ["obligation"] * 2 + ["option"] * 4, marks=pytest.mark.slow),
        (1, EVERY_KIND),
        pytest.param(5, ["obligation"] * 6 + ["contingent_option"], marks=pytest.mark.slow),
    ],
)
def test_awards_hold_under_every_pattern_in_every_contingency(draw, kinds, enumerated, monkeypatch):
    monkeypatch.setattr(survey, "ENUMERATED_CELLS", survey.ENUMERATED_CELLS * enumerated)
    branches, buses = random_grid(draw)
    bids, case = random_bids(draw, buses, kinds), case_of(branches, buses)
    tables = clear(case, bids)
    awards, rights = tables["awards"], as_awarded(bids, tables["awards"])
    assert awards.filter(pl.col("kind").str.ends_with("option"))["mw"].sum() > 1
    assert_fits_and_prices_hold(Grid(branches, buses), rights, tables)
    assert ftr_assets.sft(case, as_holdings(rights), network="ac")["violations"].is_empty()
    price = by(tables["auction_prices"], "node", "price") | {None: 0}
    for award in awards.filter(pl.col("kind").is_in(["obligation", "energy"])).iter_rows(named=True):
        assert award["price"] == pytest.approx(price[award["sink"]] - price[award["source"]], abs=1e-7)


@pytest.mark.slow
def test_the_value_is_that_of_a_general_nonlinear_solver():
    branches, buses = random_grid(2, buses=4, chords=1)
    bids, grid = random_bids(2, buses, ["obligation"] * 6), Grid(branches, buses)
    price, most = (np.array([row[name] for row in bids]) for name in ("price", "mw"))
    limit = np.array([[row["limit_mw"] / 2] for row in branches])

    def room(mw):
        (injection,) = grid.injections([row | {"mw": each} for row, each in zip(bids, mw, strict=True)])
        return (limit - abs(grid.solve(injection)[1])).ravel()

    best = minimize(
        lambda mw: -price @ mw,
        most / 10,
        jac=lambda mw: -price,
        bounds=[(0, each) for each in most],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-4, "ftol": 1e-7},
    )
    awards = clear(case_of(branches, buses), bids, contingencies="none", capacity=0.5)["awards"]
    assert awards["mw"].to_numpy() @ price == pytest.approx(-best.fun, rel=1e-6)


def test_a_price_is_the_value_that_one_more_mw_would_displace():
    branches, buses = random_grid(3)
    bids, case = random_bids(3, buses, ["obligation"] * 7), case_of(branches, buses)
    right = bid("held", 0.01, 0, source="B1", sink="B3")
    tables = clear(case, bids, quote=as_holdings([right]))
    with_it = clear(case, bids, holdings=as_holdings([right]))["awards"]
    displaced = (tables["awards"]["mw"] - with_it["mw"]).dot(with_it["bid_price"]) / 0.01
    assert abs(displaced) > 0.1
    assert tables["quotes"]["price"][0] == pytest.approx(displaced, rel=1e-3)


def test_with_no_resistance_and_light_loading_it_comes_near_the_dc_auction():
    branches, buses = random_grid(1)
    branches = [
        row | {"r": 0.0, "b": 0.0, "x": row["x"] / 100, "tap": 1.0, "shift_deg": 0.0} for row in branches
    ]
    bids, case = frame(random_bids(1, buses, EVERY_KIND * 2)), {"branches": frame(branches)}
    on_dc, on_ac = (ftr_assets.auction(case, bids, network=model) for model in ("dc", "ac"))
    assert on_dc["auction_constraints"].height > 1
    for table, column in (
        ("awards", "mw"),
        ("awards", "price"),
        ("auction_prices", "price"),
        ("auction_prices", "energy"),
    ):
        assert on_ac[table][column].to_numpy() == pytest.approx(on_dc[table][column].to_numpy(), abs=1e-3)


def test_sales_and_short_positions_make_room():
    branches, buses = random_grid(4)
    case, grid = case_of(branches, buses), Grid(branches, buses)
    first = random_bids(4, buses, ["option", "option", "obligation"])
    before = clear(case, first)
    held, full = as_awarded(first, before["awards"]), before["auction_constraints"].row(0, named=True)
    sales = [
        row | {"id": f"sell {row['id']}", "side": "sell", "sells": row["id"], "price": 0.1}
        for row in held
        if row["mw"]
    ]
    flowgate = {name: full[name] for name in ("element", "direction", "contingency")}
    bids = [*sales, bid("short", 10, 0.01, kind="flowgate", side="short", **flowgate)]
    bids += [row | {"id": f"new {row['id']}", "kind": "obligation"} for row in first]
    tables = clear(case, bids, holdings=as_holdings(held))
    sold = by(tables["awards"].group_by("side").agg(pl.col("mw").sum()), "side", "mw")
    assert min(sold["sell"], sold["short"]) > 1
    assert_fits_and_prices_hold(grid, held + as_awarded(bids, tables["awards"]), tables)


def test_each_month_is_tested_on_its_own_planned_grid():
    branches, buses = random_grid(6)
    outage = {"branch": "L5", "start": "2021-02-01", "end": "2021-02-10", "planned": True}
    terms = [("2021-01", "2021-01"), ("2021-02", "2021-02"), ("2021-01", "2021-02")] * 3
    bids = random_bids(6, buses, ["obligation"] * 7 + ["option"] * 2)
    bids = [
        row | {"first_month": first, "last_month": last}
        for row, (first, last) in zip(bids, terms, strict=True)
    ]
    tables = clear(case_of(branches, buses, outages=[outage]), bids, contingencies="none", capacity=0.4)
    rights, priced = as_awarded(bids, tables["awards"]), tables["auction_constraints"]
    assert set(priced["month"]) == {"2021-01", "2021-02"}
    for month, out in (("2021-01", None), ("2021-02", None), ("2021-02", "L5")):
        current = [row for row in rights if row["first_month"] <= month <= row["last_month"]]
        excess = Grid([row for row in branches if row["branch"] != out], buses).worst(current, False, 0.4)
        assert max(excess.values()) < 1e-5
        here = priced.filter(pl.col("outages").eq_missing(out and f"{out} out"), month=month)
        assert all(excess[key] > -1e-5 for key in here.select("element", "direction", "contingency").rows())
    revenue = priced.select(pl.col("shadow_price") * pl.col("sold_mw") * pl.col("hours")).sum().item()
    assert float(tables["awards"]["amount"].sum()) == pytest.approx(revenue, abs=0.1)


def test_energy_awards_cover_the_losses_of_the_worst_pattern():
    bids = [
        bid("sale", 200, -20, kind="energy", source="A"),
        bid("purchase", 50, 40, kind="energy", sink="B"),
        bid("option", 30, 5, kind="option", source="A", sink="B"),
    ]
    awards = clear(case_of([LINE], BUSES), bids)["awards"]

    def sent(mw):
        return Grid([LINE], BUSES).solve(np.array([0, -mw]))[2][0].real

    marginal = (sent(80.01) - sent(79.99)) / 0.02
    assert by(awards, "id", "mw") == pytest.approx(
        {"sale": sent(80) - 30, "purchase": 50, "option": 30}, abs=1e-5
    )
    prices = {"sale": -20, "purchase": 20 * marginal, "option": 20 * (marginal - 1)}
    assert by(awards, "id", "price") == pytest.approx(prices, abs=1e-4)


def test_a_voltage_limit_can_bind_and_equal_bids_share():
    line, buses = LINE | {"limit_mw": None, "x": 0.3}, [BUSES[0], {"bus": "B", "min_voltage_pu": 0.95}]
    bids = [bid("large", 600, 2, source="A", sink="B"), bid("small", 200, 2, source="A", sink="B")]
    tables = clear(case_of([line], buses), bids)  # the first trial is far beyond the collapse
    most = brentq(lambda mw: abs(Grid([line], buses).solve(np.array([0, -mw]))[0][1]) - 0.95, 0, 120)
    assert tables["awards"]["mw"].to_list() == pytest.approx([0.75 * most, 0.25 * most], abs=1e-4)
    assert tables["auction_constraints"].select("element", "direction", "limit_mw").rows() == [
        ("voltage at B", "reverse", -95)
    ]


@pytest.mark.parametrize(
    "control",
    [{"min_shift_deg": -10.0, "max_shift_deg": 10.0}, {"tap": 1.04, "min_tap": 0.9, "max_tap": 1.1}],
    ids=["shifter", "tap"],
)
def test_a_control_makes_room_at_one_setting_that_the_test_finds_again(control):
    branches = [LINE | control, LINE | {"branch": "long", "x": 0.2}]
    fixed = [
        {name: value for name, value in row.items() if name[:4] not in ("min_", "max_")} for row in branches
    ]
    bids = [bid("wide", 300, 3, source="A", sink="B")]
    tables, without = (clear(case_of(rows, BUSES), bids, contingencies="none") for rows in (branches, fixed))
    assert tables["awards"]["mw"][0] > without["awards"]["mw"][0] + 1
    setting = tables["feasibility_controls"].select("shift_deg", "tap").row(0, named=True)
    rights = as_awarded(bids, tables["awards"])
    assert_fits_and_prices_hold(
        Grid([fixed[0] | setting, fixed[1]], BUSES), rights, tables, contingencies=False
    )
    for rows, passes in ((branches, True), (fixed, False)):
        tested = ftr_assets.sft(case_of(rows, BUSES), as_holdings(rights), network="ac", contingencies="none")
        assert tested["violations"].is_empty() == passes


def test_a_link_carries_rights_between_islands_up_to_its_limit():
    links = [{"link": "cable", "from_bus": "B", "to_bus": "C", "limit_mw": 40}]
    case = case_of([LINE], [*BUSES, {"bus": "C"}], links=links)
    tables = clear(case, [bid("across", 90, 3, source="A", sink="C")])
    assert tables["awards"].select("mw", "price").row(0) == pytest.approx((40, 3))
    assert by(tables["auction_constraints"], "element", "shadow_price")["cable"] == pytest.approx(3)
    assert by(tables["feasibility_controls"], "element", "mw") == pytest.approx({"cable": 40})


def test_an_interface_is_limited_in_mw_and_an_angle_in_degrees():
    interface = [{"interface": "cut", "branch": "AB", "weight": 1, "limit_mw": 60}]
    bids = [bid("one", 90, 3, source="A", sink="B")]
    for line, tables in ((LINE, {"interfaces": interface}), (LINE | {"max_angle_deg": 2.0}, {})):
        mw = clear(case_of([line], BUSES, **tables), bids)["awards"]["mw"][0]
        voltage, power, _ = Grid([LINE], BUSES).solve(np.array([0, -mw]))
        reading = power[0].real @ [0.5, -0.5] / 60 if tables else -np.angle(voltage[1], deg=True) / 2
        assert reading == pytest.approx(1, abs=1e-5)


def test_limits_rise_to_the_rights_held_and_a_minimum_that_cannot_fit_is_named():
    case, held = case_of([LINE], BUSES), as_holdings([bid("old", 120, 0, source="A", sink="B")])
    bids = [bid("more", 50, 3, source="A", sink="B"), bid("back", 20, -1, source="B", sink="A")]
    tables = clear(case, bids, holdings=held)
    assert by(tables["awards"], "id", "mw") == pytest.approx({"more": 20, "back": 20}, abs=1e-5)
    mva = abs(Grid([LINE], BUSES).solve(np.array([0, -120]))[1]).max()
    assert tables["raised_limits"]["flow_mw"].to_list() == pytest.approx([mva])
    with pytest.raises(InfeasibleError, match=r"min_mw of these bids: firm$"):
        clear(case, [bid("firm", 99, 3, source="A", sink="B", min_mw=99.0)])


def test_the_order_of_rows_changes_nothing():
    branches, buses = random_grid(7)
    bids = random_bids(7, buses, EVERY_KIND)
    one, other = (
        clear(case_of(branches, buses), bids),
        clear(case_of(branches[::-1], buses[::-1]), bids[::-1]),
    )
    assert one["awards"].select("mw", "price").equals(other["awards"].select("mw", "price"))


def test_no_convergence_is_an_error_and_never_a_price(monkeypatch):
    weak = LINE | {"branch": "weak", "x": 0.5, "limit_mw": None}
    buses = [BUSES[0], {"bus": "B", "min_voltage_pu": 0.0}]
    bids = [bid("huge", 500, 2, source="A", sink="B")]
    with pytest.raises(SolveError, match="does not converge after the contingency 'AB'"):
        clear(case_of([LINE | {"limit_mw": None, "x": 0.02}, weak], buses), bids)
    monkeypatch.setattr(relaxation, "MOST_ROUNDS", 2)
    with pytest.raises(SolveError, match=r"relaxation does not converge.*'AB'"):
        clear(case_of([LINE], BUSES), bids)


def test_the_command_labels_the_optimum_and_explains_a_price(tmp_path):
    branches, buses = random_grid(0)
    bids = frame(random_bids(0, buses, ["obligation", "option", "option", "sale", "purchase"]))
    write(tmp_path, case_of(branches, buses) | {"offered": bids, "market.toml": '[dispatch]\nnetwork = "ac"'})
    explained = [word for name in bids["id"] for word in ("--explain", name)]
    ran = ftr("auction", tmp_path, tmp_path / "offered.csv", *explained, "--out", tmp_path / "out")
    assert ran.status == 0
    assert "local optimum" in ran.err
    awards, parts = (pl.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("awards", "price_parts"))
    total = by(parts.group_by("id").agg(pl.col("adds").sum()), "id", "adds")
    assert total == pytest.approx(by(awards.filter(pl.col("price") != 0), "id", "price"), abs=1e-7)
