import datetime as dt
import json
import pickle
import subprocess
import sys
from contextlib import closing, suppress

import psutil
import pytest
from small_book import edit
from support import compute

from lossbook.assets import pipeline
from lossbook.config import load_config
from lossbook.errors import ConfigError
from lossbook.pipelines import _worker
from lossbook.simulation import _engine
from lossbook.store import Store
from lossbook.store.run import Run

MONTH = dt.date(2025, 11, 1)


@pytest.fixture(autouse=True)
def any_book_has_a_worker(monkeypatch):
    monkeypatch.setattr(_worker, "LOAN_MONTHS", range(10**9))
    monkeypatch.setattr(_engine, "cores", lambda: 2)


def workers():
    found = []
    for process in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):  # One that was killed.
            found += [process] if _worker.__name__ in process.cmdline() else []
    return found


def run_beside_a_worker(run, after=lambda stage: None):
    """As the command does, but giving the worker time to do all that it is handed."""
    ahead = {}
    with run.store.lock(run.key), closing(_worker.Worker(run)) as worker:
        for stage in pipeline().stages:
            for case in run.partitions(stage):
                worker._queue.submit(lambda: None).result()
                ahead[stage.name] = worker.before(stage, case)
                assert not (run.materialise(stage, case)[1] and ahead[stage.name])
                worker.after(stage)
                after(stage)
    assert not workers()
    return {name for name, seconds in ahead.items() if seconds}


def test_it_stores_what_one_process_would(book, tmp_path):
    edit(book.config, "[stress", "[backtest]\nmonths = 2\n[stress")
    alone = book.publish()
    store = Store(tmp_path / "shared", create=True)
    run = Run(pipeline(), store, MONTH, load_config(book.config), book.tape)
    assert {"simulation", "out_of_time", "securitisation"} <= run_beside_a_worker(run)
    assert run.results().has("backtest_tests")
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
        run_beside_a_worker(run)
    assert run.store.versions("2025-11") == [1] and not workers()


def test_the_run_goes_on_if_it_is_killed(book):
    edit(book.config, "scenarios = 200", "scenarios = 300")
    run = Run(pipeline(), Store(book.out), MONTH, load_config(book.config), book.tape)
    assert not run_beside_a_worker(run, lambda stage: [process.kill() for process in workers()])
    assert run.results().summary["scenarios"] == 300


def test_it_ends_in_the_middle_of_a_task_when_the_run_is_killed(book, tmp_path):
    compute(book.tape, "loans", book.config, "2025-11", tmp_path)
    task = (Store(tmp_path), MONTH, load_config(book.config), "panel")
    # Its input is closed after the task, as the system does for a killed process.
    ended = subprocess.run([sys.executable, "-m", _worker.__name__], input=pickle.dumps(task))
    assert ended.returncode == 0 and Store(tmp_path).record("2025-11", "panel") is None


@pytest.mark.parametrize("wanted", [True, False])
def test_the_command_starts_one_unless_told_not_to(book, cli, monkeypatch, wanted):
    edit(book.config, "[stress", f"[operations]\nsecond_process = {json.dumps(wanted)}\n[stress")
    seen = []

    def stop_at_the_panel(run, stage, case=None, materialise=Run.materialise):
        if stage.name == "panel":
            seen.extend(workers())
            raise ConfigError("Far enough.")
        return materialise(run, stage, case)

    monkeypatch.setattr(Run, "materialise", stop_at_the_panel)
    assert "Far enough" in cli("run", book.tape, "--as-of", "2025-11", "--out", book.out)[1]
    assert len(seen) == wanted and not workers()
