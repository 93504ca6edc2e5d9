"""What the demo's traders expect: the dispatch of a sample of hours on the intact grid."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.clearing.day_ahead import dispatch_hours
from ftr_assets.inputs.case import read_case
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.calendar import CALENDARS
from ftr_assets.rights.months import month_range

MONTHS = month_range("2020-01", "2020-12")
_EVERY_HOURS = 11  # shares no factor with 24, so the sample visits every hour of the day


@dataclass(frozen=True)
class Forecast:
    nodes: list[str]
    lmp: Floats  # sampled hours x nodes
    hours: pl.DataFrame  # hour_start, month, tou
    binding: pl.DataFrame  # the sample's binding constraints

    def prices(self, months: list[str], tou: str) -> Floats:
        inside = self.hours["month"].is_in(months) & ((self.hours["tou"] == tou) | (tou == "all"))
        return self.lmp[inside.to_numpy()]

    def flowgates(self, months: list[str]) -> pl.DataFrame:
        """With their mean shadow price, the dearest first."""
        hours = self.hours.filter(pl.col("month").is_in(months))
        return (
            self.binding.join(hours, on="hour_start")
            .filter(~pl.col("element").str.starts_with("DC"))
            .group_by("element", "direction", "contingency")
            .agg(price=(pl.col("shadow_price").sum() / hours.height).round(4))
            .sort(-pl.col("price"), "element", "direction", "contingency")
        )


def make_forecast(tables: dict[str, pl.DataFrame]) -> Forecast:
    problems, calendar = Problems(), CALENDARS["miso"]
    case = read_case(tables, problems)
    problems.stop_if_any()
    # Frames are read on the UTC clock, so these rows are picked there and given the market's hours.
    rows = np.arange(0, tables["profiles"].height, _EVERY_HOURS)
    hours = np.concatenate([calendar.hours(month) for month in MONTHS])[rows]
    results = dispatch_hours(
        replace(case.day_ahead(case.operations.profiles["time"].to_numpy()[rows]), hours=hours)
    )
    labels = results["hours"].select(
        "hour_start", month=calendar.months(hours), tou=pl.Series(calendar.classify(hours))
    )
    lmp = results["prices"]["lmp"].round(4).to_numpy().reshape(len(hours), -1)
    return Forecast(list(case.network.nodes), lmp, labels, results["binding_constraints"])
