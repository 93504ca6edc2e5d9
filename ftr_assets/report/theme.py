"""The look of every plot, and users' text made safe for it."""

import re
from typing import Any

import plotly.graph_objects as go

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
SKY, PURPLE = "#56b4e9", "#cc79a7"
INK, MUTED, GREY, RULE, TINT = "#1c2733", "#566373", "#a9b4c0", "#e4e8ed", "#f5f7f9"
COLOURS = (BLUE, ORANGE, GREEN, RED, SKY, PURPLE, MUTED)
DIVERGING = ((0, "#08519c"), (0.25, "#6baed6"), (0.5, "#fdf6d8"), (0.75, "#f5a04c"), (1, "#a63603"))
_FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'

_AXIS = {
    "automargin": True,
    "gridcolor": RULE,
    "zerolinecolor": GREY,
    "zerolinewidth": 1,
    "tickfont": {"color": MUTED},
    "ticklabelstandoff": 4,
    "title": {"font": {"size": 12, "color": MUTED}, "standoff": 10},
    "exponentformat": "B",
    "separatethousands": True,
}
_LAYOUT = {
    "font": {"family": _FONT, "size": 12, "color": INK},
    "colorway": COLOURS,
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "margin": {"l": 8, "r": 12, "t": 12, "b": 8},
    "title": {"x": 0, "xref": "paper", "automargin": True},
    "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
    "hoverlabel": {"bgcolor": "white", "bordercolor": GREY, "font": {"color": INK}, "align": "left"},
    "hovermode": "closest",
    "bargap": 0.3,
    "xaxis": _AXIS,
    "yaxis": _AXIS,
}


def new_figure(*traces: Any, **layout: Any) -> go.Figure:
    """A figure in the theme. `layout` is as for `Figure.update_layout`."""
    figure = go.Figure(list(traces), layout={"template": {"layout": _LAYOUT}, "height": 340})
    return figure.update_layout(**layout)


def when_narrow(
    traces: dict[str, Any], layout: dict[str, Any], indices: list[int] | None = None
) -> dict[str, Any]:
    """A figure's `meta`, with what changes on a phone, as the arguments of `Plotly.update`."""
    return {"narrow": [traces, layout, indices]}


def label(text: object, most: int | None = None) -> str:
    """Text that Plotly shows as it is, cut in the middle to `most` characters.

    Plotly reads tags, entities, `%{...}` templates and `$...$` formulas in every label and hover.
    """
    shown = str(text)
    if most and len(shown) > most:
        shown = f"{shown[: most // 2]}…{shown[len(shown) - (most - 1) // 2 :]}"
    return re.sub(r"[&<>%$]", lambda found: f"&#{ord(found[0])};", shown)


def named_axis(names: list[str], most: int = 24) -> dict[str, Any]:
    """An axis with `names` at 0, 1, 2... Plotly would take `007` for a number and `2020-01` for a date,
    and would merge the categories whose shortened names are equal."""
    ticks = [label(name, most) for name in names]
    return {"tickvals": list(range(len(names))), "ticktext": ticks, "showgrid": False, "zeroline": False}
