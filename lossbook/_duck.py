"""DuckDB connections, and quoting for the few places where a name must be spelt in SQL."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb

from lossbook.sql import macros

_PARQUET = """(FORMAT parquet, PARQUET_VERSION v2, COMPRESSION zstd, COMPRESSION_LEVEL {},
    DICTIONARY_SIZE_LIMIT 12000, WRITE_BLOOM_FILTER false)"""
# SQL writes the history, which is long and shared. A model's tables are kept anew each month.
COPY_OPTIONS, TIGHT_COPY_OPTIONS = _PARQUET.format(1), _PARQUET.format(6)
# By memory limit.
_idle: dict[str | None, list[duckdb.DuckDBPyConnection]] = defaultdict(list)


@contextmanager
def connect(
    spill: Path | None = None, memory_gb: float = 1.5
) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection with an in-memory database to itself, which never downloads an extension.

    Starting a database takes longer than most queries, so it is used again: create only TEMP
    objects, which end with the connection.
    """
    limit = f"{memory_gb}GB" if spill else None
    database = _database(str(spill or ""), limit)
    with database.cursor() as connection:
        yield connection
    _idle[limit].append(database)


def close_idle() -> None:
    """A database keeps the memory of its largest query."""
    _idle.clear()


def _database(spill: str, limit: str | None) -> duckdb.DuckDBPyConnection:
    # One that has spilled cannot change its folder, and is dropped.
    with suppress(IndexError, duckdb.Error):
        database = _idle[limit].pop()
        database.execute(f"SET temp_directory = {literal(spill)}")
        return database
    return duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "enable_external_file_cache": False,
            "python_enable_replacements": False,
            "temp_directory": spill,
            **({"memory_limit": limit} if limit else {}),
        }
    ).execute(macros())


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def parquet_scan(*paths: Path) -> str:
    """SQL that reads exactly these files, whatever their folders are called."""
    # DuckDB takes * ? [ in a path as a pattern, and a folder named month=… as a column.
    exact = ", ".join(literal(re.sub(r"[*?[]", r"[\g<0>]", str(path))) for path in paths)
    files = f"[{exact}]" if len(paths) > 1 else exact
    return f"read_parquet({files}, hive_partitioning = false)"
