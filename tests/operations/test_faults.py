import datetime as dt
import errno
import hashlib
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import duckdb
import pandas as pd
import pytest
from filelock import FileLock, Timeout
from small_book import change_a_balance, edit, files_in, lossbook

from lossbook import _files
from lossbook.assets import pipeline
from lossbook.audit._verify import verify_store
from lossbook.config import load_config
from lossbook.errors import LossbookError, StoreError
from lossbook.store import Store
from lossbook.store.run import Run

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def hashes(folder):
    return {name: hashlib.sha256(data).hexdigest() for name, data in files_in(folder).items()}


def sound(out):
    return verify_store(Store(out)).problems == []


@posix_only
@pytest.mark.long
def test_a_kill_anywhere_leaves_a_whole_report_and_a_rerun_finishes(book):
    report = book.out / "reports" / "2025-11"
    old = hashes(report)
    shutil.rmtree(book.out / "store" / "work" / "2025-11")
    change_a_balance(book.tape / "performance" / "2025-11.csv")
    script = Path(__file__).with_name("kill_everywhere.py")
    environment = os.environ | {"PYTHONPATH": str(script.parents[1])}
    printed = subprocess.check_output(
        [sys.executable, script, book.out, "2025-11"], env=environment
    )
    story, new = json.loads(printed), hashes(report)

    assert story["status"] == 0 and new != old
    killed = {Path(place).stem.split("@")[0] for place in story["kills"]}
    assert killed >= {stage.name for stage in pipeline().stages} | {"v2", "2025-11", "warehouse"}
    assert all(shown in (old, new) for shown in story["reports"])
    assert hashes(book.out / "versions/2025-11/v1") == old
    assert Store(book.out).published() == {"2025-10": 1, "2025-11": 2} and sound(book.out)
    assert not any((book.out / "store" / "tmp").glob("*/*"))


@posix_only
@pytest.mark.long
def test_a_disk_that_fills_during_a_run_is_named_and_loses_nothing(book):
    import resource

    report = book.out / "reports" / "2025-11"
    old = files_in(report)
    edit(book.config, "lgd = 0.4", "lgd = 0.5")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # No file may grow past the limit: first DuckDB meets it, and then the report.
    for limit in (2_000, len(old["index.html"]) - 10_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with pytest.raises(StoreError, match="Free disk space"):
                book.publish()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert files_in(report) == old and sound(book.out)
    assert book.publish().summary != json.loads(old["summary.json"])
    assert sound(book.out)


def test_a_disk_that_fills_while_publishing_leaves_the_old_report(book, monkeypatch):
    old = files_in(book.out / "reports" / "2025-11")
    edit(book.config, "scenarios = 200", "scenarios = 300")
    copy = shutil.copyfile

    def full(source, target):
        if target.name == "summary.json" and target.parent.name == "report":
            raise OSError(errno.ENOSPC, "No space left on device")
        return copy(source, target)

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="No space left"):
        patch.setattr(shutil, "copyfile", full)
        book.publish()
    assert files_in(book.out / "reports" / "2025-11") == old
    book.publish()
    assert Store(book.out).versions("2025-11") == [1, 2] and sound(book.out)


@pytest.mark.long
def test_runs_at_once_while_a_reader_holds_the_warehouse(book):
    edit(book.config, "scenarios = 200", "scenarios = 300")
    with duckdb.connect(book.out / "warehouse.duckdb") as reader:
        months = ("2025-11", "2025-11", "2025-09")
        runs = [lossbook("run", book.tape, "--as-of", month, "--out", book.out) for month in months]
        with ThreadPoolExecutor() as pool:
            printed = list(pool.map(lambda run: run.communicate()[0], runs))
        assert [run.returncode for run in runs] == [0, 0, 0], printed
        assert reader.sql("SELECT count(*) FROM lossbook.versions").fetchall() == [(2,)]
    assert sum("Waiting for another run of 2025-11" in text for text in printed) == 1
    assert sound(book.out)
    with duckdb.connect(book.out / "warehouse.duckdb", read_only=True) as reader:
        found = reader.sql("SELECT DISTINCT as_of FROM history.pool ORDER BY 1").fetchall()
    assert found == [("2025-09",), ("2025-10",), ("2025-11",)]
    summary = json.loads((book.out / "reports/2025-11/summary.json").read_text())
    assert summary["scenarios"] == 300


@pytest.mark.long
def test_a_file_that_changes_after_it_was_hashed_stops_the_run(book, monkeypatch):
    old = files_in(book.out / "reports" / "2025-11")
    path = book.tape / "performance" / "2025-11.csv"
    change_a_balance(path)
    save = Store.save_record

    def save_then_change(store, month, record):
        save(store, month, record)
        if record.stage == "raw_files":
            change_a_balance(path)

    with (
        monkeypatch.context() as patch,
        pytest.raises(LossbookError, match=r"2025-11\.csv.*changed"),
    ):
        patch.setattr(Store, "save_record", save_then_change)
        book.publish()
    assert files_in(book.out / "reports" / "2025-11") == old
    balance = json.loads(old["summary.json"])["balance"]
    assert book.publish().summary["balance"] == pytest.approx(balance + 2, abs=0.001)


def test_nothing_is_made_from_an_altered_file(book):
    edit(book.config, "scenarios = 200", "scenarios = 300")
    run = Run(pipeline(), Store(book.out), dt.date(2025, 11, 1), load_config(book.config))
    path = run.store.object(f"{run.results().stored('pool').sha256}.parquet")
    pool = pd.read_parquet(path)
    pool.assign(balance=pool["balance"] * 2).to_parquet(path)
    with pytest.raises(StoreError, match="the file of pool for 2025-11 is altered"):
        run.materialise(pipeline().maker("simulation_losses"), "base")
    assert book.publish().summary["balance"] == pytest.approx(float(pool["balance"].sum()))


def test_a_moved_folder_works_wherever_it_is(book, cli):
    moved = book.out.rename(book.out.with_name("it's [month=2020-01] *"))
    assert cli("verify", "--out", moved)[0] == 0
    with duckdb.connect(moved / "warehouse.duckdb", read_only=True) as db:
        [(loans,)] = db.sql("SELECT count(*) FROM pool").fetchall()
    assert loans == json.loads((moved / "reports/2025-11/summary.json").read_text())["loans"]
    assert cli("status", "--out", moved) == (
        0,
        "2025-10  version 1, up to date\n2025-11  version 1, up to date\n",
    )


@pytest.mark.parametrize("command", [("run", "TAPE"), ("verify",), ("trace", "loans"), ("ui",)])
def test_a_newer_format_is_refused_and_left_alone(book, cli, command):
    (book.out / "store" / "format.json").write_text('{"format": 3}')
    before = {path: path.stat().st_mtime_ns for path in book.out.rglob("*")}
    status, printed = cli(*(book.tape if c == "TAPE" else c for c in command), "--out", book.out)
    assert status == 1 and "storage format 3" in printed and "Upgrade lossbook" in printed
    assert {path: path.stat().st_mtime_ns for path in book.out.rglob("*")} == before


@pytest.mark.parametrize("exchange", [True, False])
def test_a_file_put_beside_the_report_outlives_a_new_version(book, monkeypatch, exchange):
    if not exchange:
        monkeypatch.setattr(_files, "_exchange", lambda one, other: False)
    (book.out / "reports/2025-11/minutes.txt").write_text("Approved.")
    (book.out / "reports/2025-11/summary.json").write_text("{}")
    book.publish()
    assert (book.out / "reports/2025-11/minutes.txt").read_text() == "Approved."
    assert sound(book.out)


def test_no_other_month_can_publish_while_one_does(book):
    from lossbook.pipelines.definitions import build_definitions

    edit(book.config, "[stress", '[report]\ntitle = "Again"\n[stress')
    job, store = build_definitions(book.out).resolve_job_def("publish"), Store(book.out)
    free, add_version = [], Store.add_version

    def probe():
        with suppress(Timeout), FileLock(store.inner / "locks/publishing.lock", blocking=False):
            return True
        return False

    def watched(*arguments):
        with ThreadPoolExecutor() as pool:
            free.append(pool.submit(probe).result())
        add_version(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "add_version", watched)
        job.execute_in_process(partition_key="2025-11")
    assert free == [False] and probe()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("storage:\n  sqlite:\n    base_dir:\n      env: NOT_SET_HERE\n", "NOT_SET_HERE"),
        ("run_storage:\n  module: absent_storage\n  class: Runs\n", "absent_storage"),
        ("storage: [\n", "line 2"),
    ],
)
def test_a_dagster_home_that_cannot_start_is_named_with_the_cause(book, cli, settings, cause):
    (book.out / "home").mkdir()
    (book.out / "home/dagster.yaml").write_text(settings)
    edit(book.config, "[stress", '[operations]\ndagster_home = "../home"\n[stress')
    status, printed = cli("run", book.tape, "--out", book.out)
    assert status and "dagster_home" in printed and cause in printed
    assert "did not expect" not in printed and "Stack Trace" not in printed
    assert sound(book.out)
