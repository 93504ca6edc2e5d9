"""Plots with a row for each name, and the choice of those rows."""

from collections.abc import Iterator
from typing import Any

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    label,
    named_axis,
    new_figure,
)

MOST_ROWS = 15
Figures = Iterator[go.Figure]


def by_row(
    names: list[str], title: str, unit: str, *traces: Any, per_row: int = 24, **layout: Any
) -> go.Figure:
    """A row for each name, the first on top."""
    rows = named_axis(names, 30) | {"range": [len(names) - 0.5, -0.5]}
    figure = new_figure(*traces, title=title, xaxis_title=unit, yaxis=rows, **layout)
    return figure.update_layout(height=max(240, 110 + per_row * len(names)))


def marks(names: list[str], values: pl.Series, name: str) -> dict[str, Any]:
    return {
        "x": values.cast(pl.Float64).to_list(),
        "y": list(range(len(names))),
        "name": name,
        "customdata": [label(each) for each in names],
        "hovertemplate": f"%{{customdata}}<br>{name}: %{{x:,.2f}}<extra></extra>",
    }


def bars(names: list[str], values: pl.Series, name: str, colour: str | list[str]) -> go.Bar:
    return go.Bar(**marks(names, values, name), orientation="h", marker_color=colour)


def path_names(rows: pl.DataFrame) -> list[str]:
    return [f"{source} → {sink}" for source, sink in rows["source", "sink"].rows()]


def varied(paths: pl.DataFrame, most: int) -> pl.DataFrame:
    """The first rows, but of many paths no node more than twice: one costly bus would fill the plot."""
    if paths.height <= 2 * most:
        return paths.head(most)
    seen: list[str] = []
    kept: list[int] = []
    for at, ends in enumerate(paths["source", "sink"].iter_rows()):
        if len(kept) < most and all(seen.count(end) < 2 for end in ends):
            seen += ends
            kept.append(at)
    return paths[kept]
