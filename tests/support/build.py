"""Short ways to write inputs and read results."""

import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from textwrap import dedent

import duckdb
import polars as pl
import pytest

from pipelines.cli import main

SHARED = Path(__file__).parents[3] / "shared" / "data"
needs_samples = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public sample files are not beside the clone"
)


def table(text):
    """A frame of text cells from indented CSV."""
    return pl.read_csv(io.StringIO(dedent(text).strip()), infer_schema=False)


def frame(rows):
    return pl.DataFrame(rows, infer_schema_length=None)


def write(folder, files):
    """Writes CSV text, TOML text or frames. A name without a suffix gets `.csv`."""
    for name, content in files.items():
        path = folder / (name if Path(name).suffix else f"{name}.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
        text = content.write_csv() if isinstance(content, pl.DataFrame) else dedent(content).lstrip("\n")
        path.write_text(text, encoding="utf-8")
    return folder


def by(rows, key, value):
    return dict(zip(rows[key], rows[value], strict=True))


def shadow_prices(rows):
    """By (element, direction), summed over contingencies."""
    totals = rows.group_by("element", "direction").agg(pl.col("shadow_price").sum())
    return {(element, direction): price for element, direction, price in totals.iter_rows()}


def exactly(expected):
    return pytest.approx(expected, abs=1e-6)


@dataclass
class Ran:
    status: int
    out: str
    err: str


def ftr(*arguments):
    """Runs the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
    return Ran(status, out.getvalue(), err.getvalue())


def python(*arguments, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)


def query(market, sql):
    """As an analyst's own DuckDB client would."""
    with duckdb.connect(str(market / "store" / "market.duckdb"), read_only=True) as connection:
        connection.execute("SET TimeZone = 'UTC'")
        return connection.sql(sql).pl()


def run_steps(folder, through=None):
    """What `ftr run` does, without Dagster's second or so for each month. Returns what was recomputed."""
    from ftr_assets.inputs.market import read_market
    from ftr_assets.steps.plan import plan
    from ftr_assets.steps.runner import bring_up_to_date
    from ftr_assets.store.store import Store

    market, recomputed = read_market(folder), []
    for steps, partition in plan(market, through):
        for step in steps:
            attempt = bring_up_to_date(step, market, partition, views=False)
            assert attempt.revision is not None, attempt.checks
            recomputed += [f"{step.name} {partition}"] * attempt.recomputed
    Store(folder).mend_catalog()
    return recomputed
