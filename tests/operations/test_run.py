import datetime as dt
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import dagster as dg
import pandas as pd
import pytest
from small_book import change_a_balance, copy_of, edit, files_in
from support import compute

from lossbook.assets import pipeline
from lossbook.config import load_config
from lossbook.pipelines._calendar import month_due, month_owed, next_to_run
from lossbook.pipelines._hook import notify
from lossbook.pipelines.definitions import build_definitions
from lossbook.store import Store
from lossbook.store._settings import OperationSettings
from lossbook.store.hindsight import Hindsight
from lossbook.store.run import CannotWrite, Run


@pytest.mark.long
def test_the_real_tape_needs_no_config(shared_data, cli, tmp_path):
    status, printed = cli("run", shared_data / "ally-2017", "--as-of", "2018-12", "--out", tmp_path)
    assert status == 0 and "2,526 performing loans owing 33,690,555.95" in printed
    report = tmp_path / "reports" / "2018-12"
    summary = json.loads((report / "summary.json").read_text())
    assert (summary["loans"], summary["balance"]) == (2526, 33_690_555.95)
    assert summary["vt"]["expected_loss"] == 0 and "skipped" in summary["transitions"]
    page = (report / "index.html").read_text()
    assert "The tape has no voluntary terminations" in page and "The tape has no arrears" in page


@pytest.mark.long
def test_later_months_change_no_figure(demo_tape, tmp_path):
    cut = copy_of(demo_tape, tmp_path / "cut")
    dated = {"loans": "origination_date", "performance": "month", "cashflows": "date"}
    for table, column in (dated | {"macro": "month"}).items():
        rows = pd.read_csv(cut / f"{table}.csv", dtype=str)
        rows[rows[column] < "2022-07"].to_csv(cut / f"{table}.csv", index=False)
    config = {"simulation": {"scenarios": 200}}
    stages = [stage for stage in pipeline().stages if not stage.publishes]
    tables = [table for stage in stages for table in stage.tables]
    whole, known = (compute(tape, tables, config, "2022-06") for tape in (demo_tape, cut))
    assert whole.summary == known.summary
    for table in tables:
        if whole.has(table) and table != "raw_files" and not table.startswith("typed_"):
            assert whole.stored(table).sha256 == known.stored(table).sha256, table


def test_hindsight_gives_what_a_run_of_that_month_gave(book, tmp_path, nothing_reused):
    store, config = Store(book.out), load_config(book.config)
    then, now = (Run(pipeline(), store, dt.date(2025, month, 1), config) for month in (10, 11))
    stage = next(stage for stage in pipeline().stages if stage.hindsight)
    hindsight = Hindsight(now, stage, then.month, tmp_path / "hindsight")
    for table in ("loans", "cashflows", "macro", "loan_months", "curves", "pool", "workouts"):
        pd.testing.assert_frame_equal(hindsight.frame(table), then.results().frame(table))


def test_a_bad_tape_stops_the_run_and_calls_the_webhook(book, cli):
    posted = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    before = files_in(book.out / "reports" / "2025-11")
    change_a_balance(book.tape / "performance" / "2025-11.csv", lambda balance: "lots")
    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        edit(book.config, "[stress", f'[operations]\nfailure_webhook = "{address}"\n[stress')
        status, printed = cli("run", book.tape, "--as-of", "2025-11", "--out", book.out)
    assert status == 1 and "Traceback" not in printed
    for part in ("performance", "2025-11.csv", "line 2", "lots"):
        assert part in printed
    assert files_in(book.out / "reports" / "2025-11") == before
    assert [told["partition"] for told in posted] == ["2025-11"]
    assert "L000" not in posted[0]["error"]


def test_a_broken_hook_is_reported_and_raises_nothing(tmp_path):
    settings = OperationSettings(failure_command=[str(tmp_path / "absent")])
    [problem] = notify(settings, {"job": "run", "partition": None, "error": "x"})
    assert "failure command" in problem


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("--as-of", "2031-01"), "runs from 2025-05 to 2025-12"), (("--as-of", "May"), "YYYY-MM")],
)
def test_a_month_that_cannot_be_run_is_explained(book, cli, arguments, cause):
    status, printed = cli("run", book.tape, *arguments, "--out", book.out)
    assert status == 1 and cause in printed


def test_the_demo_will_not_overwrite_a_tape(cli, tmp_path):
    (tmp_path / "tape").mkdir()
    assert cli("demo", "--out", tmp_path)[0] == 1


def materialise(book, asset):
    job = build_definitions(book.out).resolve_job_def("calibrate")
    keys = [dg.AssetKey(asset)]
    return job.execute_in_process(
        partition_key="2025-11", asset_selection=keys, raise_on_error=False
    )


def test_an_asset_shows_its_schema_rows_preview_lineage_and_figures(book):
    [event] = materialise(book, "pool").get_asset_materialization_events()
    shown = {key: value.value for key, value in event.materialization.metadata.items()}
    summary = json.loads((book.out / "reports/2025-11/summary.json").read_text())
    assert shown["dagster/row_count"] == summary["loans"]
    assert shown["balance"] == pytest.approx(summary["balance"])
    assert shown["dagster/column_schema"].columns[1].type == "DECIMAL(18,2)"
    assert all(column.description for column in shown["dagster/column_schema"].columns)
    assert len(shown["preview"].records) == 5
    [source] = shown["dagster/column_lineage"].deps_by_column["age_months"]
    assert (source.asset_key.path, source.column_name) == (["loan_months"], "age")


def test_an_asset_is_refused_while_one_before_it_is_stale(book):
    edit(book.config, "[stress", "[events]\nprobation_months = 6\n[stress")
    result = materialise(book, "curves")
    message = result.failure_data_for_node("curves").error.message
    assert "the settings events changed" in message
    assert not any(event.is_step_up_for_retry for event in result.all_events)


def test_a_stage_that_meets_a_passing_fault_is_retried(book, monkeypatch):
    edit(book.config, "[stress", "[operations]\nretry_seconds = 0\n[stress")
    faults, real = [CannotWrite("The disk is full.")], Run.materialise

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    monkeypatch.setattr(Run, "materialise", flaky)
    result = materialise(book, "pool")
    assert result.success and result.retry_attempts_for_node("pool") == 1


def test_a_killed_run_is_marked_as_failed(book):
    from lossbook.pipelines._project import Project
    from lossbook.pipelines._resource import Book

    instance, resource = dg.DagsterInstance.ephemeral(), Book(Project(book.out))
    started = {"job_name": "calibrate", "status": dg.DagsterRunStatus.STARTED}
    dead, alive = (instance.add_run(dg.DagsterRun(**started)).run_id for _ in range(2))
    locks = book.out / "store" / "locks"
    (locks / f"run-{dead}.1.running").touch()
    with resource._alive(alive):
        resource.fail_dead_runs(instance)
    assert instance.get_run_by_id(dead).is_failure
    assert not instance.get_run_by_id(alive).is_finished
    assert not list(locks.glob("run-*"))


@pytest.mark.parametrize(
    ("now", "due", "owed"),
    [
        ("2026-01-05 05:59", "2025-11", "2025-11"),
        ("2026-01-05 06:00", "2025-12", "2025-11"),
        ("2026-01-10 23:59", "2025-12", "2025-11"),
        ("2026-01-11 00:00", "2025-12", "2025-12"),
    ],
)
def test_when_a_month_is_due_and_when_it_is_late(now, due, owed):
    now, settings = dt.datetime.fromisoformat(now), OperationSettings()
    assert (f"{month_due(now, settings):%Y-%m}", f"{month_owed(now, settings):%Y-%m}") == (
        due,
        owed,
    )


def test_missed_months_are_run_in_order_and_none_early():
    june, july, august = (dt.date(2025, month, 1) for month in (6, 7, 8))
    assert next_to_run(june, on_tape=august, due=august) == july
    assert next_to_run(None, on_tape=august, due=july) == july
    assert next_to_run(july, on_tape=august, due=july) is None
    assert next_to_run(july, on_tape=july, due=august) is None
