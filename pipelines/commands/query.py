"""`ftr sql`: queries a market's results."""

import csv
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_assets.errors import InputError
from pipelines.commands import Commands, command

if TYPE_CHECKING:
    from ftr_assets.store.store import Store

_MOST_ROWS_SHOWN = 200


def register(commands: Commands) -> None:
    parser = command(commands, "sql", sql)
    parser.add_argument("folder", metavar="MARKET", type=Path, help="the market folder")
    parser.add_argument("query", metavar="QUERY", help='DuckDB SQL; "SHOW TABLES" lists the tables')
    parser.add_argument(
        "--csv", action="store_true", help="print a header and every row as CSV, and nothing else"
    )


def sql(options: Namespace) -> None:
    """Query a market's results. Times are shown on the market's clock."""
    import duckdb

    from ftr_assets.store import catalog

    store = open_store(options.folder)
    try:
        with catalog.connect(store.root, _timezone(options.folder)) as connection:
            result = connection.sql(options.query)
            if result is None:
                return
            if options.csv:
                writer = csv.writer(sys.stdout, lineterminator="\n")
                writer.writerow(result.columns)
                for batch in result.project("COLUMNS(*)::VARCHAR").to_arrow_reader(10_000):
                    writer.writerows(zip(*(column.to_pylist() for column in batch.columns), strict=True))
                return
            from pipelines.display import show_rows

            rows = result.limit(_MOST_ROWS_SHOWN + 1).fetchall()
            show_rows(result.columns, rows[:_MOST_ROWS_SHOWN])
            if len(rows) > _MOST_ROWS_SHOWN:
                print(f"... only the first {_MOST_ROWS_SHOWN} rows; --csv prints them all")
    except duckdb.Error as error:
        raise InputError.at("the query", str(error)) from error


def open_store(folder: Path) -> "Store":
    from ftr_assets.store.store import Store

    store = Store(folder)
    if not store.root.is_dir():
        raise InputError.at(
            folder, f"has no results yet; first: ftr run {folder}" if folder.is_dir() else "is not a folder"
        )
    store.mend_catalog()
    return store


def _timezone(folder: Path) -> str:
    from ftr_assets.inputs.settings import read_settings

    try:
        return read_settings(folder / "market.toml")[0].build_calendar().timezone
    except InputError:
        return "UTC"  # results stay readable while the settings are broken
