"""Ways to hand things to DuckDB so that no file name, header or value becomes SQL."""

from itertools import count
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

Connection = duckdb.DuckDBPyConnection
_serial = count()


def connect(scratch: Path) -> Connection:
    """An in-memory database that spills to `scratch` and fetches nothing."""
    db = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": str(scratch / "spill"),
            "memory_limit": "1500MB",
        }
    )
    db.execute("SET enable_progress_bar = false")
    return db


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def constant(db: Connection, value: Any) -> str:
    """SQL that stands for a value, even in a view."""
    name = f"tape_{next(_serial)}"
    db.execute(f"SET VARIABLE {name} = ?", [value])
    return f"getvariable('{name}')"


def view(db: Connection, query: str) -> str:
    name = f"tape_{next(_serial)}"
    db.execute(f"CREATE TEMP VIEW {name} AS {query}")
    return name


def table(db: Connection, data: pa.Table) -> str:
    name = f"tape_{next(_serial)}"
    db.register("tape_given", data)
    db.execute(f"CREATE TEMP TABLE {name} AS FROM tape_given")
    db.unregister("tape_given")
    return name
