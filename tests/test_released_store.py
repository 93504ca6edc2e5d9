"""Stores that released versions wrote. Each archive in released/ holds market folders, less the catalog.

An archive is never regenerated: a new store format adds one.
"""

import json
import tarfile
from pathlib import Path

import polars as pl
import pytest

from tests.support.build import ftr, query, run_steps


@pytest.fixture(params=[pytest.param("arr-contracts", marks=pytest.mark.slow), "from-grid", "grid-file"])
def market(request, tmp_path):
    with tarfile.open(Path(__file__).parent / "released" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / request.param


def test_a_released_store_opens_whole_and_stays_current(market):
    manifest = json.loads((market / "store" / "manifest.json").read_text())
    assert run_steps(market) == []
    assert json.loads((market / "store" / "manifest.json").read_text()) == manifest

    views = set(
        query(market, "SELECT view_name FROM duckdb_views() WHERE NOT internal AND schema_name = 'main'")[
            "view_name"
        ]
    )
    for view in views:
        query(market, f'SELECT * FROM "{view}"')
    folders = list((market / "store" / "tables").iterdir())
    assert {"prices", "ledger", "funding"} <= {folder.name for folder in folders}
    for folder in folders:
        stored = pl.read_parquet(list(folder.rglob("*.parquet")))
        shown = query(market, f'SELECT * FROM "{folder.name}"')
        assert set(stored.columns) <= set(shown.columns)
        assert shown.height == stored.height, folder.name

    audited = ftr("audit", market)
    assert audited.status == 0, audited.out + audited.err
