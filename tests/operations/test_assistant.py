import datetime as dt
import json
import time

import psutil
import pytest
from small_book import edit
from support import compute

from lossbook.assets import pipeline
from lossbook.config import load_config
from lossbook.errors import ConfigError
from lossbook.pipelines import _assistant as assistant
from lossbook.simulation import _engine
from lossbook.store import Store
from lossbook.store.run import Run


@pytest.fixture(autouse=True)
def any_book_has_an_assistant(monkeypatch):
    monkeypatch.setattr(assistant, "LOAN_MONTHS", range(10**9))
    monkeypatch.setattr(_engine, "cores", lambda: 2)


def assistants():
    return [p for p in psutil.Process().children() if assistant.__name__ in p.cmdline()]


def wait_for(happened):
    deadline = time.monotonic() + 300
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_it_stores_what_one_process_would(book, tmp_path):
    edit(book.config, "[stress", "[backtest]\nmonths = 2\n[stress")
    alone = book.publish()
    out = tmp_path / "shared"
    compute(book.tape, "loan_months", book.config, "2025-11", out)
    run = Run(pipeline(), Store(out), dt.date(2025, 11, 1), load_config(book.config))
    backtest = pipeline().maker("backtest_tests")
    with run.store.lock(run.key), assistant.assisting(run.store, run.month, run.config):
        wait_for(lambda: run.store.record(run.key, backtest.name))
        shared = compute(book.tape, "report", book.config, "2025-11", out)
    assert run.seconds_ahead(backtest, None) > 0 and shared.has("backtest_tests")
    assert not assistants()
    for stage in pipeline().stages:
        for case in run.partitions(stage):
            # The rest also depend on earlier months, which only one of the folders has.
            if not any(each.history for each in pipeline().needed_for(stage.tables)):
                key = run.record(stage, case).key
                assert shared.records[key] == alone.records[key]


def test_a_stage_that_fails_in_it_is_reported_by_the_run(book):
    edit(book.config, "scenarios = 200", 'segments = ["colour"]')
    store, config = Store(book.out), load_config(book.config)
    with store.lock("2025-11"), assistant.assisting(store, dt.date(2025, 11, 1), config):
        [process] = assistants()
        wait_for(lambda: process.status() == psutil.STATUS_ZOMBIE)
        with pytest.raises(ConfigError, match="cannot be grouped by 'colour'"):
            book.publish()
    assert store.versions("2025-11") == [1]


def test_it_ends_when_the_run_is_killed(book, monkeypatch):
    started, popen = [], assistant.subprocess.Popen
    monkeypatch.setattr(
        assistant.subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[0]
    )
    # With no panel to start from, it would wait for ever.
    (book.out / "store/work/2025-11/panel.json").unlink()
    with assistant.assisting(Store(book.out), dt.date(2025, 11, 1), load_config(book.config)):
        started[0].stdin.close()  # As the system does for a killed process.
        assert started[0].wait(120) == 0


@pytest.mark.parametrize("wanted", [True, False])
def test_the_command_starts_one_unless_told_not_to(book, cli, monkeypatch, wanted):
    edit(book.config, "[stress", f"[operations]\nsecond_process = {json.dumps(wanted)}\n[stress")
    seen = []

    def stop_at_the_panel(run, stage, case=None, materialise=Run.materialise):
        if stage.name == "panel":
            seen.extend(assistants())
            raise ConfigError("Far enough.")
        return materialise(run, stage, case)

    monkeypatch.setattr(Run, "materialise", stop_at_the_panel)
    assert "Far enough" in cli("run", book.tape, "--as-of", "2025-11", "--out", book.out)[1]
    assert len(seen) == wanted and not assistants()
