"""The report, which publishes the month."""

import pandas as pd

from lossbook._files import to_json
from lossbook.assets import pipeline
from lossbook.assets._runtime import Step, stage


@stage(
    group="report",
    tables={"report": "The files published for the month, with their hashes."},
    all_cases=True,
    history=True,
    publishes=True,
)
def report(step: Step) -> None:
    """Writes the report, the workbook and summary.json, as a new version of the month."""
    from lossbook._exports import csv_bytes
    from lossbook.report._monthly import render

    results = step.whole_month()
    if step.history:
        results.previous = step.history[max(step.history)]
    files = {**render(results), "summary.json": to_json(results.summary)}
    for table in (table for other in pipeline().stages for table in other.exports):
        if results.has(table):
            files[f"{table}.csv"] = csv_bytes(results.frame(table))
    results.close()
    rows = [
        (name, len(content), step.attach(name, content)[:64]) for name, content in files.items()
    ]
    step.write("report", pd.DataFrame(rows, columns=["file", "bytes", "sha256"]))
