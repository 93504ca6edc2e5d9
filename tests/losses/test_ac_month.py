"""Settlement on the AC network, which has the same two accounts."""

import pytest

from ftr_assets.statements.statement import statement
from ftr_assets.store.store import Store
from tests.losses.markets import line
from tests.losses.test_month import loss_funding, settled, warning
from tests.settlement.markets import HOURS, posted, values
from tests.support.build import query

pytestmark = pytest.mark.slow


def on_ac(more="", **files):
    market = line(more=more)
    return market | {"market.toml": market["market.toml"].replace("dc-losses", "ac")} | files


def test_rights_are_paid_from_the_two_accounts_which_hold_all_that_the_market_collects(tmp_path):
    """Both offers are at the margin, so the prices are 20 and 50 whatever the voltages."""
    settled(tmp_path, "path,Q,obligation,A,B,50", "s,H,energy,A,,125", "p,H,energy,,B,100", files=on_ac())
    output = values(tmp_path, "SELECT resource, sum(mw) FROM dispatch GROUP BY 1")
    collected = 50 * (300 * HOURS - output["GB"]) - 20 * output["GA"]
    surplus, *_, to_load = map(float, loss_funding(tmp_path))
    assert float(query(tmp_path, "SELECT rent FROM funding").item()) + surplus == pytest.approx(
        collected, abs=1
    )
    congestion = values(tmp_path, "SELECT node, sum(congestion) FROM prices GROUP BY 1")["B"]
    assert posted(tmp_path, "target") == pytest.approx(
        {"Q": 50 * congestion, "H": (50 * 100 - 20 * 125) * HOURS}, abs=1
    )
    assert sum(posted(tmp_path, "loss_refund").values()) == pytest.approx(to_load)
    assert query(tmp_path, "SELECT bool_and(feasible) FROM adequacy").item()
    assert warning(tmp_path) is None
    assert statement(Store(tmp_path), "H", "2021-02").is_ac


def test_an_hour_is_feasible_only_if_the_rights_fit_the_ac_grid_as_it_was(tmp_path):
    """99 MW would fit half the line on the DC model, but with their losses they take over 100 MVA from A."""
    files = on_ac(
        '[settlement]\nshortfall = "owner"\n',
        branches="branch,from_bus,to_bus,x,r,limit_mw,owner\nAB,A,B,0.1,0.05,200,T\n",
        outages="branch,start,end,factor\nAB,2021-02-01T00:00,2021-02-02T00:00,0.5\n",
    )
    settled(tmp_path, "path,Q,obligation,A,B,99", files=files)
    hours = values(tmp_path, "SELECT feasible, count(*) FROM adequacy GROUP BY 1")
    assert hours == {False: 24, True: HOURS - 24}
    short = query(tmp_path, "SELECT sum(target - rent) FROM adequacy WHERE NOT feasible").item()
    assert short > 0
    assert posted(tmp_path, "owner_charge") == pytest.approx({"T": -short}, abs=0.02)
