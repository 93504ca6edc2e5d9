"""The query library and statements, on one year whose every figure follows from Oren's three buses."""

import csv
import io
import zipfile
from decimal import Decimal

import polars as pl
import pytest

from ftr_assets.store.tables import queries
from tests.settlement.markets import oren, settings, values
from tests.support.build import exactly, ftr, query, run_steps, write

EVIL = "=1+1"


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """February has the hour of the case `two-deep`, and March one of `oren-3bus`, which leaves 400."""
    files = oren(factors=[("1-3", 0.6), ("2-3", 0.5)], held=None)
    march = [
        f"2021-03-{day:02}T{hour:02}:00,0,{int(day == hour == 1)}"
        for day in range(1, 32)
        for hour in range(24)
    ]
    february = [f"{line},0" for line in files["profiles"].splitlines()[1:]]
    files |= {
        "market.toml": settings(months=2, year_end_unpaid="uplift", more="[capacity]\nannual = 1.0\n"),
        "profiles": "\n".join(["time,on,later", *february, *march]),
        "loads": "load,bus,mw,profile,price,participant\nL3,3,500,on,,City\nfixed,3,450,later,,City\n"
        "bid,3,100,later,40,City\n",
        "bids/2021": f"id,participant,source,sink,mw,price\na,A,1,3,1000,0.01\nb,{EVIL},2,3,1000,0.01\n",
        "trades/2021-03": "id,seller,buyer,sells,mw,price\nt,A,C,2021/a,80,0.5\n",
    }
    folder = write(tmp_path_factory.mktemp("market"), files)
    run_steps(folder)
    return folder


def rows(*arguments):
    ran = ftr(*arguments, "--csv")
    assert (ran.status, ran.err) == (0, "")
    return list(csv.DictReader(io.StringIO(ran.out)))


def numbers(found, *columns):
    return [float(row[column]) for row in found for column in columns]


def test_every_query_is_listed_and_its_columns_are_declared_with_comments(market):
    assert [row["query"] for row in rows("sql", "--list")] == [each.name for each in queries.TABLES]
    columns = query(
        market, "SELECT table_name, column_name, comment FROM duckdb_columns() WHERE NOT internal"
    )
    for each in queries.TABLES:
        declared = [(each.name, field.name, field.meaning) for field in each.fields]
        assert columns.filter(table_name=each.name).rows() == declared
    assert rows("sql", market, "holdings_concentration", "--describe")[2]["meaning"].endswith("MWh")


def test_funding_and_ageing(market):
    found = rows("sql", market, "funding_by_month")
    assert numbers(found, "owed", "paid", "made_up_later") == [34300, 19700, 14600, 3800, 3800, 0]
    assert numbers(found, "funding_ratio", "final_ratio") == exactly([197 / 343, 1, 1, 1])
    found = rows("sql", market, "unpaid-ageing", "--where", "participant=A")
    made_up = 310.20  # 400 x 11,322.45 / 14,600
    assert numbers(found, "this_month", "months_1_to_2") == exactly([0, 11322.45 - made_up, 11322.45, 0])


def test_profit_and_price_against_payout(market):
    hours = 672 + 744
    found = {row["participant"]: row for row in rows("sql", market, "profit_by_participant")}
    sale = 80 * 0.5 * 744
    assert numbers([found["A"]], "trading", "payouts") == exactly([sale - 3.8 * hours, 26600 + 3000])
    assert numbers([found["C"], found["City"]], "profit", "other") == [800 - sale, 0, 0, -14200]
    found = rows("sql", market, "price_against_payout")
    assert [row["source"] for row in found] == ["1", "2"]
    assert numbers(found, "price", "payout") == exactly([0.01, 80 / hours, 0.01, 50 / hours])


def test_which_outage_cost_the_most_and_who_lost_by_it(market):
    found = rows("sql", market, "shortfall_by_outage", "--where", "month=2021-02")
    assert [(row["branch"], row["owner"], row["outage_start"][:16]) for row in found] == [
        ("1-3", "T13", "2021-02-03 10:00"),
        ("2-3", "T23", "2021-02-03 10:00"),
    ]
    assert numbers(found, "shortfall") == exactly([10200, 4400])
    # The holders were made whole in the end, by March's 400 and by load.
    found = rows("sql", market, "losses_by_outage", "--where", "branch=1-3")
    assert [(row["participant"], row["borne_as"]) for row in found] == [("City", "uplift")]
    assert numbers(found, "loss") == exactly([14200 * 10200 / 14600])
    found = rows("sql", market, "costliest_constraints")
    assert [row["element"] for row in found] == ["1-3", "2-3", "1-2"]
    assert numbers(found, "rent", "surplus") == exactly([85 * 180 + 5 * 300, -10200, 4400, -4400, 2000, 400])


def test_concentration_and_one_rights_history(market):
    found = rows("sql", market, "holdings_concentration")
    shares = [(380 / 520, 140 / 520), (300 / 520, 140 / 520, 80 / 520)]
    assert numbers(found, "hhi") == exactly([10_000 * sum(each**2 for each in month) for month in shares])
    found = rows("sql", market, "right_history", "--where", "right_id=2021/a")
    assert len(found) == 672 + 744
    assert numbers([row for row in found if float(row["target"])], "mw", "running_target") == exactly(
        [380, 26600, 300, 29600]
    )
    assert rows("sql", market, "right_history", "--where", "right_id=x' OR 'a'='a") == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sql", "funding_by_mnth"], "funding_by_month"),
        (["sql", "right_history"], "needs --where right_id="),
        (["sql", "funding", "--where", "moth=1"], "'moth' is not one of month"),
        (["sql", "funding", "--where", "month"], "is not COLUMN=VALUE"),
        (["statement", "Cty", "2021-02"], "City"),
        (["statement", "A", "2021-07"], "from 2021-02 to 2021-03"),
        (["statement", "A", "2021-02", "--out", "a.pdf"], ".csv or .xlsx"),
    ],
)
def test_bad_requests_are_explained(market, arguments, message):
    ran = ftr(arguments[0], market, *arguments[1:])
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


@pytest.mark.parametrize("participant", ["A", EVIL, "C", "City"])
def test_statements_add_up_to_the_ledger_account(market, participant):
    posted = values(
        market, f"SELECT month, sum(amount) FROM ledger WHERE account = '{participant}' GROUP BY 1"
    )
    balance = Decimal(0)
    for month in ("2021-02", "2021-03"):
        opening, *lines, closing = [
            row for row in rows("statement", market, participant, month) if row["balance"]
        ]
        assert Decimal(opening["balance"]) == balance
        for line in lines:
            balance += Decimal(line["amount"])
            assert Decimal(line["balance"]) == balance
            assert line["right_id"] or participant == "City"
        assert Decimal(closing["balance"]) == balance
        assert float(balance - Decimal(opening["balance"])) == posted.get(month, 0)


def test_a_statement_shows_each_step_of_the_month(market):
    found = rows("statement", market, "A", "2021-03")
    assert [(row["item"], row["amount"]) for row in found] == [
        ("position", ""),
        ("opening_balance", ""),
        ("trade", "29760.00"),
        ("target", "3000.00"),
        ("make_up", "310.20"),
        ("year_end_make_up", "11012.25"),
        ("closing_balance", ""),
    ]
    screen = ftr("statement", market, "A", "2021-02").out
    assert "prorated 11322.45" in screen
    assert "Total for the month: 9,896.75" in screen


def test_a_name_that_starts_with_an_equals_sign_stays_text(market, tmp_path):
    assert {row["participant"] for row in rows("statement", market, EVIL, "2021-03")} == {"'" + EVIL}
    path = tmp_path / "statement.xlsx"
    assert ftr("statement", market, EVIL, "2021-03", "--out", path).status == 0
    sheet = pl.read_excel(path, sheet_name="Account")
    assert set(sheet["participant"]) == {EVIL}
    assert sheet["amount"].sum() == exactly(-700 + 7700 - 4422.45)
    with zipfile.ZipFile(path) as book:
        assert not any(b"<f>" in book.read(name) for name in book.namelist() if "worksheets" in name)
