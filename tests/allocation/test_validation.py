"""Who may nominate and how much, and the input tables that say so."""

import pytest

import ftr_assets
from tests.allocation.markets import market, values
from tests.support.build import by, exactly, ftr, query, run_steps, table

WIDE = {"branches": "branch,from_bus,to_bus,x,limit_mw\nL,A,B,0.1,\nM,C,B,0.1,"}
ON_FILE = WIDE | {
    "entitlements": """
        participant,standing,peak_load_mw,export_mw
        Native,native_load,80,20
        Wheeler,embedded_cost,,30
        Trader,congestion,,
    """,
    "historical_use": """
        participant,node,used_as,capacity_mw
        Native,A,source,30
        Native,C,source,200
        Native,B,sink,
        Wheeler,B,sink,
    """,
}
EVERYONE = "id,participant,source,sink,mw\n" + "\n".join(
    f"{name},{name},A,B,10" for name in ("Native", "Wheeler", "Trader", "Stranger")
)


def allocated(folder, allocation, nominations, files=ON_FILE, **settings):
    tables = ftr_assets.allocate(market(folder, files, allocation=allocation, **settings), table(nominations))
    return by(tables["allocations"], "id", "mw"), tables["refusals"]


@pytest.mark.parametrize(
    ("setting", "refused"),
    [
        ("", []),
        ('eligibility = "congestion"', ["Stranger"]),
        ('eligibility = "embedded-cost"', ["Stranger", "Trader"]),
        ('eligibility = "native-load"', ["Stranger", "Trader", "Wheeler"]),
        ("cap_by_load = true", ["Stranger", "Trader"]),
        ("require_history = true", ["Stranger", "Trader", "Wheeler"]),
        ("cap_by_capacity = true", ["Stranger", "Trader", "Wheeler"]),
    ],
)
def test_a_refused_nomination_has_a_reason_and_does_not_stop_the_others(setting, refused, tmp_path):
    mw, refusals = allocated(tmp_path, setting, EVERYONE)
    assert mw == exactly({name: 10 * (name not in refused) for name in mw})
    assert refusals.select("id", "rule", "refused_mw").rows() == [
        (name, setting.split()[0], 10) for name in refused
    ]
    assert all(reason.startswith(name) for name, reason in refusals.select("id", "reason").rows())


def test_a_cap_goes_to_higher_priorities_first_and_pro_rata_within_one(tmp_path):
    asked = """
        id,participant,source,sink,mw,priority
        a,Native,A,B,70,1
        b,Native,A,B,40,2
        c,Native,C,B,20,2
        d,Native,C,B,5,3
    """
    mw, refusals = allocated(tmp_path, "cap_by_load = true", asked)
    assert mw == exactly({"a": 70, "b": 20, "c": 10, "d": 0})
    assert by(refusals, "id", "refused_mw") == exactly({"b": 20, "c": 10, "d": 5})
    assert refusals["reason"][0] == "Native nominates more than its peak load and exports in 2021-01: 100 MW"


def test_what_one_cap_refuses_is_left_for_others_under_the_next(tmp_path):
    asked = "id,participant,source,sink,mw\na,Native,A,B,100\nc,Native,C,B,100"
    mw, refusals = allocated(tmp_path, "cap_by_load = true\ncap_by_capacity = true", asked)
    assert mw == exactly({"a": 30, "c": 70})
    assert by(refusals, "id", "rule") == {"a": "cap_by_capacity", "c": "cap_by_load"}


def test_a_contingent_nomination_is_checked_at_every_source_and_a_flowgate_cannot_be(tmp_path):
    asked = """
        id,participant,kind,source,sink,mw,element
        either,Native,contingent_option,A,B,50,
        either,Native,contingent_option,C,B,50,
        back,Native,contingent_option,A,B,5,
        back,Native,contingent_option,B,C,5,
        gate,Native,flowgate,,,5,L
    """
    mw, refusals = allocated(tmp_path, "require_history = true\ncap_by_capacity = true", asked)
    assert mw == exactly({"either": 30, "back": 0, "gate": 0})
    assert by(refusals, "id", "reason")["back"] == "Native has not used B as a source or C as a sink"


def test_caps_and_standing_go_by_class_and_month(tmp_path):
    entitlements = """
        participant,standing,peak_load_mw,tou,first_month,last_month
        P,native_load,100,peak,,
        P,native_load,40,offpeak,,2021-01
    """
    asked = """
        id,participant,source,sink,mw,tou,last_month
        day,P,A,B,90,peak,
        night,P,A,B,90,offpeak,2021-01
        always,P,A,B,5,all,
    """
    setting = 'cap_by_load = true\neligibility = "native-load"'
    mw, refusals = allocated(
        tmp_path, setting, asked, WIDE | {"entitlements": entitlements}, months=2, calendar="isone"
    )
    assert mw == exactly({"day": 90, "night": 40, "always": 0})
    assert by(refusals, "id", "reason")["always"] == "P does not serve native load in 2021-02 offpeak"


@pytest.mark.parametrize("awards", ["ftr", "arr"])
@pytest.mark.slow
def test_the_annual_allocation_counts_toward_a_months_cap(awards, tmp_path):
    asked = "id,participant,source,sink,mw\nn,Native,A,B,70"
    files = ON_FILE | {"nominations/2021": asked, "nominations/2021-01": asked}
    run_steps(market(tmp_path, files, allocation=f'cap_by_load = true\nawards = "{awards}"'))
    assert values(tmp_path, "SELECT event, mw FROM allocations") == exactly({"2021": 70, "2021-01": 30})
    assert query(tmp_path, "FROM refusals")["reason"].item().endswith("100 MW, of which 70 MW are allocated")


@pytest.mark.parametrize("method", ["least-squares", "proxy-bids"])
@pytest.mark.parametrize(("on", "expected"), [("true", {"a": 130, "m": 30}), ("false", {"a": 100, "m": 0})])
def test_mandated_counterflow_needs_no_entitlement_and_makes_room(method, on, expected, tmp_path):
    asked = "id,participant,source,sink,mw,priority,mandated\na,Native,A,B,150,1,\nm,Stranger,B,A,30,9,yes"
    setting = f'method = "{method}"\nmandated_counterflow = {on}\neligibility = "native-load"'
    mw, refusals = allocated(tmp_path, setting, asked, {"entitlements": ON_FILE["entitlements"]})
    assert mw == exactly(expected)
    assert refusals["rule"].to_list() == ["mandated_counterflow"] * (on == "false")


def test_every_fault_in_the_tables_is_listed_with_its_file_and_row(tmp_path):
    files = {
        "contracts": """
            contract,participant,source,sink,mw,treatment,kind,tou
            K,Mill,A,B,40,,,
            K,Mill,B,A,45,,,
            J,,A,Z,10,keep,flowgate,night
        """,
        "contract_schedules": "contract,mw,source,profile\nK,5,,\nQ,5,,\nK,5,C,\nK,5,A,wind",
        "entitlements": "participant,standing,peak_load_mw\nP,king,-1",
        "migrations": """
            month,from_participant,to_participant,share,load
            2021-01,City,City,0.7,
            2021-01,City,Retail,0.7,
            2021-02,Other,Retail,,works
            2021-03,City,Retail,,
            soon,City,Retail,0.1,
        """,
        "owners": "owner,revenue_requirement,zone\nT,5,North\nT,6,",
        "nominations/2021": "id,participant,kind,source,sink,mw,mandated\nn,P,option,A,B,1,true",
    }
    ran = ftr("check", market(tmp_path, files, 3, "require_history = true"))
    assert ran.status == 2
    for expected in (
        "has no historical_use table, which allocation.require_history needs",
        "contracts.csv, row 3: mw is '45.0', but '40.0' in row 2",
        "contracts.csv, row 4: participant is blank",
        "contracts.csv, row 4: sink 'Z' is not a bus or a hub",
        "contracts.csv, row 4: treatment 'keep' is not",
        "contracts.csv, row 4: kind 'flowgate' is not",
        "contracts.csv, row 4: tou 'night' is not",
        "contract_schedules.csv, row 2: contract 'K' has several paths",
        "contract_schedules.csv, row 3: contract 'Q' is not in the contracts table",
        "contract_schedules.csv, row 4: source and sink are not a path of contract 'K'",
        "contract_schedules.csv, row 5: profile 'wind' is not",
        "entitlements.csv, row 2: standing 'king' is not",
        "entitlements.csv, row 2: peak_load_mw is -1",
        "migrations.csv, row 2: 'City' is both",
        "migrations.csv, row 3: the shares that leave 'City' in 2021-01 add up to 1.4",
        "migrations.csv, row 4: the load 'works' is served by 'City'",
        "migrations.csv, row 5: give a share, or a load",
        "migrations.csv, row 6: month 'soon' is not",
        "owners.csv, row 2: zone 'North' is not",
        "owners.csv, row 3: owner 'T' already has a requirement",
        "2021.csv, row 2: it is mandated, but a right of kind option gives no counterflow",
    ):
        assert expected in ran.err
