"""The range of what paths and portfolios pay."""

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    GREY,
    INK,
    RED,
)
from ftr_assets.studies.plots.rows import MOST_ROWS, Figures, by_row, marks, path_names, varied
from ftr_assets.studies.study import Study


def figures(study: Study) -> Figures:
    obligations = study["path_values"].filter(kind="obligation")
    if obligations.height > MOST_ROWS:
        obligations = obligations.filter(pl.col("mean") >= 0)
    paths = varied(obligations.sort(-pl.col("mean").round(6), maintain_order=True), MOST_ROWS)
    yield _ranges(path_names(paths), paths, "What obligations pay over the scenarios", "Payout per MWh")
    holders = study["portfolio_values"].sort(-pl.col("mean").abs(), maintain_order=True).head(MOST_ROWS)
    if holders.height:
        holders = holders.sort("mean", descending=True, maintain_order=True)
        yield _ranges(
            holders["participant"].to_list(),
            holders,
            "What the largest portfolios pay",
            "Payout over the period",
        )


def _ranges(names: list[str], rows: pl.DataFrame, title: str, unit: str) -> go.Figure:
    def span(low: pl.Series, high: pl.Series, name: str, colour: str, width: float) -> go.Bar:
        return go.Bar(
            x=(high - low).to_list(),
            base=low.to_list(),
            y=list(range(len(names))),
            name=name,
            orientation="h",
            width=width,
            marker_color=colour,
            hoverinfo="skip",
        )

    worst = marks(
        [f"{name}: {case}" for name, case in zip(names, rows["worst_scenario"], strict=True)],
        rows["worst"],
        "worst",
    )
    return by_row(
        names,
        title,
        unit,
        span(rows["worst"], rows["best"], "worst to best", GREY, 0.12),
        span(
            (rows["mean"] - rows["std"]).clip(rows["worst"], None),
            (rows["mean"] + rows["std"]).clip(None, rows["best"]),
            "within one std",
            "rgba(86,180,233,0.6)",
            0.5,
        ),
        go.Scatter(**worst, mode="markers", marker={"color": RED, "size": 7, "symbol": "diamond"}),
        go.Scatter(**marks(names, rows["mean"], "mean"), mode="markers", marker={"color": INK, "size": 8}),
        barmode="overlay",
    )
