"""One HTML file of sentences, plots and tables that needs no network."""

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import jinja2
import plotly.graph_objects as go
import polars as pl
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs


@dataclass(frozen=True)
class Plot:
    """`title` defaults to the figure's own, which moves out of the picture so that it can wrap."""

    figure: go.Figure
    title: str = ""
    note: str = ""
    half: bool = False  # shares a row with its neighbour on a wide screen


@dataclass(frozen=True)
class Table:
    """Decimals are shown exactly, and floats to `digits` places unless `formats` has their column."""

    rows: pl.DataFrame
    title: str = ""
    note: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)  # as for `format`, such as ".1%"
    digits: int = 2
    total: Mapping[str, Any] | None = None  # a last row, by column
    folded: bool = False  # opens on a click
    most_rows: int = 1000


@dataclass(frozen=True)
class Fact:
    """A headline figure."""

    name: str
    value: str
    note: str = ""


Block = str | Plot | Table


@dataclass(frozen=True)
class Section:
    """Text is a paragraph. `short` names the section among the links at the top."""

    title: str
    blocks: Sequence[Block]
    short: str = ""


@dataclass(frozen=True)
class Page:
    """All text is plain, and is escaped here. Only the text inside a figure needs `theme.label`."""

    title: str
    sections: Sequence[Section]
    subject: str = ""  # a small line above the title
    lead: Sequence[str] = ()
    facts: Sequence[Fact] = ()
    warnings: Sequence[str] = ()
    footer: str = ""


def render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests |= {
        "plot": lambda block: isinstance(block, Plot),
        "table": lambda block: isinstance(block, Table),
    }
    environment.filters |= {"cell": _cell, "drawing": _drawing}
    return environment.get_template("page.html").render(page=page, plotly=get_plotlyjs())


def write_page(page: Page, path: Path) -> None:
    """Replaces `path` at once, so that a failure leaves the earlier page whole."""
    content = render(page).encode(errors="replace")  # a folder's name need not be valid Unicode
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _drawing(plot: Plot) -> dict[str, Any]:
    figure = plot.figure.to_dict()
    layout = figure["layout"]
    own_title = html.unescape(layout.pop("title", {}).get("text", ""))
    layout.pop("width", None)  # the element's size decides
    return {
        "title": plot.title or own_title,
        "height": layout.pop("height", 340),
        "to_scale": "scaleanchor" in layout.get("yaxis", {}),  # as a map, it gets lower on a narrow screen
        "json": to_json_plotly(figure).replace("<", "\\u003c"),  # nothing in it can end its script element
    }


def _cell(value: Any, column: str, table: Table) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float | Decimal):
        return str(value)
    usual = {float: f"z,.{table.digits}f", Decimal: "z,f", int: ","}[type(value)]
    return format(value, table.formats.get(column, usual)).replace("-", "\N{MINUS SIGN}")
