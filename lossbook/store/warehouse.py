"""warehouse.duckdb: a catalogue of views over the published tables."""

from collections import defaultdict

import duckdb

from lossbook._duck import identifier, literal
from lossbook._files import file_digest, move_into_place, value_digest, write_atomically
from lossbook.errors import StoreError
from lossbook.store import Store, file_damage, read_sealed, sealed
from lossbook.store.own import current_own, own_files
from lossbook.store.pieces import in_any_order
from lossbook.store.records import FORMAT, Manifest

_LOCK = "warehouse"
_BUILT = "warehouse.json"


def refresh_warehouse(store: Store) -> None:
    """Rebuild the catalogue and rename it into place, so that a reader keeps the one it opened.

    A table's name shows the latest published month, and `history.<name>` every month, with `as_of`.
    Views hold full paths, so a moved folder needs this too.
    """
    with store.lock(_LOCK), store.scratch(_LOCK) as scratch:
        published = store.published()
        if not published or warehouse_state(store) == "sound":
            return
        shows = _shows(store, published)  # Before reading, in case more is stored meanwhile.
        draft = scratch / "warehouse.duckdb"
        with duckdb.connect(draft, config={"autoinstall_known_extensions": False}) as db:
            db.execute("BEGIN; CREATE SCHEMA history; CREATE SCHEMA lossbook")
            db.execute("CREATE TABLE lossbook.versions (as_of VARCHAR, version INTEGER)")
            db.executemany("INSERT INTO lossbook.versions VALUES (?, ?)", list(published.items()))
            history = defaultdict(list)
            for month, version in published.items():
                latest = _selects(store, store.manifest(month, version))
                for table, select in latest.items():
                    dated = f"SELECT {literal(month)} AS as_of, * FROM ({select})"
                    history[table].append(f"(FROM ({dated}))")  # Its own as_of becomes as_of_1.
            for table, select in latest.items():
                db.execute(f"CREATE VIEW {identifier(table)} AS {select}")
            for table, selects in history.items():
                db.execute(f"CREATE VIEW history.{identifier(table)} AS {_union(selects)}")
            db.execute("COMMIT")
        built = {"format": FORMAT, "file": file_digest(draft), "shows": shows}
        move_into_place(draft, store.warehouse)
        write_atomically(store.inner / _BUILT, sealed(built))


def warehouse_state(store: Store) -> str:
    """`sound`, `missing`, `altered`, or `behind` after a move or an unfinished publication."""
    try:
        built = read_sealed(store.inner / _BUILT)
    except StoreError:
        return "altered" if store.warehouse.exists() else "missing"
    current = built["shows"] == _shows(store, store.published())
    return file_damage(store.warehouse, built["file"]) or ("sound" if current else "behind")


def _shows(store: Store, published: dict[str, int]) -> str:
    own = [file_digest(path) for path in own_files(store, "*")]
    return value_digest([str(store.root), published, *own, *store.kept_as_pieces()])


def _selects(store: Store, manifest: Manifest) -> dict[str, str]:
    parts = defaultdict(list)
    for record in (*manifest.records.values(), *current_own(store, manifest)):
        case = f"{literal(record.case)} AS stress_case, " if record.case else ""
        for name, table in record.tables.items():
            # A lost file is for `lossbook verify` to report; it must not stop other months.
            if all(store.object(file).exists() for file in store.files_of(table.file)):
                parts[name].append(f"SELECT {case}* FROM {in_any_order(store, table.file)}")
    return {name: _union(selects) for name, selects in parts.items()}


def _union(selects: list[str]) -> str:
    return " UNION ALL BY NAME ".join(selects)
