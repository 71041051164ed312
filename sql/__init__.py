"""The pipeline's SQL: one SELECT a file, named after the table it makes, and shared macros."""

import json
import re
from functools import cache
from pathlib import Path

import duckdb

_FOLDER = Path(__file__).parent


@cache
def query_path(name: str) -> Path:
    found = list(_FOLDER.rglob(f"{name}.sql"))
    if len(found) != 1:
        raise LookupError(f"{len(found)} files are called {name}.sql")
    return found[0]


def query_text(name: str) -> str:
    return query_path(name).read_text("utf-8").rstrip().removesuffix(";")


def query_label(name: str) -> str:
    """The file's path in the repository."""
    return f"sql/{query_path(name).relative_to(_FOLDER).as_posix()}"


@cache
def macros() -> str:
    """The statements that define the functions in `macros/`, which any query may call."""
    return "\n".join(path.read_text("utf-8") for path in sorted(_FOLDER.glob("macros/*.sql")))


@cache
def _parser() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1})


@cache
def tables_named(text: str) -> list[str]:
    """The tables that a query reads, without its own WITH names. DuckDB's parser finds them."""
    with _parser().cursor() as db:
        tree = db.execute("SELECT json_serialize_sql(?)", [text]).fetchall()[0][0]
    if json.loads(tree)["error"]:  # PIVOT and the like have no tree: go by the words.
        return sorted(set(re.findall(r"(?i)\b(?:from|join|pivot|unpivot)\s+(\w+)", text)))
    own = {name.lower() for name in re.findall(r"(?i)(\w+)\s+AS\s+(?:MATERIALIZED\s*)?\(", text)}
    return sorted({name for name in re.findall(r'"table_name":"(\w+)"', tree) if name not in own})
