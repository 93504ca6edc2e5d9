"""The demo's outages: maintenance, ordinary faults, and two bad spells on the lines that matter most."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

from ftr_assets.inputs.demo.forecast import Forecast

_MAINTENANCE_MONTHS = (3, 4, 4, 5, 10, 10, 11)
_FAULTS = 20
# Month, days, how many of that month's dearest lines, and the share of their ratings left.
_BAD_SPELLS = ((2, 9, 3, 0.55), (11, 5, 2, 0.6))


def generate(branches: pl.DataFrame, forecast: Forecast, random: np.random.Generator) -> pl.DataFrame:
    # Only lines between well-connected buses, so that no outage leaves load hanging on a single line.
    ends = pl.concat([branches["from_bus"], branches["to_bus"]]).alias("bus").value_counts()
    meshed = ends.filter(pl.col("count") > 3)["bus"].implode()
    names = branches.filter(pl.col("from_bus").is_in(meshed), pl.col("to_bus").is_in(meshed))[
        "branch"
    ].to_list()
    rows: list[tuple[str, datetime, datetime, float | None, bool]] = []
    for month in _MAINTENANCE_MONTHS:
        start = datetime(2020, month, int(random.integers(1, 20)), 6)
        rows.append(
            (
                str(random.choice(names)),
                start,
                start + timedelta(days=int(random.integers(3, 10))),
                None,
                True,
            )
        )
    for _ in range(_FAULTS):
        start = datetime(2020, 1, 1) + timedelta(hours=int(random.integers(0, 8700)))
        rows.append(
            (
                str(random.choice(names)),
                start,
                start + timedelta(hours=int(random.integers(4, 36))),
                None,
                False,
            )
        )
    for month, days, count, share in _BAD_SPELLS:
        start = datetime(2020, month, int(random.integers(2, 6)), int(random.integers(0, 24)))
        dearest = forecast.flowgates([f"2020-{month:02d}"])["element"].unique(maintain_order=True)[:count]
        rows += [(name, start, start + timedelta(days=days), share, False) for name in dearest]
    schema = {
        "branch": pl.String,
        "start": pl.Datetime,
        "end": pl.Datetime,
        "factor": pl.Float64,
        "planned": pl.Boolean,
    }
    outages = pl.DataFrame(rows, schema=schema, orient="row").sort("start", "branch")
    return outages.with_columns(pl.col("start", "end").dt.strftime("%Y-%m-%dT%H:%M"))
