"""The report, which publishes the month."""

import pandas as pd

from lossbook._files import to_json
from lossbook.assets import pipeline
from lossbook.assets._runtime import Step, stage
from lossbook.store import month_key
from lossbook.store.changes import changes_in_words, settings_shown
from lossbook.store.code import software


@stage(
    group="report",
    tables={"report": "The files made for the month, hashed before their version is on them."},
    all_cases=True,
    history=True,
    publishes=True,
)
def report(step: Step) -> None:
    """Writes the pages, the workbook and summary.json, as a new version of the month."""
    from lossbook._exports import csv_bytes
    from lossbook.report._committee import commentary_for
    from lossbook.report._monthly import render
    from lossbook.tape._text import read_text

    results = step.whole_month()
    if step.history:
        results.previous = step.history[max(step.history)]
        month = month_key(results.previous.month)
        earlier = results.previous.store.manifest(month, step.run.history().versions[month])
        settings = settings_shown(step.run.config, step.run.files)
        results.changes = changes_in_words(earlier, settings, software())
    commentary = []
    if path := step.config.report.commentary:
        commentary = commentary_for(read_text(step.file(path)), step.month, path.name)
    files = {**render(results, commentary), "summary.json": to_json(results.summary)}
    for table in (table for other in pipeline().stages for table in other.exports):
        if results.has(table):
            files[f"{table}.csv"] = csv_bytes(results.frame(table))
    results.close()
    rows = [
        (name, len(content), step.attach(name, content)[:64]) for name, content in files.items()
    ]
    step.write("report", pd.DataFrame(rows, columns=["file", "bytes", "sha256"]))
