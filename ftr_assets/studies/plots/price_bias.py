"""Auction prices against expected payouts, as the bids grow."""

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    BLUE,
    COLOURS,
    MUTED,
    label,
    new_figure,
)
from ftr_assets.studies.plots.rows import Figures, path_names, varied
from ftr_assets.studies.study import Study


def figures(study: Study) -> Figures:
    totals = study["bias_totals"]
    axis: dict[str, object] = {"title": "Alpha: bid quantity over expected quantity", "type": "log"}
    axis |= {"tickvals": totals["alpha"].to_list()}

    def line(rows: pl.DataFrame, column: str, name: str, colour: str, dash: str = "solid") -> go.Scatter:
        return go.Scatter(
            x=rows["alpha"].to_list(),
            y=rows[column].to_list(),
            name=name,
            mode="lines+markers",
            line={"color": colour, "dash": dash},
            hovertemplate=f"{name}<br>alpha %{{x}}: %{{y:,.3f}}<extra></extra>",
        )

    yield new_figure(
        line(totals, "expected_payout", "expected payout", MUTED, "dash"),
        line(totals, "revenue", "auction revenue", BLUE),
        title="What the awards cost and what they can expect",
        xaxis=axis,
        yaxis={"title": "Per hour", "rangemode": "tozero"},
        height=380,
    )
    rows = study["bias_by_path"]
    ranked = rows.group_by("source", "sink", maintain_order=True).agg(
        pl.col("bias").abs().sum().round(6), pl.col("expected_payout").first()
    )
    if ranked.height > len(COLOURS):
        ranked = ranked.filter(pl.col("expected_payout") >= 0)
    paths = varied(ranked.sort("bias", descending=True, maintain_order=True), len(COLOURS) - 1)
    lines = [
        line(rows.filter(source=source, sink=sink), "bias", label(name, 30), colour)
        for (source, sink), name, colour in zip(
            paths["source", "sink"].rows(), path_names(paths), COLOURS, strict=False
        )
    ]
    yield new_figure(
        *lines,
        title="Paths among the most biased",
        xaxis=axis,
        yaxis={"title": "Price less expected payout, per MWh", "rangemode": "tozero"},
        showlegend=True,
        height=380,
    )
