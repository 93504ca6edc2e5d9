"""A map of the grid, with mean prices at the buses and the binding constraints on the lines."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.grid.network import Network, positions
from ftr_assets.inputs.problems import counted
from ftr_assets.report.layout import Points
from ftr_assets.report.theme import DIVERGING, GREY, INK, MUTED, TINT, label, new_figure, when_narrow
from ftr_assets.report.words import money

_WIDTHS = ((0.3, 5.0), (0.03, 2.8), (-np.inf, 1.3))  # a line's least share of the top rent, and its pixels
_NAMED_BUSES, _NAMED_ELEMENTS = 15, 5
_PHONE_PIXELS = 320  # labels are kept apart at this width, and so at any greater one


@dataclass(frozen=True)
class View:
    """One period of the map."""

    name: str
    prices: pl.DataFrame  # `node, lmp`
    binding: pl.DataFrame  # `element, direction, hours, rent`, the costliest first


def grid_map(network: Network, points: Points, views: list[View]) -> go.Figure:
    """Shows the first view, with a menu of the others."""
    drawing = _Drawing(network, points)
    layers = [drawing.layers(view) for view in views]
    pad = 0.22 if len(points) <= _NAMED_BUSES else 0.04
    hidden = {"visible": False, "constrain": "range"}
    figure = new_figure(
        *drawing.traces(),
        xaxis=hidden | {"range": [points.real.min() - pad, points.real.max() + pad]},
        yaxis=hidden | {"range": [points.imag.min() - pad, points.imag.max() + pad], "scaleanchor": "x"},
        annotations=layers[0][1],
        showlegend=False,
        plot_bgcolor=TINT,
        margin={"l": 0, "r": 0, "t": 42 if len(views) > 1 else 0, "b": 64},
        height=460 if len(points) <= _NAMED_BUSES else 640,
    )
    changing = list(range(len(figure.data) - len(layers[0][0]), len(figure.data)))
    for index, changes in zip(changing, layers[0][0], strict=True):
        figure.data[index].update(changes)
    if len(points) > _NAMED_BUSES:
        figure.layout.meta = when_narrow({"marker.size": 0.6 * drawing.bus_pixels}, {}, [changing[-2]])
    if len(views) > 1:
        buttons = [
            {
                "label": view.name,
                "method": "update",
                "args": [_restyled(traces), {"annotations": names}, changing],
            }
            for view, (traces, names) in zip(views, layers, strict=True)
        ]
        menu = {
            "x": 0,
            "xanchor": "left",
            "y": 1,
            "yanchor": "bottom",
            "bgcolor": "white",
            "bordercolor": GREY,
        }
        figure.layout.updatemenus = [menu | {"buttons": buttons, "pad": {"l": 1, "b": 6}}]
    return figure


def _restyled(traces: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """As Plotly's `restyle` takes them: each attribute with a value for each trace."""
    return {key: [each.get(key) for each in traces] for key in dict.fromkeys(k for t in traces for k in t)}


@dataclass(frozen=True)
class _Drawing:
    network: Network
    points: Points

    @cached_property
    def ends_of(self) -> dict[str, Ints]:
        """By element, the ends of its lines, each in the element's forward direction."""
        network, weights = self.network, self.network.interface_weights
        lines = np.vstack([network.branch_ends, network.link_ends])
        ends = {name: each[None] for name, each in zip(network.branches + network.links, lines, strict=True)}
        for row, name in enumerate(network.interfaces):
            weight = weights[[row]].toarray()[0]
            ends[name] = np.vstack([network.branch_ends[weight > 0], network.branch_ends[weight < 0, ::-1]])
        return ends

    @property
    def bus_pixels(self) -> float:
        return float(np.clip(100 / len(self.points) ** 0.5, 5, 22))

    def traces(self) -> list[go.Scatter]:
        """The lines as built, then those that `layers` fills."""
        count = len(self.points)
        line = {"mode": "lines", "hoverinfo": "skip"}
        thin = {"color": GREY, "width": 1.2 if count < 500 else 0.4}
        bar = {"orientation": "h", "x": 0, "xanchor": "left", "y": 0, "yanchor": "top", "xpad": 14}
        bar |= {
            "thickness": 10,
            "len": 300,
            "lenmode": "pixels",
            "outlinewidth": 0,
            "nticks": 6,
            "tickangle": 0,
        }
        bar |= {"title": {"text": "Mean price, per MWh", "side": "top", "font": {"size": 12, "color": MUTED}}}
        outline = {"color": MUTED, "width": 0.8 if count < 500 else 0.25}
        buses = go.Scatter(
            **_xy(self.points),
            mode="markers",
            text=[label(bus, 80) for bus in self.network.buses],
            hovertemplate="Bus %{text}<br>%{marker.color:,.2f} per MWh<extra></extra>",
            marker={"size": self.bus_pixels, "colorbar": bar, "line": outline},
        )
        arrows = {
            "symbol": "arrow",
            "color": INK,
            "opacity": 1,
            "line": {"color": "white", "width": 0.5},
        }
        return [
            go.Scatter(**line, **self._lines(self.network.branch_ends), line=thin),
            go.Scatter(**line, **self._lines(self.network.link_ends), line=thin | {"dash": "dash"}),
            *(go.Scatter(**line, line={"color": INK, "width": width}) for _, width in _WIDTHS),
            buses,
            go.Scatter(mode="markers", hoverinfo="text", marker=arrows),
        ]

    def layers(self, view: View) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """What a view changes in the last traces, and its labels."""
        binding = view.binding.filter(pl.col("element").is_in(list(self.ends_of))).rows(named=True)
        top = max((abs(float(row["rent"])) for row in binding), default=0) or 1
        lines: list[list[Ints]] = [[np.zeros((0, 2), dtype=int)] for _ in _WIDTHS]
        spots, arrows, named = [], list[tuple[float, float, str]](), dict[str, complex]()
        both_ways = set(view.binding.filter(pl.col("element").is_duplicated())["element"])
        for row in binding:
            ends = self.ends_of[row["element"]][:, :: -1 if row["direction"] == "reverse" else 1]
            rank = next(n for n, (least, _) in enumerate(_WIDTHS) if abs(float(row["rent"])) / top >= least)
            lines[rank].append(ends)
            name, hours = f"{label(row['element'], 80)} {row['direction']}", counted(row["hours"], "hour")
            text = f"{name}<br>Binding in {hours}<br>Rent {money(row['rent'])}"
            for start, end in self.points[ends]:
                spots.append(start + (end - start) * (0.65 if row["element"] in both_ways else 0.5))
                # A line too short for an arrow keeps its hover.
                size = 8 + 2.4 * _WIDTHS[rank][1] if abs(end - start) > 0.04 else 0.1
                arrows.append((round(90 - float(np.angle(end - start, deg=True))), size, text))
                named.setdefault(row["element"], spots[-1])
        angles, sizes, texts = map(list, zip(*arrows, strict=True)) if arrows else ([], [], [])
        prices = self._prices(view)
        traces = [
            *(self._lines(np.vstack(each)) for each in lines),
            _xy(self.points) | _colours(prices),
            _xy(np.array(spots)) | {"marker.angle": angles, "marker.size": sizes, "hovertext": texts},
        ]
        return traces, self._labels(prices, dict(list(named.items())[:_NAMED_ELEMENTS]))

    def _prices(self, view: View) -> Floats:
        found = positions(pl.Series(self.network.buses), tuple(view.prices["node"]))
        return np.append(view.prices["lmp"].to_numpy(), np.nan)[found]

    def _lines(self, ends: Ints) -> dict[str, Any]:
        return _xy(np.column_stack([self.points[ends], np.full(len(ends), complex(np.nan, np.nan))]).ravel())

    def _labels(self, prices: Floats, elements: dict[str, complex]) -> list[dict[str, Any]]:
        """Each goes in the direction with the most room."""
        wanted = [
            (f"<b>{label(name, 18)}</b>", min(len(name), 18), spot, True) for name, spot in elements.items()
        ]
        if len(self.points) <= _NAMED_BUSES:
            wanted[:0] = [
                (label(bus, 12) + f"<br>{money(price)}" * bool(np.isfinite(price)), 6, spot, False)
                for bus, price, spot in zip(self.network.buses, prices, self.points, strict=True)
            ]
        ways = np.exp(2j * np.pi * np.arange(16) / 16)
        lines = self.points[self.network.branch_ends]
        marks = np.concatenate([self.points, *(lines @ [share, 1 - share] for share in (0.25, 0.5, 0.75))])
        taken, labels = list[tuple[complex, float]](), []
        for text, letters, spot, is_element in wanted:
            half = 4 * letters + 6
            offsets = np.concatenate(
                [reach * ways + (half - 12) * ways.real for reach in (32, 52)[: 1 + is_element]]
            )
            tried = spot * _PHONE_PIXELS + offsets
            crowding = np.exp(-np.abs(tried[:, None] - marks * _PHONE_PIXELS) / 8).sum(axis=1)
            crowding += np.abs(offsets) / 200
            crowding += 1e3 * (np.abs(tried.real - _middle(self.points.real) * _PHONE_PIXELS) + half > 178)
            for other, other_half in taken:
                gap = tried - other
                crowding += 1e4 * ((np.abs(gap.real) < half + other_half) & (np.abs(gap.imag) < 26))
            best = int(crowding.argmin())
            taken.append((tried[best], half))
            labels.append(
                {
                    "text": text,
                    "x": spot.real,
                    "y": spot.imag,
                    "ax": offsets[best].real,
                    "ay": -offsets[best].imag,
                }
                | {"arrowhead": 0, "arrowwidth": 1, "arrowcolor": MUTED if is_element else "rgba(0,0,0,0)"}
                | {"bgcolor": "rgba(245,247,249,0.85)", "borderpad": 1, "standoff": 3}
            )
        return labels


def _middle(values: Floats) -> float:
    return float(values.min() + values.max()) / 2


def _colours(prices: Floats) -> dict[str, Any]:
    """Pale at the median. On a large grid a few extreme buses do not wash out the rest."""
    known = prices[np.isfinite(prices)]
    tail = 0.01 if len(known) > 100 else 0
    low, middle, high = np.quantile(known if len(known) else [0], [tail, 0.5, 1 - tail])
    # A side with hardly any spread would give full colour to a difference of nothing.
    least = max(0.25 * (high - low), 0.05)
    low, high = min(low, middle - least), max(high, middle + least)
    stops = np.interp([stop for stop, _ in DIVERGING], [0, 0.5, 1], [0, (middle - low) / (high - low), 1])
    return {
        "marker.color": prices.round(2).tolist(),
        "marker.cmin": low,
        "marker.cmax": high,
        "marker.colorscale": [[stop, colour] for stop, (_, colour) in zip(stops, DIVERGING, strict=True)],
        "marker.showscale": bool(len(known)),
    }


def _xy(points: Points) -> dict[str, Any]:
    return {"x": points.real.round(4).tolist(), "y": points.imag.round(4).tolist()}
