"""Rows from a database. They can change at any time, so each reading keeps a snapshot."""

import datetime as dt
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from lossbook._duck import connect, identifier, parquet_scan
from lossbook.errors import ConfigError, InputError
from lossbook.sql import tables_named
from lossbook.tape import _limits
from lossbook.tape._grid import Layout, Row, store_rows
from lossbook.tape._settings import DatabaseSettings
from lossbook.tape._sql import Connection

_BATCH = 20_000


class Relation(NamedTuple):
    quoted: str
    reads: list[str] | None  # for a view, the tables that it names


@contextmanager
def duckdb_file(path: Path, name: str) -> Iterator[Connection]:
    if path.with_name(path.name + ".wal").exists():
        raise InputError(f"{name} has unsaved changes. Close the program that writes to it.")
    config: dict[str, Any] = {"autoinstall_known_extensions": False}
    try:
        with duckdb.connect(path, read_only=True, config=config) as db:
            db.execute("SET file_search_path = ?", [str(path.parent.absolute())])
            yield db
    except duckdb.Error as error:
        raise InputError(f"{name} cannot be read: {str(error).splitlines()[0]}") from None


def relations(db: Connection) -> dict[str, Relation]:
    found = db.execute(
        "SELECT schema_name, table_name, NULL FROM duckdb_tables() UNION ALL"
        " SELECT schema_name, view_name, sql FROM duckdb_views() WHERE NOT internal ORDER BY ALL"
    )
    return {
        name if schema == "main" else f"{schema}.{name}": Relation(
            f"{identifier(schema)}.{identifier(name)}",
            sql and tables_named(sql.partition(" AS ")[2]),
        )
        for schema, name, sql in found.fetchall()
    }


def copy_relation(path: Path, name: str, part: str, target: Path, most: int = 0) -> None:
    with duckdb_file(path, name) as db:
        relation = relations(db)[part]
        rows = f"FROM {relation.quoted}"
        if relation.reads is not None:
            _within(
                db.execute(f"SELECT count(*) FROM ({rows} LIMIT {most + 1})").fetchall()[0][0],
                most,
                name,
            )
            rows += " ORDER BY ALL"  # a view promises no order
        db.execute(f"COPY ({rows}) TO ? (FORMAT parquet)", [str(target)])


def _within(rows: int, most: int, name: str) -> None:
    if rows > most:
        raise InputError(
            f"{name} gives over {most:,} rows. Check its joins, or raise max_rows under"
            " [tape.database]."
        )


def run_queries(
    settings: DatabaseSettings, queries: Mapping[str, str], folder: Path
) -> dict[str, Layout]:
    """Stores each table's rows as `<table>.parquet`. On Postgres all see one moment."""
    import sqlalchemy as sa

    url, layouts, doing = _address(settings), {}, "The database cannot be reached"
    postgres = url.get_backend_name() == "postgresql"
    try:
        waiting = {"connect_timeout": 15} if postgres else {}
        engine = sa.create_engine(url, poolclass=sa.NullPool, connect_args=waiting)
        with engine.connect() as db:  # never committed
            if postgres:
                db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
                db.execute(
                    sa.text(f"SET LOCAL statement_timeout = {1000 * settings.timeout_seconds}")
                )
            for table, query in queries.items():
                doing = f"The query under [tape.{table}] failed"
                layouts[table] = _fetch(db, query, settings.max_rows, table, folder)
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        problem: Exception = ConfigError(
            f"No driver is installed for {url.drivername} ({error}). For Postgres, install"
            " lossbook's `database` extra; for another database, its SQLAlchemy driver."
        )
    except sa.exc.SQLAlchemyError as error:
        reason = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        for secret in filter(None, (url.password, *map(str, url.query.values()))):
            reason = reason.replace(secret, "***")
        problem = InputError(f"{doing}: {reason}")
    else:
        return layouts
    raise problem  # outside the handler, so that the driver's own error is not chained to it


def _address(settings: DatabaseSettings) -> Any:
    import sqlalchemy as sa

    text = settings.url or os.environ.get(settings.url_env)
    if not text:
        raise ConfigError(
            f"A table has a query, so set url under [tape.database], or the variable"
            f" {settings.url_env}."
        )
    url = None
    with suppress(sa.exc.ArgumentError, ValueError):
        url = sa.make_url(text)
    # An unescaped @ would put part of the password in the host's name, and so in an error.
    if url is None or "@" in (url.host or "") + (url.database or ""):
        raise ConfigError(
            "The database's address is not like postgresql://user@host/database. Give the"
            f" password in the variable {settings.password_env}."
        )
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg2")
    password = os.environ.get(settings.password_env)
    return url.set(password=password) if password and url.username else url


def _fetch(db: Any, query: str, most: int, table: str, folder: Path) -> Layout:
    import sqlalchemy as sa

    name = f"The query under [tape.{table}]"
    text = sa.text(query.strip().rstrip(";").replace(":", r"\:") + "\n")
    some = sa.select(sa.literal_column("1", sa.Integer).label("one")).select_from(
        text.columns().subquery()
    )
    counting = sa.select(sa.func.count()).select_from(some.limit(most + 1).subquery())
    if db.dialect.name != "mssql":  # which takes no WITH or ORDER BY in a subquery
        _within(db.execute(counting).scalar(), most, name)
    result = db.execute(text, execution_options={"stream_results": True})
    names = list(result.keys())
    if len(names) > _limits.COLUMNS:
        raise InputError(f"{name} is over the limit of {_limits.COLUMNS:,} columns.")

    def rows() -> Iterator[Row]:
        count = size = 0
        for batch in result.partitions(_BATCH):
            cells = [[_text(value) for value in row] for row in batch]
            count, size = count + len(cells), size + sum(len(cell) for row in cells for cell in row)
            _within(count, most, name)
            if size > _limits.SOURCE_BYTES:
                raise InputError(f"{name} is over the limit of {_limits.SOURCE_BYTES:,} bytes.")
            yield from ((0, row) for row in cells)

    store_rows(rows(), len(names), folder / "unsorted")
    # A query promises no order, and the same rows must give the same snapshot.
    with connect(folder / "spill") as duck:
        duck.execute(
            f"COPY (SELECT * EXCLUDE (line, problem) FROM {parquet_scan(folder / 'unsorted')}"
            " ORDER BY ALL) TO ? (FORMAT parquet)",
            [str(folder / f"{table}.parquet")],
        )
    return Layout(names, ["VARCHAR"] * len(names), first_line=1)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, dt.datetime) and value.tzinfo:  # the session's zone says nothing
        return value.astimezone(dt.UTC).isoformat()
    if isinstance(value, Decimal):
        return f"{value:f}"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
