"""Ways to hand things to DuckDB so that no file name, header or value becomes SQL."""

from itertools import count
from typing import Any

import duckdb
import pyarrow as pa

Connection = duckdb.DuckDBPyConnection
_serial = count()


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
