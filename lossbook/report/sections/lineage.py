"""Where the figures come from."""

import pandas as pd

from lossbook.audit._trace import grouped, tables_of
from lossbook.report.sections import Node, Paragraph, Results, Section, Table, charts

TITLE = "Lineage"
ORDER = 95

_ALL_ROWS = 100_000


def build(results: Results) -> Section:
    records = results.records
    tables = tables_of(records, "base")
    stages = {record.stage: record for record in records.values() if record.case in (None, "base")}
    makers = {table: r.stage for r in stages.values() for table in (*r.tables, *r.omitted)}
    edges = [
        (makers[table.partition("@")[0]], stage)
        for stage, record in stages.items()
        for table in record.basis.tables
    ]
    nodes = [Node(s, s.replace("_", " "), muted=bool(r.skipped)) for s, r in stages.items()]
    stored = pd.DataFrame(
        {
            "table": name,
            "description": table.description,
            "code": ", ".join((record.module, *table.lineage.sql_files)),
            "rows": table.rows,
            "sha256": table.sha256[:12],
        }
        for name, (table, record) in tables.items()
    )
    columns = pd.DataFrame(
        [
            (name, column, grouped(sources))
            for name, (table, _) in tables.items()
            for column, sources in (
                *table.lineage.columns.items(),
                ("(every column)", table.lineage.shared),
            )
            if sources
        ],
        columns=["table", "column", "sources"],
    )
    files = results.frame("raw_files")
    return Section(
        TITLE,
        [
            Paragraph(
                "Every figure is made by a chain of stages from the tape's files. The command "
                "“lossbook trace total.expected_loss” follows one figure back, and “lossbook "
                "verify --recompute” makes them all again."
            ),
            charts.graph(
                "Stages of the run",
                nodes,
                edges,
                read="Each stage reads the tables of those above it. A grey stage was skipped.",
            ),
            Table(
                "Source files",
                files.assign(sha256=files["sha256"].str[:16]),
                {
                    "path": "File",
                    "table": "Table",
                    "size": ("Bytes", "count"),
                    "sha256": ("SHA-256 begins", "code"),
                },
                folded=True,
            ),
            Table(
                "Stored tables",
                stored,
                {
                    "table": ("Table", "code"),
                    "description": "Holds",
                    "code": "Made by",
                    "rows": ("Rows", "count"),
                    "sha256": ("SHA-256 begins", "code"),
                },
                folded=True,
                limit=_ALL_ROWS,
            ),
            Table(
                "Column lineage",
                columns,
                {"table": ("Table", "code"), "column": ("Column", "code"), "sources": "Made from"},
                note="For SQL, every column also depends on the joins and filters. For Python, "
                "every column is taken to depend on all that the stage had read.",
                folded=True,
                limit=_ALL_ROWS,
            ),
        ],
    )
