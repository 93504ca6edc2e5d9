"""Settlement over several months and years, and its independence of how a run is arranged."""

import pytest
from polars.testing import assert_frame_equal

from tests.settlement.markets import (
    FEBRUARY,
    HOURS,
    oren,
    posted,
    random_market,
    settings,
    values,
    write_rows,
)
from tests.support.build import exactly, query, run_steps, write


@pytest.mark.slow
def test_prices_and_ledger_do_not_depend_on_row_order_or_on_running_month_by_month(tmp_path):
    case = random_market(7, auctions=True)
    together = write_rows(tmp_path / "together", case, months=2, shortfall="flowgate")
    apart = write_rows(tmp_path / "apart", case, shuffle=1, months=2, shortfall="flowgate")
    run_steps(together)
    run_steps(apart, "2021-02")
    assert "day_ahead_dispatch 2021-02" not in run_steps(apart, "2021-03")
    for table in ("prices", "ledger", "settlements", "shortfall_causes"):
        one, other = (query(folder, f"FROM {table} ORDER BY ALL") for folder in (together, apart))
        assert one.height
        assert_frame_equal(one, other, check_exact=True)


@pytest.mark.slow
def test_each_year_is_closed_and_the_next_opens_at_zero(tmp_path):
    """The first year is derated throughout, and the second year's surplus makes up none of it."""
    files = oren(when=FEBRUARY, held=(300, 140), loads=[(3, 600)]) | {
        "market.toml": settings(months=13, first_month="2020-03"),
        "outages": "branch,start,end,factor\n2-3,2020-03-01T00:00,2021-03-01T00:00,0.5\n",
    }
    run_steps(write(tmp_path, files))
    # The derated grid collects 22,250 an hour and the whole one 34,300. Rights are owed 28,700.
    written_off, surplus = (28700 - 22250) * 8760, (34300 - 28700) * 744
    assert values(tmp_path, "SELECT year, written_off FROM year_ends") == {"2020": written_off, "2021": 0}
    assert values(tmp_path, "SELECT year, surplus_to_load FROM year_ends") == {"2020": 0, "2021": surplus}
    assert posted(tmp_path, "make_up") == {}
    account = "SELECT account, sum(amount) FROM ledger WHERE account = 'operator:congestion' GROUP BY 1"
    assert values(tmp_path, account) == {"operator:congestion": 0}


def test_a_contracts_refund_comes_before_the_rights_and_counts_in_the_shortfall(tmp_path):
    """The prices of `unsold`. The rights put 100 MW on 2-3, which has 110 left, and the contract 50 more."""
    files = oren(when=FEBRUARY, held=(180, 60), factors=[("2-3", 0.5)]) | {
        "market.toml": settings(shortfall="owner"),
        "contracts": "contract,participant,source,sink,mw,treatment\nk,K,1,3,150,placeholder\n",
        "contract_schedules": "contract,source,sink,mw\nk,1,3,150\n",
    }
    run_steps(write(tmp_path, files))
    assert query(tmp_path, "SELECT bool_and(feasible) FROM adequacy").item()
    assert posted(tmp_path, "contract_refund") == {"K": 150 * 70 * HOURS}
    assert posted(tmp_path, "owner_charge") == {"T23": -40 * 125 * HOURS}
    assert posted(tmp_path, "target") == {"A": 180 * 70 * HOURS, "B": 60 * 55 * HOURS}
    assert values(tmp_path, "SELECT month, surplus_balance FROM funding") == exactly(
        {"2021-02": 10 * 85 * HOURS}
    )
