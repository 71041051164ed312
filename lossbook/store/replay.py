"""Runs a published month again in a temporary store, from its stored tables alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from lossbook.config import on_scheduler
from lossbook.store import Store
from lossbook.store.graph import TAPE_TABLES, Graph
from lossbook.store.history import History
from lossbook.store.records import Manifest, StoredTable
from lossbook.store.results import Results
from lossbook.store.run import Run

_LOCK = "replay"


@contextmanager
def replay(
    graph: Graph,
    store: Store,
    manifest: Manifest,
    settings_of: Manifest | None = None,
) -> Iterator[Run]:
    """A run that starts at the tables that passed the gate, with the settings of either version."""
    settings = settings_of or manifest
    reading = {stage.name for stage in graph.needed_for(TAPE_TABLES)}
    earlier = {m: v for r in manifest.records.values() for m, v in r.basis.history.items()}
    with store.lock(_LOCK), store.scratch(_LOCK) as scratch:
        yield Run(
            graph,
            Store(scratch, create=True, parent=store),
            Results.published(store, manifest).month,
            on_scheduler(Results.published(store, settings).config, None),
            given={key: r for key, r in manifest.records.items() if r.stage in reading},
            files=dict(settings.input_files),
            earlier=History(store, earlier),
        )


def recompute(graph: Graph, store: Store, manifest: Manifest) -> tuple[int, list[str]]:
    """How many tables were made again, and each way in which they are not as published."""
    published = Results.published(store, manifest)
    tables, differences = 0, []
    with replay(graph, store, manifest) as run:
        wanted = [t for stage in graph.stages if not stage.publishes for t in stage.tables]
        again = run.make(wanted)
        for key, record in manifest.records.items():
            for name, table in record.tables.items() if key not in run.given else ():
                if name in wanted:
                    tables += 1
                    if not _same(published, again, name, record.case, table):
                        differences.append(f"The table {name} of {key} differs.")
        old, new = published.summary, again.summary
        differences += [
            f"summary.json differs at {key}." for key in old if old[key] != new.get(key)
        ]
        again.close()
    return tables, differences


def _same(one: Results, other: Results, name: str, case: str | None, table: StoredTable) -> bool:
    """By value, as another DuckDB release may write the same rows in other bytes."""
    if not other.has(name, case):
        return False
    made = other.stored(name, case)
    if made.sha256 == table.sha256:
        return True
    if (made.rows, made.columns) != (table.rows, table.columns):
        return False
    query = f"(FROM {one.scan(name, case)} EXCEPT ALL FROM {other.scan(name, case)}) LIMIT 1"
    return not other.connection.execute(query).fetchall()
