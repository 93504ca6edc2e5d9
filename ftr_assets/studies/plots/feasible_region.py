"""The regions of two paths, with the limit on each edge."""

from typing import Any

import numpy as np
import plotly.graph_objects as go

from ftr_assets.report.theme import (
    BLUE,
    INK,
    ORANGE,
    label,
    new_figure,
)
from ftr_assets.studies.plots.rows import Figures
from ftr_assets.studies.study import Study


def figures(study: Study) -> Figures:
    held, traces = study["held_point"].row(0, named=True), []
    named = list[tuple[str, complex]]()  # an edge that both regions share is named once
    for kind, colour, fill, dash in (
        ("obligation", BLUE, "rgba(0,114,178,0.12)", "solid"),
        ("option", ORANGE, "rgba(253,240,213,0.8)", "dash"),
    ):
        corners = study["region_corners"].filter(kind=kind)
        if corners.is_empty():
            continue
        x, y = (np.append(corners[name], corners[name][0]) for name in ("first_mw", "second_mw"))
        limits = [
            f" {label(element, 24)} {direction or ''} " + f"<br> after {label(lost, 24)} " * bool(lost)
            if element
            else ""
            for element, direction, lost in corners["element", "direction", "contingency"].rows()
        ]
        edges = list(zip(limits, np.sign(np.diff(x + 1j * y)).round(4).tolist(), strict=True))
        limits = ["" if edge in named else edge[0] for edge in edges]
        named += edges
        traces += [
            go.Scatter(
                x=x.tolist(),
                y=y.tolist(),
                name=f"{kind}s",
                legendgroup=kind,
                mode="lines+markers",
                fill="toself",
                fillcolor=fill,
                line={"color": colour, "dash": dash},
                hoveron="points",
                hovertemplate="%{x:,.2f} and %{y:,.2f} MW<extra></extra>",
            ),
            go.Scatter(
                x=((x[1:] + x[:-1]) / 2).tolist(),
                y=((y[1:] + y[:-1]) / 2).tolist(),
                text=limits,
                legendgroup=kind,
                showlegend=False,
                mode="text" if len(limits) <= 12 else "markers",
                marker={"opacity": 0},
                textposition=_beside(np.diff(x), np.diff(y), outside=kind == "obligation"),
                textfont={"color": BLUE if kind == "obligation" else "#8a5d00"},
                cliponaxis=False,
                hoverinfo="text",
            ),
        ]
    star = {"symbol": "star", "size": 15, "color": INK}
    if held["first_mw"] or held["second_mw"]:
        traces.append(
            go.Scatter(x=[held["first_mw"]], y=[held["second_mw"]], name="held", mode="markers", marker=star)
        )
    first, second = (
        f"MW from {label(held[f'{each}_source'])} to {label(held[f'{each}_sink'])}"
        for each in ("first", "second")
    )
    yield new_figure(
        *traces,
        title="The MW that pass the feasibility test",
        xaxis={"title": first, "range": _with_room(study, "first_mw")},
        yaxis={"title": second, "range": _with_room(study, "second_mw")},
        height=520,
    )


def _with_room(study: Study, column: str) -> list[float]:
    """For the labels outside the region."""
    most = max(1.0, *study["region_corners"][column], *study["held_point"][column])
    return [-0.08 * most, 1.18 * most]


def _beside(dx: Any, dy: Any, outside: bool) -> list[str]:
    """Where the label of each edge of an anticlockwise polygon goes."""
    right, up = np.sign([dy.round(6), -dx.round(6)]).astype(int) * (1 if outside else -1)
    return [
        f"{('bottom', 'middle', 'top')[v + 1]} {('left', 'center', 'right')[h + 1]}"
        for h, v in zip(right, up, strict=True)
    ]
