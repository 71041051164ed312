"""What a user's own assets have made. It is kept beside a month, and is no part of its version."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd
import pyarrow as pa

from lossbook._duck import connect, parquet_scan
from lossbook._files import to_json
from lossbook.errors import InputError
from lossbook.store import Store
from lossbook.store.records import Basis, Lineage, Manifest, Record, StoredTable, record_key

_PREFIX = "own."


def save_own(store: Store, month: str, name: str, value: Any, read: Mapping[str, str]) -> Record:
    """Store a table as Parquet, or a plain value as JSON. `read` has the versions of its inputs."""
    basis = Basis(code="", tables=dict(read), settings={}, history={})
    record = Record(stage=_PREFIX + name, case=None, basis=basis)
    if isinstance(value, pd.Series):
        value = value.to_frame(name if value.name is None else value.name)
    if isinstance(value, pd.DataFrame):
        labelled = any(level is not None for level in value.index.names)
        labelled |= not pd.api.types.is_integer_dtype(value.index)
        value = pa.Table.from_pandas(value.reset_index(drop=not labelled), preserve_index=False)
    with store.lock(month), store.scratch(month) as scratch, connect() as db:
        draft = scratch / "draft"
        if isinstance(value, pa.Table | duckdb.DuckDBPyRelation):
            (db.from_arrow(value) if isinstance(value, pa.Table) else value).to_parquet(str(draft))
            written = db.sql(f"FROM {parquet_scan(draft)}")
            rows, columns = len(written), zip(written.columns, map(str, written.types), strict=True)
            record.tables[name] = StoredTable(
                sha256=store.add_object(draft, ".parquet")[:64],
                rows=rows,
                columns=dict(columns),
                description="Made by an asset of your own.",
                made_by="python",
                lineage=Lineage(shared=[f"{table.partition('@')[0]}.*" for table in read]),
            )
        else:
            draft.write_bytes(_as_json(name, value))
            record.report_files[name] = store.add_object(draft, ".json")
        store.save_record(month, record)
    return record


def own_record(store: Store, month: str, name: str) -> Record | None:
    return store.record(month, _PREFIX + name)


def own_files(store: Store, month: str) -> list[Path]:
    return sorted(store.inner.glob(f"work/{month}/{_PREFIX}*.json"))


def own_value(store: Store, record: Record) -> Any:
    [stored] = record.objects
    return json.loads(store.object(stored).read_bytes())


def own_version(record: Record) -> str:
    return record.objects[0][:64]


def current_own(store: Store, manifest: Manifest) -> list[Record]:
    """Those that were made from this version's tables, and from no others."""
    versions = {
        record_key(name, record.case): table.sha256
        for record in manifest.records.values()
        for name, table in record.tables.items()
    }
    files = own_files(store, manifest.month)
    stored = {f.stem.removeprefix(_PREFIX): store.record(manifest.month, f.stem) for f in files}
    # A later release may have taken the name for a table of its own.
    waiting = {name: record for name, record in stored.items() if record and name not in versions}
    current = []
    while ready := [n for n, r in waiting.items() if r.basis.tables.items() <= versions.items()]:
        for name in ready:
            current.append(waiting.pop(name))
            versions[name] = own_version(current[-1])
    return current


def _as_json(name: str, value: Any) -> bytes:
    try:
        return to_json(json.loads(json.dumps(value, default=lambda number: number.tolist())))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{name} returned a value of type {type(value).__name__}, which cannot be stored. "
            "Return a pandas frame, an Arrow table, a DuckDB relation, or what JSON can hold."
        ) from None
