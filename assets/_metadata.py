"""What the Dagster UI shows about a stored table."""

from typing import Any

import dagster as dg

from lossbook._records import Record, StoredTable
from lossbook.assets._runtime import Results
from lossbook.sql import query_text

_PREVIEW_ROWS = 5


def table_metadata(results: Results, record: Record, name: str) -> dict[str, Any]:
    """Text from a tape goes in as text or table cells, never as Markdown."""
    if name not in record.tables:
        return {"dagster/row_count": 0, "skipped": dg.MetadataValue.text(record.omitted[name])}
    table = record.tables[name]
    columns = [dg.TableColumn(column, kind) for column, kind in table.columns.items()]
    metadata: dict[str, Any] = {
        **record.metrics.get(name, {}),
        "dagster/row_count": table.rows,
        "dagster/column_schema": dg.TableSchema(columns),
        "dagster/column_lineage": _column_lineage(table),
        "preview": _preview(results, name, record.case, table),
        "file": dg.MetadataValue.path(results.store.object(f"{table.sha256}.parquet")),
    }
    if table.made_by == "sql":
        metadata["sql"] = dg.MetadataValue.md(f"```sql\n{query_text(name)}\n```")
    if record.notes and name == next(iter(record.tables)):
        metadata["notes"] = dg.MetadataValue.text("\n".join(note.text for note in record.notes))
    return metadata


def _column_lineage(table: StoredTable) -> dg.TableColumnLineage:
    def sources(column: str) -> list[dg.TableColumnDep]:
        named = table.lineage.columns.get(column) or table.lineage.shared
        return [dg.TableColumnDep(*source.split(".", 1)) for source in named]

    return dg.TableColumnLineage({column: sources(column) for column in table.columns})


def _preview(results: Results, name: str, case: str | None, table: StoredTable) -> dg.MetadataValue:
    query = f"SELECT left(COLUMNS(*)::VARCHAR, 80) FROM {results.scan(name, case)} LIMIT ?"
    rows = results.connection.execute(query, [_PREVIEW_ROWS]).fetchall()
    return dg.MetadataValue.table(
        [dg.TableRecord(dict(zip(table.columns, row, strict=True))) for row in rows],
        schema=dg.TableSchema([dg.TableColumn(column) for column in table.columns]),
    )
