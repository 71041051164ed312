"""Long tables that share their rows with an earlier version's.

A stage always writes a whole file, and that file's hash is the table's name for good. When the
month is published, a history table that mostly repeats the last version's is kept as pieces
instead: the files that the last version has, one more of new and restated rows, and a list of the
rows that no longer stand. No published file is ever changed or removed.
"""

import shutil
from contextlib import suppress
from pathlib import Path

import duckdb

from lossbook._duck import COPY_OPTIONS, connect, identifier, parquet_scan
from lossbook._files import file_digest, move_into_place
from lossbook.store import Store
from lossbook.store.graph import HISTORY_TABLES
from lossbook.store.records import Pieces, Record, StoredTable

FEWEST_ROWS = 20_000
_MOST_CHANGED = 0.5
_PLACE = ("file_index", "file_row_number")  # DuckDB gives every row these.
_LOCK = "pieces"


def in_order(store: Store, name: str) -> str:
    """SQL for a stored table after FROM, with its rows in the order of the whole file."""
    if whole := _whole(store, name):
        return parquet_scan(whole)
    if pieces := store.pieces(name):
        return f"(SELECT * FROM {in_any_order(store, name)} ORDER BY {_listed(pieces.order)})"
    return parquet_scan(store.object(name))


def in_any_order(store: Store, name: str) -> str:
    """The same from the files that last, with no sort."""
    if pieces := store.pieces(name):
        return f"(SELECT * FROM {_standing(store, pieces)})"
    return parquet_scan(store.object(name))


def put_together(store: Store, name: str, month: str, memory_gb: float) -> None:
    """Keep a whole copy until the month is published again, so that each query need not sort."""
    if _whole(store, name) or not store.pieces(name):
        return
    with store.scratch(month) as scratch, connect(scratch / "spill", memory_gb) as db:
        draft = _written(db, f"FROM {in_order(store, name)}", scratch)
        move_into_place(draft, _copies(store, name) / file_digest(draft))


def share_history(
    store: Store, month: str, records: dict[str, Record], memory_gb: float
) -> dict[str, Pieces]:
    """Find pieces for the month's history tables where that saves space, and return them."""
    published = store.published()
    own = [store.manifest(month, version) for version in store.versions(month)]
    kept_whole = {name for m in own for record in m.records.values() for name in record.objects}
    nearest = max((m for m in published if m <= month), default=min(published, default=None))
    before = _history_tables(store.manifest(nearest, published[nearest]).records) if nearest else {}
    found = {}
    with store.lock(_LOCK):
        kept_whole.update(*map(store.files_of, store.kept_as_pieces()))
        for table, new in _history_tables(records).items():
            name, old, order = new.file, before.get(table), HISTORY_TABLES[table] or [*new.columns]
            broken = store.pieces(name) is None or store.pieces_damage(name)
            if broken and store.object(name).exists():
                store.forget_pieces(name)  # If it had any, the run has made it whole again.
            if (
                old
                and store.pieces(name) is None
                and name not in {*kept_whole, old.file}
                and (pieces := _pieces(store, month, old, new, order, memory_gb))
            ):
                store.save_pieces(name, pieces)
            if pieces := store.pieces(name):
                found[name] = pieces
    return found


def drop_whole_files(store: Store, shared: dict[str, Pieces]) -> None:
    """The last step of a publication, once nothing points at them."""
    for name in shared:
        shutil.rmtree(_copies(store, name), ignore_errors=True)
        with suppress(OSError):  # Windows refuses while someone reads it.
            store.object(name).unlink()


def _history_tables(records: dict[str, Record]) -> dict[str, StoredTable]:
    return {n: t for r in records.values() for n, t in r.tables.items() if n in HISTORY_TABLES}


def _pieces(
    store: Store, month: str, old: StoredTable, new: StoredTable, order: list[str], memory_gb: float
) -> Pieces | None:
    if (
        new.rows < FEWEST_ROWS
        or list(old.columns.items()) != list(new.columns.items())
        or any(column.lower() in _PLACE for column in new.columns)
        or store.pieces_damage(old.file)
        or store.damage(old.file)
    ):
        return None
    base = store.pieces(old.file) or Pieces(files=[old.file], order=order)
    whole, row = parquet_scan(store.object(new.file)), f"hash({_listed(new.columns)})"
    with store.scratch(month) as scratch, connect(scratch / "spill", memory_gb) as db:
        if not _strictly_ordered(db, whole, order):
            return None
        db.execute(f"""
            CREATE TEMP TABLE changes AS SELECT piece, place, new_place
            FROM (
                SELECT file_index AS piece, file_row_number AS place, {row} AS content
                FROM {_standing(store, base)}
            )
            FULL JOIN (SELECT file_row_number AS new_place, {row} AS content FROM {whole})
                USING (content)
            WHERE place IS NULL OR new_place IS NULL
        """)
        [(gone, added)] = db.sql("SELECT count(place), count(new_place) FROM changes").fetchall()
        dropped = "SELECT piece, place FROM changes WHERE place IS NOT NULL"
        if base.dropped:
            dropped += f" UNION ALL FROM {parquet_scan(store.object(base.dropped))}"
        if old.rows - gone + added != new.rows or (
            max(added, len(db.sql(dropped))) > _MOST_CHANGED * new.rows
        ):
            return None

        def stored(query: str) -> str:
            return store.add_object(_written(db, query, scratch), ".parquet")

        fresh = f"""SELECT * FROM {whole} WHERE file_row_number IN (SELECT new_place FROM changes)
            ORDER BY file_row_number"""
        return Pieces(
            files=[*base.files, stored(fresh)] if added else base.files,
            dropped=stored(f"FROM ({dropped}) ORDER BY ALL") if gone else base.dropped,
            order=order,
        )


def _strictly_ordered(db: duckdb.DuckDBPyConnection, scan: str, order: list[str]) -> bool:
    """Only then does a sort give the rows back as they were."""
    terms = ", ".join(f"{identifier(column)}, 'ASC NULLS LAST'" for column in order)
    return not db.sql(f"""
        SELECT 1 FROM (SELECT create_sort_key({terms}) AS place FROM {scan})
        QUALIFY place <= lag(place) OVER () LIMIT 1
    """).fetchall()


def _standing(store: Store, pieces: Pieces) -> str:
    """What follows FROM, for the rows that have not been dropped."""
    rows = parquet_scan(*map(store.object, pieces.files))
    if pieces.dropped is None:
        return rows
    dropped = parquet_scan(store.object(pieces.dropped))
    return f"""{rows} AS kept ANTI JOIN {dropped} AS dropped
        ON dropped.piece = kept.file_index AND dropped.place = kept.file_row_number"""


def _whole(store: Store, name: str) -> Path | None:
    if (path := store.object(name)).exists():
        return path
    # A copy is named by its own hash, as another DuckDB may write the same rows in other bytes.
    copies = (copy for copy in _copies(store, name).glob("*") if file_digest(copy) == copy.name)
    return next(copies, _whole(store.parent, name) if store.parent else None)


def _copies(store: Store, name: str) -> Path:
    return store.inner / "cache" / "whole" / name[:64]


def _written(db: duckdb.DuckDBPyConnection, query: str, scratch: Path) -> Path:
    draft = scratch / "draft.parquet"
    db.execute(f"COPY ({query}) TO ? {COPY_OPTIONS}", [str(draft)])
    return draft


def _listed(columns: list[str] | dict[str, str]) -> str:
    return ", ".join(map(identifier, columns))
