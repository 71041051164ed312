"""A stage's code version covers all that it runs, and little else."""

import sys
from collections import defaultdict
from pathlib import Path

import pytest
from small_book import edit, write_small_book
from support import compute

import lossbook.sql
from lossbook.assets import pipeline
from lossbook.store import code
from lossbook.store.run import Run


def stages_using(file):
    assert file in code._files()
    return {s.name for s in pipeline().stages if file in code.sources(pipeline(), s)}


def test_the_style_sheet_stales_only_the_report():
    assert stages_using("lossbook/report/templates/page.css") == {"report"}


@pytest.mark.parametrize(
    ("file", "stale", "fresh"),
    [
        ("simulation/_kernel.py", {"simulation", "out_of_time"}, {"typed_tape", "panel", "curves"}),
        ("sql/emv/emv_cells.sql", {"emv_cells", "out_of_time"}, {"typed_tape", "curves"}),
        ("tape/_dates.py", {"typed_tape"}, {"panel", "curves"}),
        ("sql/macros/amortisation.sql", {"panel", "collection_spells"}, set()),
    ],
)
def test_a_file_stales_its_own_subject(file, stale, fresh):
    using = stages_using(f"lossbook/{file}")
    assert stale <= using and not fresh & using


def test_an_edit_changes_the_version(monkeypatch):
    curves, panel = (pipeline().maker(table) for table in ("curves", "loan_months"))
    before = [code.code_version(pipeline(), stage) for stage in (curves, panel)]
    module = curves.function.__module__.replace(".", "/") + ".py"
    digest = code._file_digest
    monkeypatch.setattr(code, "_file_digest", lambda file: "x" if file == module else digest(file))
    after = [code.code_version.__wrapped__(pipeline(), stage) for stage in (curves, panel)]
    assert after[0] != before[0] and after[1] == before[1]


@pytest.mark.long
def test_every_function_and_query_that_a_stage_runs_is_in_its_version(tmp_path, monkeypatch):
    write_small_book(tmp_path)
    edit(tmp_path / "lossbook.toml", "[stress", "[backtest]\nmonths = 2\n[stress")
    names = {path.resolve(): name for name, path in code._files().items()}
    ran, running = defaultdict(set), []
    execute, query_path = Run._execute, lossbook.sql.query_path

    def watched(run, stage, case):
        running.append(ran[stage])
        files, tracer = running[0], sys.gettrace()  # Hindsight counts for the stage that asked.
        sys.settrace(lambda frame, *_: files.add(frame.f_code.co_filename))
        try:
            return execute(run, stage, case)
        finally:
            sys.settrace(tracer)
            running.pop()

    def opened(name):
        for files in running:
            files.add(query_path(name))
        return query_path(name)

    monkeypatch.setattr(Run, "_execute", watched)
    monkeypatch.setattr(lossbook.sql, "query_path", opened)
    tables = [table for stage in pipeline().stages if not stage.publishes for table in stage.tables]
    compute(tmp_path, tables, tmp_path / "lossbook.toml")
    missed = {}
    for stage, files in ran.items():
        used = {names.get(Path(file).resolve()) for file in files} - {None}
        assert used
        missed[stage.name] = used - code.sources(pipeline(), stage)
    assert not any(missed.values()), missed
