"""Runs a published month again in a temporary store, from its stored tables alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from lossbook._duck import identifier
from lossbook.config import on_scheduler
from lossbook.errors import Skipped
from lossbook.store import Store
from lossbook.store.graph import TAPE_TABLES, Graph
from lossbook.store.history import History
from lossbook.store.records import Manifest, leaves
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
