"""The plots of each study, under the study's name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.theme import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    MUTED,
    ORANGE,
    RED,
    label,
    named_axis,
    new_figure,
)
from ftr_assets.studies.study import Study

_MOST_ROWS = 15
Figures = Iterator[go.Figure]


def _by_row(
    names: list[str], title: str, unit: str, *traces: Any, per_row: int = 24, **layout: Any
) -> go.Figure:
    """A row for each name, the first on top."""
    rows = named_axis(names, 30) | {"range": [len(names) - 0.5, -0.5]}
    figure = new_figure(*traces, title=title, xaxis_title=unit, yaxis=rows, **layout)
    return figure.update_layout(height=max(240, 110 + per_row * len(names)))


def _marks(names: list[str], values: pl.Series, name: str) -> dict[str, Any]:
    return {
        "x": values.cast(pl.Float64).to_list(),
        "y": list(range(len(names))),
        "name": name,
        "customdata": [label(each) for each in names],
        "hovertemplate": f"%{{customdata}}<br>{name}: %{{x:,.2f}}<extra></extra>",
    }


def _bars(names: list[str], values: pl.Series, name: str, colour: str | list[str]) -> go.Bar:
    return go.Bar(**_marks(names, values, name), orientation="h", marker_color=colour)


def _path_names(rows: pl.DataFrame) -> list[str]:
    return [f"{source} → {sink}" for source, sink in rows["source", "sink"].rows()]


def _varied(paths: pl.DataFrame, most: int) -> pl.DataFrame:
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

    worst = _marks(
        [f"{name}: {case}" for name, case in zip(names, rows["worst_scenario"], strict=True)],
        rows["worst"],
        "worst",
    )
    return _by_row(
        names,
        title,
        unit,
        span(rows["worst"], rows["best"], "worst to best", GREY, 0.12),
        span(
            rows["mean"] - rows["std"],
            rows["mean"] + rows["std"],
            "one std either side",
            "rgba(86,180,233,0.6)",
            0.5,
        ),
        go.Scatter(**worst, mode="markers", marker={"color": RED, "size": 7, "symbol": "diamond"}),
        go.Scatter(**_marks(names, rows["mean"], "mean"), mode="markers", marker={"color": INK, "size": 8}),
        barmode="overlay",
    )


def valuation(study: Study) -> Figures:
    obligations = study["path_values"].filter(kind="obligation")
    if obligations.height > _MOST_ROWS:
        obligations = obligations.filter(pl.col("mean") >= 0)
    paths = _varied(obligations.sort(-pl.col("mean").round(6), maintain_order=True), _MOST_ROWS)
    yield _ranges(_path_names(paths), paths, "What obligations pay over the scenarios", "Payout per MWh")
    holders = study["portfolio_values"].sort(-pl.col("mean").abs(), maintain_order=True).head(_MOST_ROWS)
    if holders.height:
        holders = holders.sort("mean", descending=True, maintain_order=True)
        yield _ranges(
            holders["participant"].to_list(),
            holders,
            "What the largest portfolios pay",
            "Payout over the period",
        )


def price_bias(study: Study) -> Figures:
    totals = study["bias_totals"]
    axis = {"title": "Alpha: bid quantity over expected quantity", "tickvals": totals["alpha"].to_list()}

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
    paths = _varied(ranked.sort("bias", descending=True, maintain_order=True), len(COLOURS) - 1)
    lines = [
        line(rows.filter(source=source, sink=sink), "bias", label(name, 30), colour)
        for (source, sink), name, colour in zip(
            paths["source", "sink"].rows(), _path_names(paths), COLOURS, strict=False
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


def switching(study: Study) -> Figures:
    table = study["switching"]
    before, tried = table[0], table[1:]
    first = pl.row_index() < _MOST_ROWS
    shown = tried.filter(first | (pl.col("restores_adequacy") & (pl.col("restores_adequacy").cum_sum() <= 5)))
    shown = pl.concat([before.with_columns(opened=pl.lit("(nothing)")), shown])
    names = [name + " *" * bool(count) for name, count in shown["opened", "unsecured"].rows()]
    starred = " (* with fewer contingencies secured)" * bool(shown["unsecured"].max())

    def signed(column: str, title: str, unit: str, colour: str) -> go.Figure:
        colours = [GREY, *(colour if value >= 0 else RED for value in shown[column][1:])]
        return _by_row(names, title, unit, _bars(names, shown[column], column, colours))

    yield signed("saving", f"What each opening saves{starred}", "Saving per hour", GREEN)
    if table["target"].abs().max():
        yield signed("surplus", "What it does to funding", "Rent less targets, per hour", BLUE)
    else:
        yield signed("rent", "What it does to the rent", "Rent per hour", BLUE)


def funding_rules(study: Study) -> Figures:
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
    bars = [
        _bars(names, rules.select(amount).to_series(), who, colour) for who, (amount, colour) in borne.items()
    ]
    yield _by_row(
        names, "Who bears the shortfall", "Borne over the year", *bars, per_row=40, barmode="relative"
    )

    gain = pl.col("gain").cast(pl.Float64)
    stakes = rows.group_by("participant", maintain_order=True).agg(gain.abs().max())
    most = stakes.sort("gain", descending=True, maintain_order=True).head(_MOST_ROWS).select("participant")
    names, in_force = most["participant"].to_list(), rules.filter("in_force")["rule"].item()
    symbols = ("circle", "square", "diamond", "triangle-up", "cross", "x", "star")
    dots = []
    others = rules.filter(~pl.col("in_force"))["rule"]
    for at, (rule, colour, symbol) in enumerate(zip(others, COLOURS, symbols, strict=False)):
        marks = _marks(
            names, most.join(rows.filter(rule=rule), on="participant", maintain_order="left")["gain"], rule
        )
        # A little apart, because rules often give the same amount.
        marks["y"] = (np.arange(len(names)) + 0.14 * (at - (len(others) - 1) / 2)).tolist()
        dots.append(
            go.Scatter(**marks, mode="markers", marker={"color": colour, "symbol": symbol, "size": 9})
        )
    figure = _by_row(names, f"Who gains by a change from {in_force}", "Gain over the year", *dots, per_row=32)
    yield figure.update_yaxes(showgrid=True)


def hedge(study: Study) -> Figures:
    legs = (
        study["hedge_portfolio"]
        .filter(pl.col("weight") > 0)
        .sort("weight", descending=True, maintain_order=True)
    )
    legs = legs.head(_MOST_ROWS)
    names = [
        f"{element} {direction}" + (f", after {lost}" if lost else "")
        for element, direction, lost in legs["element", "direction", "contingency"].rows()
    ]
    yield _by_row(names, "The largest legs of the portfolio", "MW", _bars(names, legs["leg_mw"], "MW", BLUE))
    results = study["hedge_results"]
    missed = pl.max_horizontal(pl.col("flowgate_uncovered", "path_uncovered").abs())
    results = results.filter((-missed.fill_null(0)).rank("ordinal") <= _MOST_ROWS)
    names = results["scenario"].to_list()
    if results["charge"].has_nulls():
        gaps = _bars(names, results["largest_gap_mw"], "MW", ORANGE)
        yield _by_row(names, "How far the path's flow moves from the portfolio", "Largest gap, MW", gaps)
        return
    tick = {"symbol": "line-ns", "size": 20, "line": {"width": 2, "color": INK}}
    yield _by_row(
        names,
        "The congestion charge, and what each hedge pays",
        "Per hour",
        _bars(names, results["path_payout"], "obligation", BLUE),
        _bars(names, results["flowgate_payout"], "flowgates", ORANGE),
        go.Scatter(**_marks(names, results["charge"], "charge"), mode="markers", marker=tick),
        per_row=30,
    )


def feasible_region(study: Study) -> Figures:
    held, traces = study["held_point"].row(0, named=True), []
    for kind, colour, fill in (
        ("obligation", BLUE, "rgba(0,114,178,0.12)"),
        ("option", ORANGE, "rgba(253,240,213,0.8)"),
    ):
        corners = study["region_corners"].filter(kind=kind)
        if corners.is_empty():
            continue
        x, y = (np.append(corners[name], corners[name][0]) for name in ("first_mw", "second_mw"))
        limits = [
            label(" ".join(filter(None, (element, direction, lost and f"after {lost}"))), 40)
            for element, direction, lost in corners["element", "direction", "contingency"].rows()
        ]
        traces += [
            go.Scatter(
                x=x.tolist(),
                y=y.tolist(),
                name=f"{kind}s",
                legendgroup=kind,
                mode="lines+markers",
                fill="toself",
                fillcolor=fill,
                line={"color": colour},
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
    return [-0.08 * most, 1.12 * most]


def _beside(dx: Any, dy: Any, outside: bool) -> list[str]:
    """Where the label of each edge of an anticlockwise polygon goes."""
    right, up = np.sign([dy.round(6), -dx.round(6)]).astype(int) * (1 if outside else -1)
    return [
        f"{('bottom', 'middle', 'top')[v + 1]} {('left', 'center', 'right')[h + 1]}"
        for h, v in zip(right, up, strict=True)
    ]
