"""The legs of a flowgate portfolio, and what it pays in each scenario."""

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    BLUE,
    INK,
    ORANGE,
)
from ftr_assets.studies.plots.rows import MOST_ROWS, Figures, bars, by_row, marks
from ftr_assets.studies.study import Study


def figures(study: Study) -> Figures:
    legs = (
        study["hedge_portfolio"]
        .filter(pl.col("weight") > 0)
        .sort("weight", descending=True, maintain_order=True)
    )
    legs = legs.head(MOST_ROWS)
    names = [
        f"{element} {direction}" + (f", after {lost}" if lost else "")
        for element, direction, lost in legs["element", "direction", "contingency"].rows()
    ]
    yield by_row(names, "The largest legs of the portfolio", "MW", bars(names, legs["leg_mw"], "MW", BLUE))
    results = study["hedge_results"]
    missed = pl.max_horizontal(pl.col("flowgate_uncovered", "path_uncovered").abs())
    results = results.filter((-missed.fill_null(0)).rank("ordinal") <= MOST_ROWS)
    names = results["scenario"].to_list()
    if results["charge"].has_nulls():
        gaps = bars(names, results["largest_gap_mw"], "MW", ORANGE)
        yield by_row(names, "How far the path's flow moves from the portfolio", "Largest gap, MW", gaps)
        return
    tick = {"symbol": "line-ns", "size": 20, "line": {"width": 2, "color": INK}}
    yield by_row(
        names,
        "The congestion charge, and what each hedge pays",
        "Per hour",
        bars(names, results["path_payout"], "obligation", BLUE),
        bars(names, results["flowgate_payout"], "flowgates", ORANGE),
        go.Scatter(**marks(names, results["charge"], "charge"), mode="markers", marker=tick),
        per_row=30,
    )
