"""Runs a published month again in a temporary store, from its stored tables alone."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager

from lossbook._duck import identifier
from lossbook.config import on_scheduler
from lossbook.core.months import add_months
from lossbook.errors import Skipped
from lossbook.store import Store
from lossbook.store.graph import DATED_BY, TAPE_TABLES, Graph
from lossbook.store.history import History
from lossbook.store.records import Manifest, Record, leaves
from lossbook.store.results import Results
from lossbook.store.run import Run
from lossbook.tape._schema import TABLES

_LOCK = "replay"
_TYPES = {"flag": "BOOLEAN", "date": "DATE", "integer": "INTEGER", "money": "DECIMAL(18, 2)"}
_TYPES |= {"rate": "DOUBLE", "number": "DOUBLE"}


@contextmanager
def replay(graph: Graph, store: Store, manifest: Manifest) -> Iterator[Run]:
    """A run that starts at the tables that passed the gate."""
    published = Results.published(store, manifest)
    with store.lock(_LOCK), store.scratch(_LOCK) as scratch:
        own = Store(scratch, create=True, parent=store)
        yield Run(
            graph,
            own,
            published.month,
            on_scheduler(published.config, None),
            given=stored_tape(graph, own, published, published.month),
            files=dict(manifest.input_files),
            earlier=History(store, manifest.history),
        )


def stored_tape(graph: Graph, store: Store, results: Results, month: dt.date) -> dict[str, Record]:
    """The records of reading the tape, as of this month, for a run in `store` to take as given.

    A column that is newer than the stored tables is blank, as it is when a tape lacks it.
    """
    reading = {stage.name for stage in graph.needed_for(TAPE_TABLES)}
    given = {key: record for key, record in results.records.items() if record.stage in reading}
    for table in TAPE_TABLES:
        blanks = [
            f"NULL::{_TYPES.get(field.kind, 'VARCHAR')} AS {field.name}"
            for field in TABLES[table]
            if field.name not in results.columns(table)
        ]
        if blanks or results.month > month:
            results.require_sound(table)
            query = f"""SELECT {", ".join(["*", *blanks])} FROM {results.scan(table)}
                WHERE {identifier(DATED_BY[table])} < DATE '{add_months(month, 1)}'"""
            put_in_place(given, table, store, results, query)
    results.close()
    return given


def put_in_place(
    given: dict[str, Record], table: str, store: Store, source: Results, query: str
) -> int:
    """Stores the query's rows as this table of `given`, and counts them."""
    draft, db = store.root / "draft.parquet", source.connection
    [(rows,)] = db.execute(f"COPY ({query}) TO ?", [str(draft)]).fetchall()
    columns = {name: kind for name, kind, *_ in db.execute(f"DESCRIBE {query}").fetchall()}
    facts = {"sha256": store.add_object(draft, ".parquet")[:64], "rows": rows, "columns": columns}
    [record] = (record for record in given.values() if table in record.tables)
    tables = record.tables | {table: record.tables[table].model_copy(update=facts)}
    given[record.key] = record.model_copy(update={"tables": tables})
    return int(rows)


def recompute(graph: Graph, store: Store, manifest: Manifest) -> tuple[int, list[str]]:
    """How many tables were made again, and each way in which they are not as published.

    A table, column or figure that has been added since the month was published is no difference.
    """
    published = Results.published(store, manifest)
    with replay(graph, store, manifest) as run:
        stored = [
            (name, record)
            for key, record in manifest.records.items()
            for name in record.tables
            if key not in run.given and graph.knows(name) and not graph.maker(name).publishes
        ]
        skipped = (t for r in manifest.records.values() for t in r.omitted if graph.knows(t))
        try:
            again = run.make([*(name for name, _ in stored), *skipped])
        except Skipped as lack:
            return 0, [str(lack)]
        differences = [
            f"The table {name} of {record.key} differs."
            for name, record in stored
            if not _same(published, again, name, record.case)
        ]
        new = again.summary
        again.close()
    return len(stored), differences + [
        f"summary.json differs at {key}."
        for key, value in published.summary.items()
        if not dict(leaves(value)).items() <= dict(leaves(new.get(key))).items()
    ]


def _same(old: Results, new: Results, name: str, case: str | None) -> bool:
    """By value, as another DuckDB release may write the same rows in other bytes."""
    if not new.has(name, case):
        return False
    then, now = old.stored(name, case), new.stored(name, case)
    if now.sha256 == then.sha256:
        return True
    if now.rows != then.rows or not then.columns.items() <= now.columns.items():
        return False
    select = f"SELECT {', '.join(map(identifier, then.columns))} FROM"
    query = f"{select} {old.scan(name, case)} EXCEPT ALL {select} {new.scan(name, case)} LIMIT 1"
    return not new.connection.execute(query).fetchall()
