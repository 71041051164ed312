"""Walks from a figure back through tables and columns to the tape."""

import difflib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from lossbook.errors import InputError
from lossbook.store.records import Record, StoredTable, leaves


@dataclass(frozen=True)
class Link:
    """A table on the way, with the columns of it that matter and what each is made from."""

    table: str
    stored: StoredTable
    record: Record
    columns: dict[str, list[str]]
    shared: list[str]


def tables_of(records: Mapping[str, Record], case: str) -> dict[str, tuple[StoredTable, Record]]:
    """In the order in which they were made."""
    return {
        name: (table, record)
        for record in records.values()
        if record.case in (None, case)
        for name, table in record.tables.items()
    }


def locate(figure: str, records: Mapping[str, Record], case: str) -> tuple[dict, list[str]]:
    """The values that a key of summary.json names, and the columns they come from.

    For `table` or `table.column` there are no values.
    """
    tables = tables_of(records, case)
    key = figure.replace("[", ".").replace("]", "").replace('"', "").replace("'", "")
    values, sources, known = {}, dict[str, None](), []
    for record in records.values():
        for part in record.figures if record.case in (None, case) else ():
            for name, value in leaves(part.value, part.key):
                known.append(name)
                if name in (key, figure) or name.startswith(f"{key}."):
                    values[name] = value
                    column = name.rsplit(".", 1)[-1]
                    has_column = part.source in tables and column in tables[part.source][0].columns
                    sources[f"{part.source}.{column}" if has_column else part.source] = None
    if values:
        return values, list(sources)
    table, _, column = figure.partition(".")
    if table in tables and (not column or column in tables[table][0].columns):
        return {}, [figure]
    for record in records.values():
        if table in record.omitted:
            raise InputError(f"{table} was not made. {record.omitted[table]}")
    known += [f"{name}.{column}" for name, (t, _) in tables.items() for column in t.columns]
    close = difflib.get_close_matches(figure, [*known, *tables], n=3)
    raise InputError(
        f"{figure} is neither a key of summary.json, such as total.expected_loss, nor a column, "
        f"such as curves.cum_pd.{' Did you mean ' + ' or '.join(close) + '?' if close else ''}"
    )


def walk_back(sources: list[str], records: Mapping[str, Record], case: str) -> list[Link]:
    """The tables that the `sources` depend on, latest first."""
    tables = tables_of(records, case)
    needed: dict[str, set[str]] = defaultdict(set)
    waiting = list(sources)
    while waiting:
        name, _, column = waiting.pop().partition(".")
        if name in tables:
            stored = tables[name][0]
            new = ({column} if column in stored.columns else set(stored.columns)) - needed[name]
            needed[name] |= new
            waiting += [source for each in new for source in stored.lineage.columns.get(each, ())]
            waiting += stored.lineage.shared if new else ()
    return [
        Link(
            name,
            stored,
            record,
            {c: stored.lineage.columns.get(c, []) for c in stored.columns if c in needed[name]},
            stored.lineage.shared,
        )
        for name, (stored, record) in reversed(tables.items())
        if needed[name]
    ]


def grouped(sources: list[str]) -> str:
    """`loans (apr, balloon); curves` for `loans.apr`, `loans.balloon` and `curves.*`."""
    columns = defaultdict(list)
    for source in sources:
        table, _, column = source.partition(".")
        columns[table].append(column)
    return "; ".join(t if "*" in c else f"{t} ({', '.join(c)})" for t, c in columns.items())
