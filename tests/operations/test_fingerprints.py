from dataclasses import dataclass

import polars as pl
import pytest

from ftr_assets.inputs.operations import OPERATION_TABLES
from ftr_assets.inputs.settings.section import Section
from ftr_assets.inputs.values import Column
from ftr_assets.steps.fingerprint import fingerprint
from tests.support.build import run_steps, write

_ROWS = pl.DataFrame({"name": ["a", "b"], "mw": [1.0, 2.5]})


def test_a_release_that_adds_optional_columns_leaves_a_store_current(settled, monkeypatch):
    added = (Column("ramp_mw", "number"), Column("heat_rate", "number", default=7.0))
    monkeypatch.setitem(OPERATION_TABLES, "offers", (*added, *OPERATION_TABLES["offers"]))
    assert run_steps(settled) == []

    header, *lines = (settled / "offers.csv").read_text().splitlines()
    write(settled, {"offers": "\n".join([f"{header},heat_rate", *(f"{line},8" for line in lines)])})
    assert "day_ahead_dispatch 2020-01" in run_steps(settled)


def test_added_settings_fields_and_empty_tables_count_for_nothing():
    class Old(Section):
        share: float = 1.0

    class New(Old):
        extra: int = 3

    @dataclass
    class Before:
        zone: str

    @dataclass
    class After(Before):
        holidays: tuple = ()

    legs = pl.DataFrame({"legs": [[{"source": "1"}]]})
    wider = pl.DataFrame({"legs": [[{"source": "1", "later": None}]]})
    old = fingerprint([_ROWS, Old(share=0.5), Before("UTC"), legs])
    assert fingerprint([_ROWS, _ROWS.clear(), New(share=0.5), New(), After("UTC"), {}, wider]) == old
    assert fingerprint([_ROWS, New(share=0.5, extra=4), After("UTC"), legs]) != old
    assert fingerprint([_ROWS, New(share=0.5), After("UTC", ("2020-01-01",)), legs]) != old


@pytest.mark.parametrize(
    "other",
    [
        _ROWS.with_columns(mw=pl.Series([2.5, 1.0])),
        _ROWS.with_columns(mw=pl.Series([1.0, 2.5 + 1e-12])),
        _ROWS.with_columns(limit_mw=0.0),  # blank would be no limit
        _ROWS.with_columns(limit_mw=float("inf")).with_columns(mw=pl.Series([1.0, None])),
        _ROWS.rename({"mw": "price"}),
        pl.concat([_ROWS, _ROWS.head(1)]),
    ],
)
def test_any_change_of_content_counts(other):
    assert fingerprint([other]) != fingerprint([_ROWS])


def test_no_limit_differs_from_a_blank_that_falls_back_on_another():
    unlimited, blank = (
        pl.DataFrame({"a": ["x", "y"], "emergency_mw": [1.0, each]}) for each in (float("inf"), None)
    )
    assert fingerprint([unlimited]) != fingerprint([blank])


def test_the_hash_is_that_of_store_format_1():
    """If this fails, every store in use would go stale."""
    assert (
        fingerprint([_ROWS, {"share": 0.5}, ("2020-01",), None])
        == "10bd349e377ac5d288dc167c1df14a1f2b85b5b9b3de0c18278459e15300ec2c"
    )
