"""Tables on standard output and progress on standard error. Users' text is never read as markup."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text


def show(frame: pl.DataFrame, title: str | None = None, most_rows: int | None = 20) -> None:
    """Prints the first rows, without the columns that are empty in all of them."""
    shown = frame if most_rows is None else frame.head(most_rows)
    shown = shown.select(
        series.name for series in shown if series.null_count() < shown.height or shown.is_empty()
    )
    show_rows(shown.columns, shown.rows(), title)
    if shown.height < frame.height:
        print(f"... and {frame.height - shown.height:,} more rows")


def show_rows(names: Sequence[str], rows: Sequence[Sequence[Any]], title: str | None = None) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(names):
        numeric = any(isinstance(row[index], int | float | Decimal) for row in rows)
        table.add_column(Text(name), justify="right" if numeric else "left", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    if title:
        print(f"\n{title}")
    # Wide enough for any table: a figure cut short would be a wrong figure.
    Console(width=100_000, highlight=False).print(table)


def _cell(value: Any) -> str:
    if isinstance(value, Decimal):
        return f"{value:,f}"
    if isinstance(value, float):
        return f"{value:.3g}" if 0 < abs(value) < 0.001 else f"{value + 0.0:,.4f}".rstrip("0").rstrip(".")
    return "" if value is None else str(value)


@contextmanager
def progress(label: str) -> Iterator[Callable[..., None]]:
    """A bar, shown only on a terminal. Yields a function that takes `advance`, `total` and `description`."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    bar = Progress(
        *columns,
        TextColumn("{task.fields[detail]}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task(label, total=None, detail="")

    class Rounds(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            bar.update(task, detail=record.getMessage())

    log, handler = logging.getLogger("ftr.progress"), Rounds()
    log.setLevel(logging.DEBUG)
    log.propagate = False
    log.addHandler(handler)
    try:
        with bar:
            yield lambda **changes: bar.update(task, **changes)
    finally:
        log.removeHandler(handler)
