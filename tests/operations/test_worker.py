import datetime as dt
import json
import pickle
import subprocess
import sys
from contextlib import closing, suppress

import dagster as dg
import psutil
import pytest
from small_book import edit
from support import compute

from lossbook.assets import pipeline
from lossbook.config import load_config
from lossbook.errors import ConfigError
from lossbook.pipelines import _worker
from lossbook.pipelines.definitions import build_definitions
from lossbook.simulation import _engine
from lossbook.store import Store
from lossbook.store.run import Run

MONTH = dt.date(2025, 11, 1)


@pytest.fixture(autouse=True)
def any_book_has_workers(monkeypatch):
    monkeypatch.setattr(_worker, "LOAN_MONTHS", range(10**9))
    monkeypatch.setattr(_engine, "cores", lambda: 2)


def workers():
    found = []
    for process in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):  # One that was killed.
            found += [process] if _worker.__name__ in process.cmdline() else []
    return found


def run_beside_workers(run, after=lambda stage: None):
    """As the command does. Returns the stages that the workers computed."""
    ahead = {}
    with (
        closing(_worker.Processes()) as processes,
        run.store.lock(run.key),
        closing(_worker.Workers(run, print, processes)) as started,
    ):
        started.start()
        for stage in pipeline().stages:
            for case in run.partitions(stage):
                after(stage)
                ahead[stage.name] = started.wait_for(stage, case)
                computed = run.materialise(stage, case)[1]
                assert stage.volatile or not (computed and ahead[stage.name])
    assert not workers()
    return {name for name, seconds in ahead.items() if seconds} - {"raw_files"}


@pytest.mark.long
def test_it_stores_what_one_process_would(book, tmp_path):
    edit(book.config, "[stress", "[backtest]\nmonths = 2\n[stress")
    alone = book.publish()
    store = Store(tmp_path / "shared", create=True)
    run = Run(pipeline(), store, MONTH, load_config(book.config), book.tape)
    assert {"simulation", "out_of_time", "securitisation"} <= run_beside_workers(run)
    assert run.results().has("backtest_tests") and not _worker._tasks(run, pipeline().stages)
    for stage in pipeline().stages:
        for case in run.partitions(stage):
            # The rest also depend on earlier months, which only one of the folders has.
            if not any(each.history for each in pipeline().needed_for(stage.tables)):
                record = run.record(stage, case)
                assert record == alone.records[record.key]


def test_a_stage_that_fails_in_it_is_reported_by_the_run(book):
    edit(book.config, "scenarios = 200", 'segments = ["colour"]')
    run = Run(pipeline(), Store(book.out), MONTH, load_config(book.config), book.tape)
    with pytest.raises(ConfigError, match="cannot be grouped by 'colour'"):
        run_beside_workers(run)
    assert run.store.versions("2025-11") == [1] and not workers()


def test_the_run_goes_on_if_it_is_killed(book):
    edit(book.config, "scenarios = 200", "scenarios = 300")
    run = Run(pipeline(), Store(book.out), MONTH, load_config(book.config), book.tape)
    assert not run_beside_workers(run, lambda stage: [process.kill() for process in workers()])
    assert run.results().summary["scenarios"] == 300


def test_it_ends_in_the_middle_of_a_task_when_the_run_is_killed(book, tmp_path):
    compute(book.tape, "loans", book.config, "2025-11", tmp_path)
    task = (Store(tmp_path), MONTH, load_config(book.config), None, "panel")
    # Its input is closed after the task, as the system does for a killed process.
    ended = subprocess.run([sys.executable, "-m", _worker.__name__], input=pickle.dumps(task))
    assert ended.returncode == 0 and Store(tmp_path).record("2025-11", "panel") is None


@pytest.mark.parametrize("wanted", [True, False])
def test_the_command_starts_them_unless_told_not_to(book, cli, monkeypatch, wanted):
    edit(book.config, "[stress", f"[operations]\nsecond_process = {json.dumps(wanted)}\n[stress")
    edit(book.config, "[stress", "[events]\nprobation_months = 6\n[stress")
    seen = []

    def stop_once_started(self, start=_worker.Workers.start):
        start(self)
        seen.extend(workers())
        raise ConfigError("Far enough.")

    monkeypatch.setattr(_worker.Workers, "start", stop_once_started)
    assert "Far enough" in cli("run", book.tape, "--as-of", "2025-11", "--out", book.out)[1]
    assert len(seen) == 2 * wanted and not workers()


@pytest.fixture
def computed_here(monkeypatch):
    """The stages that this process computes, when any book is large enough for a job's workers."""
    monkeypatch.setattr(_worker, "LOAN_MONTHS_FOR_A_JOB", range(10**9))
    names, execute = [], Run._execute

    def noted(self, stage, case):
        names.append(stage.name)
        return execute(self, stage, case)

    monkeypatch.setattr(Run, "_execute", noted)
    return names


def stale(book):
    run = Run(pipeline(), Store(book.out), MONTH, load_config(book.config), book.tape)
    return set(_worker._tasks(run, pipeline().stages))


def test_a_job_has_them_too_and_keeps_them_to_the_stages_selected(book, computed_here):
    edit(book.config, "[stress", "[events]\ndefault_instalments = 2\n[stress")
    stages = pipeline().needed_for(["defaults", "book_months"])
    keys = [dg.AssetKey(table) for stage in stages for table in stage.tables]
    job = build_definitions(book.out).resolve_job_def("calibrate")
    before = Store(book.out).record("2025-11", "curves")
    result = job.execute_in_process(partition_key="2025-11", asset_selection=keys)
    made = (event.materialization for event in result.get_asset_materialization_events())
    afresh = {each.asset_key.path[0] for each in made if each.metadata["recomputed"].value}
    assert {"loan_months", "defaults", "book_months"} <= afresh and "loans" not in afresh
    assert computed_here == ["raw_files"] and not workers()
    assert not stale(book) & {"panel", "defaults", "book"}
    assert Store(book.out).record("2025-11", "curves") == before


@pytest.mark.long
def test_the_job_that_publishes_does_not_read_the_tape_again(book, computed_here):
    edit(book.config, "[stress", "[provisions]\nstandard = 'cecl'\n[stress")
    assert "provisions" in stale(book)
    (book.tape / "loans.csv").write_text("The next delivery has begun.")
    build_definitions(book.out).resolve_job_def("publish").execute_in_process(
        partition_key="2025-11"
    )
    assert computed_here == ["report"] and not workers()
    assert Store(book.out).versions("2025-11") == [1, 2]
