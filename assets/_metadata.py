"""What the Dagster UI shows about a stored table."""

from pathlib import Path
from typing import Any

import dagster as dg
import pyarrow.parquet as pq

from lossbook.assets.fields import describe
from lossbook.sql import query_text
from lossbook.store import Store
from lossbook.store.records import Record, StoredTable

_PREVIEW_ROWS = 5
_MOST_SOURCES = 12


def table_metadata(store: Store, record: Record, name: str) -> dict[str, Any]:
    """Text from a tape goes in as text or table cells, never as Markdown."""
    if name not in record.tables:
        return {"dagster/row_count": 0, "skipped": dg.MetadataValue.text(record.omitted[name])}
    table = record.tables[name]
    path = store.object(store.files_of(table.file)[0])
    columns = [
        dg.TableColumn(column, kind, describe(name, column))
        for column, kind in table.columns.items()
    ]
    metadata: dict[str, Any] = {
        **record.metrics.get(name, {}),
        "dagster/row_count": table.rows,
        "dagster/column_schema": dg.TableSchema(columns),
        "dagster/column_lineage": _column_lineage(table),
        "preview": _preview(path, table),
        "file": dg.MetadataValue.path(path),
    }
    if table.made_by == "sql":
        metadata["sql"] = dg.MetadataValue.md(f"```sql\n{query_text(name)}\n```")
    if record.notes and name == next(iter(record.tables)):
        metadata["notes"] = dg.MetadataValue.text("\n".join(note.text for note in record.notes))
    return metadata


def _column_lineage(table: StoredTable) -> dg.TableColumnLineage:
    shared = table.lineage.shared
    if len(shared) > _MOST_SOURCES:  # It is repeated for each column. The manifest has them all.
        shared = sorted({f"{source.split('.')[0]}.*" for source in shared})

    def sources(column: str) -> list[dg.TableColumnDep]:
        named = table.lineage.columns.get(column) or shared
        return [dg.TableColumnDep(*source.split(".", 1)) for source in named]

    return dg.TableColumnLineage({column: sources(column) for column in table.columns})


def _preview(path: Path, table: StoredTable) -> dg.MetadataValue:
    with pq.ParquetFile(path) as file:
        first = next(file.iter_batches(_PREVIEW_ROWS, use_threads=False), None)
    rows = [] if first is None else first.to_pylist()
    cells = ({k: None if v is None else str(v)[:80] for k, v in row.items()} for row in rows)
    return dg.MetadataValue.table(
        [dg.TableRecord(row) for row in cells],
        schema=dg.TableSchema([dg.TableColumn(column) for column in table.columns]),
    )
