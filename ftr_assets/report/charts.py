"""The two kinds of bar chart that the report repeats."""

import calendar
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import BLUE, RED, label, named_axis, new_figure, when_narrow
from ftr_assets.report.words import money, month_name, roughly

MOST_BARS = 10


def by_month(months: Sequence[str], bars: Mapping[str, tuple[pl.Series, str]], **layout: Any) -> go.Figure:
    """`bars` has each series' amounts and colour by its name. A null is left out."""
    traces = [
        go.Bar(
            y=amounts.cast(pl.Float64).to_list(),
            name=name,
            marker_color=colour,
            hovertext=[
                f"{month_name(month)}<br>{name}: {money(amount or 0)}"
                for month, amount in zip(months, amounts, strict=True)
            ],
            hoverinfo="text",
        )
        for name, (amounts, colour) in bars.items()
    ]
    return new_figure(*traces, **month_layout(months), **layout)


def month_layout(months: Sequence[str]) -> dict[str, Any]:
    """For bars by month, which stand at 0, 1, 2..."""
    spare = max(0, 4 - len(months)) / 2  # so that one month's bars do not fill the plot
    axis = {
        "tickangle": 0,
        "range": [-0.5 - spare, len(months) - 0.5 + spare],
        "showgrid": False,
        "zeroline": False,
    }
    fewer = {f"xaxis.{key}": value for key, value in _month_ticks(months, 6).items()}
    return {
        "xaxis": axis | _month_ticks(months, 12),
        "meta": when_narrow({}, fewer),
        "showlegend": True,
        "height": 300,
    }


def _month_ticks(months: Sequence[str], most: int) -> dict[str, Any]:
    """With each year under its first."""
    needed = math.ceil(len(months) / most)
    step = next((each for each in (1, 2, 3, 6) if each >= needed), 12 * math.ceil(needed / 12))
    shown = months[::step]
    names = [
        calendar.month_abbr[int(month[5:])] + f"<br>{month[:4]}" * (month[:4] != before[:4])
        for month, before in zip(shown, ["", *shown], strict=False)
    ]
    return {"tickvals": list(range(0, len(months), step)), "ticktext": names}


def ranking(
    names: Sequence[str],
    amounts: Sequence[Decimal],
    colour: str = BLUE,
    longest: Decimal | int = 0,
) -> go.Figure:
    """The first few as bars from the top down. `longest` gives two rankings one scale."""
    names, amounts = list(names[:MOST_BARS]), list(amounts[:MOST_BARS])
    sizes = [float(each) for each in amounts]
    bars = go.Bar(
        x=sizes,
        orientation="h",
        marker_color=[RED if each < 0 else colour for each in sizes],
        hovertext=[f"{label(name, 80)}<br>{money(each)}" for name, each in zip(names, amounts, strict=True)],
        hoverinfo="text",
    )
    # Always on the right, where a negative bar's figure cannot run into the names.
    figures = go.Scatter(
        x=[max(each, 0) for each in sizes],
        y=list(range(len(sizes))),
        mode="text",
        text=[f" {roughly(each)}" for each in amounts],
        textposition="middle right",
        cliponaxis=False,
        hoverinfo="skip",
    )
    low, high = min(0, *sizes), max(float(longest), *sizes)
    reach = [low - 0.03 * (high - low) * (low < 0), high]  # a negative bar keeps clear of the names
    return new_figure(
        bars,
        figures,
        xaxis={"range": reach, "showticklabels": False, "showgrid": False},
        yaxis=named_axis(names, 28) | {"range": [len(names) - 0.5, -0.5]},
        margin={"r": 52, "t": 4},
        showlegend=False,
        dragmode=False,
        height=12 + 26 * len(names),
    )
