"""Price bias, against Tables 3, 4, 7 and 8 of Deng, Oren and Meliopoulos."""

import polars as pl
import pytest

import ftr_assets
from tests.studies.examples import DENG_AUCTIONS, example, example_table, example_tables
from tests.support.build import by, exactly, table, write

# By alpha: the buses at their cap, and the objective.
CAPPED = {
    "deng-auction-1": {1: ("", 5179.48), 0.7: ("145", 5153.81), 0.5: ("1256", 4954.72)},
    "deng-auction-2": {1.5: ("", 7040.64), 1: ("4", 7006.11), 0.7: ("145", 6610.40), 0.5: ("1256", 5893.14)},
}


@pytest.mark.parametrize("name", CAPPED)
def test_deng_auctions(tmp_path, name):
    study = ftr_assets.price_bias(example(tmp_path, name), alphas=list(CAPPED[name]))
    for _, alpha, prices, awards, revenue in (each for each in DENG_AUCTIONS if each[0] == name):
        totals, buses, paths = (
            study[each].filter(alpha=alpha) for each in ("bias_totals", "bias_by_bus", "bias_by_path")
        )
        assert tuple(buses["price"]) == pytest.approx(prices, abs=1e-4)
        assert tuple(buses["mw"]) == pytest.approx(awards, abs=1e-3)
        capped, objective = CAPPED[name][alpha]
        assert "".join(buses.filter("at_cap")["bus"]) == capped
        assert totals["bid_value", "revenue"].row(0) == pytest.approx((objective, revenue), abs=0.01)
        gaps = [
            prices[int(sink) - 1] - prices[int(source) - 1] for source, sink in paths["source", "sink"].rows()
        ]
        assert len(gaps) == 30
        assert paths["price"].to_list() == pytest.approx(gaps, abs=1e-4)


def test_bids_default_to_the_expected_prices_and_quantities():
    """With the true mean at bus 4, where the paper averages an idle unit's offer."""
    options = {"scenarios": example_table("deng-auction-2", "scenarios"), "contingencies": "none"}
    buses = ftr_assets.price_bias(example_tables("deng-6bus"), alphas=[0.5, 1], **options)["bias_by_bus"]
    assert buses["side"][:6].to_list() == ["supply", "supply", "demand", "supply", "demand", "demand"]
    prices = [*[28.4984] * 3, *[46.7778] * 3, 24.3194, 25.5322, 28.4984, 47.749, 53.9228, 50.836]
    assert buses["price"].to_list() == pytest.approx(prices, abs=1e-4)
    assert buses["mw"][:6].to_list() == pytest.approx(
        [143.194, 105.322, 48.516, 51.206, 105.386, 145.82], abs=1e-3
    )
    capped = buses.filter("at_cap")
    assert by(capped.group_by("side").agg(pl.col("bias").sign().mean()), "side", "bias") == {
        "supply": 1,
        "demand": -1,
    }


def test_own_bids_at_some_buses_and_outages_that_are_no_contingencies():
    """Two equal lines of 50 MW, and a spur with nothing on it. A is expected to send 75 MW to B."""
    case = {
        "branches": table("branch,from_bus,to_bus,x,limit_mw\none,A,B,1,50\ntwo,A,B,1,50\nspur,B,C,1,"),
        "offers": table("resource,bus,mw,price\nA,A,500,10\nB,B,500,30"),
        "loads": table("load,bus,mw\nL,B,200"),
    }
    scenarios = table("scenario,branch,factor\na,,\nb,one,\nc,spur,\nd,one,0.5\nd,two,0.5")
    options = {"scenarios": scenarios, "contingencies": "none", "alphas": [1], "paths": [("A", "B")]}
    study = ftr_assets.price_bias(case, bid_prices=table("bus,price\nB,26"), capacity=0.8, **options)
    assert study["bias_by_bus"]["cap_mw", "mw"].rows() == [(75, 40), (75, 40), (0, 0)]
    assert study["bias_by_path"].row(0)[3:] == exactly((20, 16, 16, -4))
    assert "split the grid: spur" in study.notes[0]
    assert "changed in 1 scenario" in study.notes[1]
    with pytest.raises(ftr_assets.InputError, match=r"row 1: bus 'C' .* needs a side"):
        ftr_assets.price_bias(case, bid_prices=table("bus,price,mw\nC,26,10"), **options)


def test_an_ac_market_is_studied_as_the_dc_model_reads_it(tmp_path):
    """The AC model moves a shunt's 10 MW from the load to the grid."""
    files = {
        "market.toml": '[dispatch]\nnetwork = "ac"',
        "branches": "branch,from_bus,to_bus,x,limit_mw\nL,A,B,0.1,200",
        "offers": "resource,bus,mw,price\nG,A,500,20",
        "loads": "load,bus,mw,shunt_mw\nD,B,100,10",
    }
    study = ftr_assets.price_bias(write(tmp_path, files), scenarios=table("scenario\nas it is"), alphas=[1])
    assert by(study["bias_by_bus"], "bus", "cap_mw") == exactly({"A": 100, "B": 100})
    assert "This study is on the lossless DC model, not on ac." in study.notes
