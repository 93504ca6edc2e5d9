"""Funding rules, against Oren's derating cases and against real runs under each rule."""

import pytest
from polars.testing import assert_frame_equal

import ftr_assets
from ftr_assets import InputError
from ftr_assets.settlement.rules import RULES
from tests.settlement.markets import values
from tests.settlement.test_worked_examples import CLAIMS, CUT, OWNERS, PRORATED, RENT
from tests.studies.examples import example
from tests.support.build import by, query, run_steps, write


def contents(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")
    }


@pytest.mark.parametrize("case", CLAIMS)
@pytest.mark.slow
def test_oren_derate(tmp_path, case):
    market = example(tmp_path, "oren-derate" if case == "two" else f"oren-derate-{case}")
    run_steps(market)
    before = contents(market)
    study = ftr_assets.funding_rules(market)
    assert contents(market) == before

    def received(rule, column):
        rows = study["funding_by_participant"].filter(rule=rule)
        return {name: float(amount) for name, amount in by(rows, "participant", column).items() if amount}

    paid = {"uplift": CLAIMS, "prorate": PRORATED, "carryover": PRORATED, "flowgate": CUT, "owner": CLAIMS}
    for rule, expected in paid.items():
        assert tuple(received(rule, "paid").values()) == expected[case]
    assert sum(received("uplift", "uplift").values()) == RENT[case] - sum(CLAIMS[case])
    charged = {f"Owner {name[1]}-{name[2]}": amount for name, amount in OWNERS[case].items()}
    assert received("owner", "owner_charges") == charged
    assert received("owner", "gain")["G1"] == pytest.approx(CLAIMS[case][0] - PRORATED[case][0], abs=1e-9)
    assert received("carryover", "gain") == {}
    assert by(study["funding_by_rule"], "rule", "funding_ratio")["prorate"] == RENT[case] / sum(CLAIMS[case])


@pytest.mark.slow
def test_each_rule_equals_a_real_run_under_it(tmp_path):
    """Three months with a shortfall in the second, netting, and what is unpaid uplifted at year end."""
    market = example(tmp_path, "three-bus")
    settings = (market / "market.toml").read_text() + '[settlement]\nnetting = "participant"\n'
    write(market, {"market.toml": (settings := settings + 'year_end_unpaid = "uplift"\n')})
    with pytest.raises(InputError, match="first: ftr run"):
        ftr_assets.funding_rules(market)
    assert not (market / "store").exists()
    run_steps(market, through="2020-02")
    assert ftr_assets.funding_rules(market).notes == [
        "The year has run through 2020-02 only, so it is not closed."
    ]

    run_steps(market)
    study, nets = ftr_assets.funding_rules(market, year=2020), []
    for rule in RULES:
        run_steps(write(market, {"market.toml": f'{settings}shortfall = "{rule}"\n'}))
        funding = query(market, "FROM funding ORDER BY month")
        assert_frame_equal(study["funding_by_month"].filter(rule=rule), funding, check_column_order=False)
        closing = ("surplus_to_load", "written_off", "uplifted")
        assert (
            study["funding_by_rule"]
            .filter(rule=rule)[closing]
            .equals(query(market, "FROM year_ends")[closing])
        )
        ledger = "FROM ledger WHERE kind NOT LIKE '%auction%' AND account NOT LIKE 'operator:%' GROUP BY 1"
        nets.append(values(market, f"SELECT account, sum(amount) {ledger} HAVING sum(amount) <> 0"))
        found = by(study["funding_by_participant"].filter(rule=rule), "participant", "net")
        assert {name: float(net) for name, net in found.items() if net} == nets[-1]
    assert len({str(sorted(each.items())) for each in nets}) >= 4

    with pytest.raises(InputError, match="'2021' is not a planning year that has been run: 2020"):
        ftr_assets.funding_rules(market, year="2021")
    write(market, {"loads": "load,bus,mw\nCity,3,590"})
    assert "The inputs have changed since 2020-01" in ftr_assets.funding_rules(market).notes[0]
