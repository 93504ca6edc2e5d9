"""`market.duckdb`: views over the current Parquet files, and no data of its own.

A reader's connection would block a writer, so the catalog is never opened for writing where it stands.
A new one is built beside it and renamed into place.
"""

import hashlib
import shutil
from functools import cache
from pathlib import Path

import duckdb

from ftr_assets.store.durable import flush
from ftr_assets.store.manifest import Manifest
from ftr_assets.store.records import file_list, history_macros, literal, record_views
from ftr_assets.store.tables import TABLES, queries
from ftr_assets.store.tables.schema import Table

CATALOG = "market.duckdb"
_PACKAGE = Path(__file__).parents[1]
# In a wheel, or in a checkout.
SQL = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"


def is_current(root: Path, manifest: Manifest) -> bool:
    return _stamps(root / CATALOG) == _digests(_definitions(root, manifest))


def refresh(root: Path, manifest: Manifest) -> None:
    """Redefines the views that differ from the manifest's. The caller holds the catalog's lock."""
    definitions, stamps = _definitions(root, manifest), _stamps(root / CATALOG)
    digests = _digests(definitions)
    if stamps == digests:
        return
    draft = root / "catalog.draft"
    for leftover in (draft, draft.with_name(draft.name + ".wal")):
        leftover.unlink(missing_ok=True)
    if stamps.keys() == digests.keys():
        shutil.copyfile(root / CATALOG, draft)
    else:
        stamps = {}
    changed = [definition for name, definition in definitions.items() if stamps.get(name) != digests[name]]
    rows = ", ".join(f"({literal(name)}, {literal(digest)})" for name, digest in digests.items())
    try:
        with duckdb.connect() as connection:
            connection.execute(f"ATTACH {literal(str(draft))} AS draft (TYPE duckdb); USE draft; BEGIN")
            connection.execute("CREATE SCHEMA IF NOT EXISTS internal")
            for definition in changed:
                connection.execute(definition)
            connection.execute(f"CREATE OR REPLACE VIEW internal.stamps AS VALUES {rows}; COMMIT")
            connection.execute("CHECKPOINT draft")  # closing would do it too, but keeps quiet if it fails
    except duckdb.OperationalError as error:  # a full disk, or a table's file is gone
        raise OSError(f"{root / CATALOG} cannot be brought up to date: {error}") from error
    flush(draft)
    draft.replace(root / CATALOG)


def connect(root: Path, timezone: str = "UTC") -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect()
    connection.execute(f"ATTACH {literal(str(root / CATALOG))} AS market (READ_ONLY); USE market")
    connection.execute(f"SET TimeZone = {literal(timezone)}")
    return connection


def _stamps(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    try:
        with duckdb.connect() as connection:
            connection.execute(f"ATTACH {literal(str(path))} AS market (READ_ONLY)")
            return dict(connection.execute("FROM market.internal.stamps").fetchall())
    except duckdb.Error:
        return {}  # it holds nothing that cannot be rebuilt


def _definitions(root: Path, manifest: Manifest) -> dict[str, str]:
    """By view, in an order in which each finds those that it reads."""
    tables = sorted(TABLES.values(), key=lambda table: table.derived)
    views = {
        table.name: _view(table, file_list(root, manifest.files(table.name))) + _comments(table.name)
        for table in tables
    }
    return record_views(manifest) | views | {"history": history_macros(_template("_history"), root, manifest)}


def _view(table: Table, files: str) -> str:
    if table in queries.TABLES:
        return f"CREATE OR REPLACE VIEW {table.name} AS\n{_template(table.name, 'queries')};"
    if table.derived:
        return _template(table.name)
    if not files:
        columns = ", ".join(f'NULL::{field.type} AS "{field.name}"' for field in table.fields)
        return _template("_empty").format(table=table.name, columns=columns)
    columns = ", ".join(f'"{field.name}"' for field in table.fields)
    return _template("_stored").format(table=table.name, columns=columns, files=files)


@cache
def _template(name: str, folder: str = "views") -> str:
    return (SQL / folder / f"{name}.sql").read_text(encoding="utf-8")


@cache
def _comments(name: str) -> str:
    table = TABLES[name]
    columns = [
        f'COMMENT ON COLUMN {name}."{field.name}" IS {literal(field.meaning)};' for field in table.fields
    ]
    return "\n".join([f"COMMENT ON VIEW {name} IS {literal(table.meaning)};", *columns])


def _digests(definitions: dict[str, str]) -> dict[str, str]:
    return {name: hashlib.sha256(text.encode()).hexdigest()[:16] for name, text in definitions.items()}
