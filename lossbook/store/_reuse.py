"""Lends hindsight the results that were published in its month."""

from lossbook._duck import identifier
from lossbook._files import value_digest, write_atomically
from lossbook.store import Store
from lossbook.store.graph import DATED_BY, HISTORY_TABLES
from lossbook.store.pieces import in_any_order
from lossbook.store.records import record_key
from lossbook.store.results import Results
from lossbook.store.run import Run
from lossbook.store.stage import Stage


def reuse_published(store: Store, then: Run, stages: list[Stage], known: Results) -> None:
    """Copy these stages' published records to `then`, if its tape is still what is `known` of it.

    They stand only as far as any record does, so changed code or settings are computed again.
    """
    if not (versions := store.versions(then.key)):
        return
    today = {table: known.stored(table).sha256 for table in DATED_BY}
    compared = then.store.inner / "compared" / value_digest([versions[-1], today])
    if compared.exists():
        return
    manifest = store.manifest(then.key, versions[-1])
    published = Results(store, then.month, then.config, manifest.records.values())
    if all(_same_rows(table, published, known) for table in DATED_BY):
        for stage in stages:
            if record := manifest.records.get(record_key(stage.name, then.partitions(stage)[0])):
                read = {t: today.get(t, version) for t, version in record.basis.tables.items()}
                basis = record.basis.model_copy(update={"tables": read})
                then.store.save_record(then.key, record.model_copy(update={"basis": basis}))
    write_atomically(compared, b"")


def _same_rows(table: str, published: Results, known: Results) -> bool:
    columns = known.columns(table)
    if not published.has(table) or [*published.columns(table).items()] != [*columns.items()]:
        return False
    file = published.stored(table).file
    if published.store.damage(file):
        return False
    # A history table is in the order of its key, so its rows alone say what it is.
    place = [] if table in HISTORY_TABLES else ["row_number() OVER ()"]
    row = f"hash({', '.join([*place, *map(identifier, columns)])})"
    was, stands = (
        known.connection.sql(f"SELECT count(*), sum(h) FROM (SELECT {row} AS h FROM {rows})")
        for rows in (in_any_order(published.store, file), known.scan(table))
    )
    return was.fetchall() == stands.fetchall()
