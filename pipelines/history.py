"""Dagster's SQLite storage, with its connections kept open.

Dagster's own classes make a new engine for every statement, and so connect, compile the SQL and sync
the disk each time. For a market year that takes longer than the market's work. The files are the same.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import sqlalchemy
from dagster._core.storage.event_log import ConsolidatedSqliteEventLogStorage
from dagster._core.storage.event_log.polling_event_watcher import SqlPollingEventWatcher
from dagster._core.storage.runs import SqliteRunStorage

_BUSY_SECONDS = 60


class _Pooled:
    _conn_string: str

    @cached_property
    def _engine(self) -> sqlalchemy.Engine:
        engine = sqlalchemy.create_engine(
            self._conn_string, max_overflow=-1, connect_args={"timeout": _BUSY_SECONDS}
        )
        # A power cut may then lose the last events, but cannot damage the file. No result is kept here.
        sqlalchemy.event.listen(engine, "connect", lambda raw, _: raw.execute("PRAGMA synchronous = NORMAL"))
        return engine

    @cached_property
    def _tables(self) -> list[str]:
        return sqlalchemy.inspect(self._engine).get_table_names()

    @contextmanager
    def _connect(self) -> Iterator[sqlalchemy.Connection]:
        with self._engine.begin() as connection:
            yield connection


class Runs(_Pooled, SqliteRunStorage):
    connect = _Pooled._connect

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> "Runs":
        return cls.from_local(inst_data=inst_data, **config_value)

    def dispose(self) -> None:
        self._engine.dispose()


class Events(_Pooled, ConsolidatedSqliteEventLogStorage):
    def has_table(self, table_name: str) -> bool:
        return table_name in self._tables

    def _has_asset_key_col_on_connection(self, conn: sqlalchemy.Connection, column_name: str) -> bool:
        return column_name in self._asset_columns

    @cached_property
    def _asset_columns(self) -> list[str]:
        return [column["name"] for column in sqlalchemy.inspect(self._engine).get_columns("asset_keys")]

    # Dagster follows a live run by watching the database file, but new events stay in its write-ahead log.
    @cached_property
    def _watcher(self) -> SqlPollingEventWatcher:
        return SqlPollingEventWatcher(self)

    def watch(self, run_id: str, cursor: str | None, callback: Any) -> None:
        self._watcher.watch_run(run_id, cursor, callback)

    def end_watch(self, run_id: str, handler: Any) -> None:
        self._watcher.unwatch_run(run_id, handler)

    def dispose(self) -> None:
        self._watcher.close()
        self._engine.dispose()
