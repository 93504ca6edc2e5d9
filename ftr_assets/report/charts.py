"""The two kinds of bar chart that the report repeats."""

import calendar
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import BLUE, RED, label, named_axis, new_figure
from ftr_assets.report.words import money, month_name, roughly

MOST_BARS = 10
_MOST_MONTH_TICKS = 12


def by_month(
    months: Sequence[str], bars: Mapping[str, tuple[pl.Series, str]], unit: str, **layout: Any
) -> go.Figure:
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
    return new_figure(
        *traces, xaxis=month_axis(months), yaxis_title=unit, showlegend=True, height=300, **layout
    )


def month_axis(months: Sequence[str]) -> dict[str, Any]:
    """The months at 0, 1, 2..., with the year under its first."""
    needed = math.ceil(len(months) / _MOST_MONTH_TICKS)
    step = next((each for each in (1, 2, 3, 6) if each >= needed), 12 * math.ceil(needed / 12))
    ticks = range(0, len(months), step)
    years = [months[tick][:4] for tick in ticks]
    names = [
        calendar.month_abbr[int(months[tick][5:])] + f"<br>{year}" * (year != before)
        for tick, year, before in zip(ticks, years, ["", *years], strict=False)
    ]
    spare = max(0, 4 - len(months)) / 2  # so that one month's bars do not fill the plot
    return {
        "tickvals": list(ticks),
        "ticktext": names,
        "tickangle": 0,
        "tickfont_size": 11,
        "range": [-0.5 - spare, len(months) - 0.5 + spare],
        "showgrid": False,
        "zeroline": False,
    }


def ranking(
    names: Sequence[str],
    amounts: Sequence[Decimal],
    unit: str,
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
    reach = [min(0, *sizes), max(float(longest), *sizes)]
    return new_figure(
        bars,
        figures,
        xaxis={"title": unit, "range": reach, "nticks": 5, "tickangle": 0, "showgrid": False},
        yaxis=named_axis(names, 28) | {"range": [len(names) - 0.5, -0.5]},
        margin={"r": 52, "t": 4},
        showlegend=False,
        dragmode=False,
        height=56 + 26 * len(names),
    )
