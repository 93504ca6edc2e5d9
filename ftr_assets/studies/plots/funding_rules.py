"""Who bears the shortfall under each rule, and who gains by a change."""

import numpy as np
import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
)
from ftr_assets.studies.plots.rows import MOST_ROWS, Figures, bars, by_row, marks
from ftr_assets.studies.study import Study


def figures(study: Study) -> Figures:
    rules, rows = study["funding_by_rule"], study["funding_by_participant"]
    rules = rules.with_columns(pl.col(pl.Decimal).cast(pl.Float64))
    names = [
        f"{rule} (in force)" if in_force else rule for rule, in_force in rules["rule", "in_force"].rows()
    ]
    borne = {
        "holders, unpaid": (pl.col("target") - pl.sum_horizontal("paid", "made_up", "uplifted"), BLUE),
        "load, by uplift": (pl.col("uplift") + pl.col("uplifted"), ORANGE),
        "owners": (pl.col("owner_charges"), GREEN),
        "surplus left for load": (-pl.col("surplus_balance"), GREY),
    }
    stacks = [
        bars(names, rules.select(amount).to_series(), who, colour) for who, (amount, colour) in borne.items()
    ]
    yield by_row(
        names, "Who bears the shortfall", "Borne over the year", *stacks, per_row=40, barmode="relative"
    )

    gain = pl.col("gain").cast(pl.Float64)
    stakes = rows.group_by("participant", maintain_order=True).agg(gain.abs().max())
    most = stakes.sort("gain", descending=True, maintain_order=True).head(MOST_ROWS).select("participant")
    names, in_force = most["participant"].to_list(), rules.filter("in_force")["rule"].item()
    symbols = ("circle", "square", "diamond", "triangle-up", "cross", "x", "star")
    dots = []
    others = rules.filter(~pl.col("in_force"))["rule"]
    for at, (rule, colour, symbol) in enumerate(zip(others, COLOURS, symbols, strict=False)):
        gains = marks(
            names, most.join(rows.filter(rule=rule), on="participant", maintain_order="left")["gain"], rule
        )
        # A little apart, because rules often give the same amount.
        gains["y"] = (np.arange(len(names)) + 0.14 * (at - (len(others) - 1) / 2)).tolist()
        dots.append(
            go.Scatter(**gains, mode="markers", marker={"color": colour, "symbol": symbol, "size": 9})
        )
    figure = by_row(names, f"Who gains by a change from {in_force}", "Gain over the year", *dots, per_row=32)
    yield figure.update_yaxes(showgrid=True)
