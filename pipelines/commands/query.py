"""`ftr sql`: queries a market's results."""

import csv
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_assets.errors import InputError, Problem
from pipelines.commands import Commands, command, open_store

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection, DuckDBPyRelation

    from ftr_assets.store.tables.schema import Table

_MOST_ROWS_SHOWN = 200


def register(commands: Commands) -> None:
    parser = command(commands, "sql", sql)
    parser.add_argument("folder", metavar="MARKET", type=Path, nargs="?", help="the market folder")
    parser.add_argument(
        "query", metavar="QUERY", nargs="?", help="DuckDB SQL, or the name of a ready-made query or a table"
    )
    parser.add_argument(
        "--csv", action="store_true", help="print a header and every row as CSV, and nothing else"
    )
    parser.add_argument("--list", action="store_true", help="list the ready-made queries")
    parser.add_argument(
        "--where",
        metavar="COLUMN=VALUE",
        action="append",
        default=[],
        help="keep only the rows with this value; may be repeated",
    )
    parser.add_argument(
        "--describe",
        action="store_true",
        help="give the meaning and unit of a named query's or table's columns",
    )


def sql(options: Namespace) -> None:
    """Query a market's results. Times are shown on the market's clock."""
    import duckdb

    from ftr_assets.store import catalog

    if options.folder is None and not options.list:
        raise InputError.at("ftr sql", "needs MARKET and QUERY, or --list")
    if options.list or options.query is None:
        from ftr_assets.store.tables import queries

        _print(["query", "answers"], [(each.name, each.meaning) for each in queries.TABLES], options.csv)
        return
    table, filters = _named(options.query), _filters(options.where)
    if options.describe:
        if table is None:
            raise InputError.at("--describe", "needs the name of a query or a table, not SQL")
        rows = [(field.name, field.type, field.meaning) for field in table.fields]
        _print(["column", "type", "meaning"], rows, options.csv)
        return
    store = open_store(options.folder)
    try:
        with catalog.connect(store.root, _timezone(options.folder)) as connection:
            result = _select(connection, options.query, table, filters)
            if result is None:
                return
            if options.csv:
                writer = csv.writer(sys.stdout, lineterminator="\n")
                batches = iter(result.project("COLUMNS(*)::VARCHAR").to_arrow_reader(10_000))
                first = list(islice(batches, 1))  # a query that fails at once prints no header
                writer.writerow(result.columns)
                for batch in chain(first, batches):
                    writer.writerows(zip(*(column.to_pylist() for column in batch.columns), strict=True))
                return
            from pipelines.display import show_rows

            rows = result.limit(_MOST_ROWS_SHOWN + 1).fetchall()
            show_rows(result.columns, rows[:_MOST_ROWS_SHOWN])
            if len(rows) > _MOST_ROWS_SHOWN:
                print(f"... only the first {_MOST_ROWS_SHOWN} rows; --csv prints them all")
    except duckdb.Error as error:
        raise InputError.at("the query", str(error)) from error


def _named(query: str) -> "Table | None":
    """The query or table that a single word names. None for SQL."""
    from ftr_assets.inputs.problems import suggestion
    from ftr_assets.store.tables import TABLES

    if not re.fullmatch(r"[\w-]+", query.strip()) or query.strip().lower() in ("describe", "show"):
        return None
    name = query.strip().lower().replace("-", "_")
    if name not in TABLES:
        cause = f"'{query}' is neither a table nor one of `ftr sql --list`{suggestion(name, TABLES)}"
        raise InputError.at("the query", cause)
    return TABLES[name]


def _filters(given: list[str]) -> list[tuple[str, str]]:
    if wrong := [each for each in given if "=" not in each]:
        raise InputError(Problem("--where", None, f"'{each}' is not COLUMN=VALUE") for each in wrong)
    return [(column.strip(), value) for column, _, value in (each.partition("=") for each in given)]


def _select(
    connection: "DuckDBPyConnection", query: str, table: "Table | None", filters: list[tuple[str, str]]
) -> "DuckDBPyRelation | None":
    from duckdb import ColumnExpression, ConstantExpression

    from ftr_assets.store.tables.queries import NEEDS_FILTER

    if table and (needed := NEEDS_FILTER.get(table.name)) and needed not in dict(filters):
        raise InputError.at("the query", f"{table.name} needs --where {needed}=...")
    result = connection.sql(f"FROM {table.name}" if table else query)
    for column, value in filters if result is not None else ():
        if column not in result.columns:
            raise InputError.at("--where", f"'{column}' is not one of {', '.join(result.columns)}")
        # As an expression, so that the value is never read as SQL.
        wanted = ConstantExpression(value).cast(result.types[result.columns.index(column)])
        result = result.filter(ColumnExpression(column) == wanted)
    return result


def _print(names: list[str], rows: Sequence[Sequence[str]], as_csv: bool) -> None:
    from pipelines.display import show_rows

    if as_csv:
        csv.writer(sys.stdout, lineterminator="\n").writerows([names, *rows])
    else:
        show_rows(names, rows)


def _timezone(folder: Path) -> str:
    from ftr_assets.inputs.settings import read_settings

    try:
        return read_settings(folder / "market.toml")[0].build_calendar().timezone
    except InputError:
        return "UTC"  # results stay readable while the settings are broken
