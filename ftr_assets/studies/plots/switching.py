"""What each opening saves, and what it does to funding."""

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    BLUE,
    GREEN,
    GREY,
    RED,
)
from ftr_assets.studies.plots.rows import MOST_ROWS, Figures, bars, by_row
from ftr_assets.studies.study import Study


def figures(study: Study) -> Figures:
    table = study["switching"]
    before, tried = table[0], table[1:]
    first = pl.row_index() < MOST_ROWS
    shown = tried.filter(first | (pl.col("restores_adequacy") & (pl.col("restores_adequacy").cum_sum() <= 5)))
    shown = pl.concat([before.with_columns(opened=pl.lit("(nothing)")), shown])
    names = [name + " *" * bool(count) for name, count in shown["opened", "unsecured"].rows()]
    starred = " (* with fewer contingencies secured)" * bool(shown["unsecured"].max())

    def signed(column: str, title: str, unit: str, colour: str) -> go.Figure:
        colours = [GREY, *(colour if value >= 0 else RED for value in shown[column][1:])]
        return by_row(names, title, unit, bars(names, shown[column], column, colours))

    yield signed("saving", f"What each opening saves{starred}", "Saving per hour", GREEN)
    if table["target"].abs().max():
        yield signed("surplus", "What it does to funding", "Rent less targets, per hour", BLUE)
    else:
        yield signed("rent", "What it does to the rent", "Rent per hour", BLUE)
