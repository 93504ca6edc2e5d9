"""What `ftr settle` takes for a missing price."""

import polars as pl
import pytest

from tests.support.build import by, ftr, write

RIGHTS = "id,participant,source,sink,mw\na,P,A,B,10\n"


def settle(folder, prices_at_b, *options):
    rows = "".join(f"{hour},A,0\n{hour},B,{price}\n" for hour, price in prices_at_b.items())
    write(folder, {"rights": RIGHTS, "prices": "hour_start,node,congestion\n" + rows})
    return ftr("settle", folder / "rights.csv", folder / "prices.csv", "--out", folder / "out", *options)


def settled(folder, column):
    return by(pl.read_csv(folder / "out" / "settlements.csv"), "month", column)


@pytest.mark.parametrize("word", ["NaN", "N/A", "null"])
def test_a_word_for_no_value_is_a_gap(tmp_path, word):
    prices = {"2025-01-06T10:00": 2, "2025-01-06T11:00": word}
    refused = settle(tmp_path, prices)
    assert refused.status == 2
    assert "no price for 'B' in 1 hour (2025-01-06T11:00" in refused.err
    assert settle(tmp_path, prices, "--allow-gaps").status == 0
    assert settled(tmp_path, "target") == {"2025-01": 20}


def test_any_other_word_is_an_error_even_where_gaps_are_allowed(tmp_path):
    refused = settle(tmp_path, {"2025-01-06T10:00": 2, "2025-01-06T11:00": "two"}, "--allow-gaps")
    assert refused.status == 2
    assert "'two' is not a number" in refused.err


def test_hours_missing_at_the_turn_of_a_month_are_a_gap(tmp_path):
    prices = {"2025-01-31T21:00": 2, "2025-02-01T01:00": 3}
    assert settle(tmp_path, prices).status == 2
    assert settle(tmp_path, prices, "--allow-gaps").status == 0
    assert settled(tmp_path, "missing_hours") == {"2025-01": 2, "2025-02": 1}
    assert settled(tmp_path, "target") == {"2025-01": 20, "2025-02": 30}


def refusal(folder, rights):
    prices = "hour_start,node,congestion\n2025-01-06T10:00,North,0\n2025-01-06T10:00,South,1\n"
    write(folder, {"rights": rights, "prices": prices})
    ran = ftr("settle", folder / "rights.csv", folder / "prices.csv")
    assert ran.status == 2
    return ran.err


def test_a_node_without_prices_is_listed_with_the_other_problems(tmp_path):
    rows = "a,P,North,South,x,\nb,P,North,Suoth,1,\nc,P,North,Retired,1,2024-12\nd,P,North,,1,\n"
    errors = refusal(tmp_path, "id,participant,source,sink,mw,last_month\n" + rows)
    assert "row 2: mw 'x' is not a number" in errors
    assert "row 3: sink 'Suoth' is not in any price file" in errors
    assert "3 problems" in errors


def test_a_missing_column_is_called_what_the_file_should_call_it(tmp_path):
    assert "the column 'id' is missing" in refusal(tmp_path, "participant,source,sink,mw\nP,North,South,1\n")
