"""What every study returns."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

if TYPE_CHECKING:
    import plotly.graph_objects as go

_FORMATS = {"probability": ".3g", "factor": ".4f", "funding_ratio": ".2%"}


class Study(dict[str, pl.DataFrame]):
    """A study's tables by name. `finding` is its result in words, and `notes` what it assumed or left out."""

    def __init__(
        self,
        name: str,
        tables: Mapping[str, pl.DataFrame],
        finding: str,
        notes: Sequence[str],
        summaries: Mapping[str, pl.DataFrame],
    ) -> None:
        super().__init__(tables)
        self.name, self.finding, self.notes = name, finding, list(notes)
        self.summaries = {title: rows for title, rows in summaries.items() if rows.height}  # for reading

    def figures(self) -> "list[go.Figure]":
        """The plots, as Plotly figures."""
        return list(import_module(f"ftr_assets.studies.plots.{self.name}").figures(self))

    def write_html(self, path: str | Path) -> None:
        """Writes the plots and the main tables as one page that needs no network."""
        from ftr_assets.report.page import Page, Plot, Section, Table, write_page

        figures = self.figures()
        plots = [Plot(each, half=len(figures) == 2) for each in figures]
        tables = [
            Table(rows, title, folded=rows.height > 20, formats=_FORMATS)
            for title, rows in self.summaries.items()
        ]
        sections = [Section("", [*plots, *tables]), *[Section("Notes", self.notes)] * bool(self.notes)]
        title = self.name.replace("_", " ").capitalize()
        write_page(Page(title, sections, subject="ftr study", lead=[self.finding]), Path(path))


def to_the_cent(money: pl.Expr) -> pl.Expr:
    """For the summaries only: the tables are unrounded."""
    return money.round(6).round(2, "half_away_from_zero").cast(pl.Decimal(38, 2))
