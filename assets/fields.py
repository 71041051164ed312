"""What each column of each table means: fields.toml, joined to the tape's data dictionary."""

import tomllib
from functools import cache
from pathlib import Path

from lossbook.tape._schema import TABLES

# Stands for the columns whose names come from the tape or the config.
OTHERS = "*"


@cache
def dictionary() -> dict[str, dict[str, str]]:
    """The description of each column, by table."""
    written = tomllib.loads(Path(__file__).with_name("fields.toml").read_text("utf-8"))
    tape = {table: {f.name: f.description for f in fields} for table, fields in TABLES.items()}
    shared = tape["cashflows"] | tape["performance"] | tape["loans"] | written.pop("shared")
    tables = {}
    for table, own in written.items():
        borrowed = {name: shared[name] for name in own.pop("shared", "").split()}
        tables[table] = tape.get(table.removeprefix("typed_"), {}) | borrowed | own
    return tables


def describe(table: str, column: str) -> str | None:
    """The column's meaning in a sentence or two, or None if the dictionary lacks it."""
    columns = dictionary().get(table, {})
    return columns.get(column, columns.get(OTHERS))
