"""Makes Dagster's SQLite files quick to write to, through SQLAlchemy's public hooks.

Dagster builds a new engine for each query. So SQLite would open the file and read its schema, and
SQLAlchemy would compile the statement, thousands of times a run.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Dialect, Engine, event


class _Reused(sqlite3.Connection):
    """To close it is to put it back among the `idle`."""

    idle: list["_Reused"]

    def close(self) -> None:
        self.rollback()
        self.idle.append(self)


class _Statements(dict):
    """Compiled statements, which hold for every engine of one dialect."""

    def get(self, key: tuple, default: Any = None) -> Any:
        return super().get(self._shared(key), default)

    def __setitem__(self, key: tuple, value: Any) -> None:
        super().__setitem__(self._shared(key), value)

    @staticmethod
    def _shared(key: tuple) -> tuple:
        return tuple(type(part) if isinstance(part, Dialect) else part for part in key)


@contextmanager
def reusing_connections(folder: Path) -> Iterator[None]:
    """Within the block, for the SQLite files under this folder and no other database."""
    idle: dict[str, list[_Reused]] = defaultdict(list)
    statements = _Statements()

    def ours(dialect: Dialect, file: str | None) -> bool:
        return dialect.name == "sqlite" and Path(file or "").is_relative_to(folder)

    def connect(dialect: Dialect, _: Any, names: list, options: Any) -> _Reused | None:
        if not ours(dialect, file := next(iter(names), "")):
            return None
        with suppress(IndexError):
            return idle[file].pop()
        db = _Reused(file, **options | {"check_same_thread": False})
        db.idle = idle[file]
        # Dagster's files have write-ahead logs, so a power cut can lose only the last events.
        db.execute("PRAGMA synchronous = NORMAL")
        return db

    def share(connection: Connection) -> None:
        if ours(connection.dialect, connection.engine.url.database):
            connection.execution_options(compiled_cache=statements)

    hooks: dict[str, Any] = {"do_connect": connect, "engine_connect": share}
    for name, hook in hooks.items():
        event.listen(Engine, name, hook)
    try:
        yield
    finally:
        for name, hook in hooks.items():
            event.remove(Engine, name, hook)
        for db in (db for each in idle.values() for db in each):
            sqlite3.Connection.close(db)
