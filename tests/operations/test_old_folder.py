"""An output folder that release 0.1.0 wrote, in storage format 1, must open in every later one.

release-0.1.0.tar.xz holds 2025-10 and 2025-11 of a small synthetic book, and its tape, which runs
to 2025-12. Only Dagster's history and the caches were left out. Never write it again. Figures are
compared with those in the folder itself, so these tests hold when a later release changes a model.
"""

import json
import tarfile
from pathlib import Path

import duckdb
import pytest

MONTHS = ("2025-10", "2025-11")


@pytest.fixture
def out(tmp_path):
    with tarfile.open(Path(__file__).with_name("release-0.1.0.tar.xz")) as archive:
        archive.extractall(tmp_path / "out", filter="data")
    return tmp_path / "out"


@pytest.fixture
def command(cli, out):
    def run(*arguments):
        status, printed = cli(*arguments, "--out", out)
        assert status == 0, printed
        return printed

    return run


def summary(out, month):
    return json.loads((out / "reports" / month / "summary.json").read_text("utf-8"))


def query(out, sql):
    with duckdb.connect(out / "warehouse.duckdb", read_only=True) as db:
        return db.execute(sql).fetchall()


def assert_history_agrees_with_the_reports(out, months):
    pools = query(out, "SELECT as_of, count(*) FROM history.pool GROUP BY ALL ORDER BY ALL")
    assert pools == [(month, summary(out, month)["loans"]) for month in months]
    ecl = query(out, "SELECT as_of, sum(ecl)::DOUBLE FROM history.provision_loans GROUP BY ALL")
    assert dict(ecl) == pytest.approx({m: summary(out, m)["ecl"]["total"] for m in months})


def assert_diff_leads_from_one_report_to_the_other(command, out, *months):
    printed = command("diff", *months, "--json")
    found = json.JSONDecoder().raw_decode(printed)[0]
    assert [text for text in found["caveats"] if "could not be measured" in text] == []
    first, *steps, last = found["expected_loss"]
    before, after = (summary(out, month)["total"]["expected_loss"] for month in months)
    assert [first["total_loss"], last["total_loss"]] == pytest.approx([before, after], abs=0.05)
    assert sum(step["total_loss"] for step in steps) == pytest.approx(after - before, abs=0.05)


def test_it_verifies_and_its_history_can_be_queried(command, out):
    manifest = json.loads((out / "versions/2025-11/v1/manifest.json").read_text("utf-8"))
    assert (manifest["format"], manifest["software"]["lossbook"]) == (1, "0.1.0")
    assert "2 published version(s)" in command("verify")
    assert_history_agrees_with_the_reports(out, MONTHS)
    # A first month has no movement.
    assert query(out, "SELECT DISTINCT as_of FROM history.provision_movement") == [("2025-11",)]


@pytest.mark.parametrize("month", MONTHS)
def test_its_figures_trace_to_the_source_files(command, month):
    for figure in ("total.expected_loss", "ecl.total", "curves.cum_pd"):
        assert "performance.csv" in command("trace", figure, "--as-of", month)
    assert "loans.csv" in command("trace", "--loan", "L00000400", "--as-of", month)


def test_status_lists_its_months(command):
    printed = command("status")
    assert "cannot be used" not in printed
    assert all(f"{month}  version 1" in printed for month in MONTHS)


@pytest.mark.long
def test_diff_explains_its_two_months(command, out):
    assert_diff_leads_from_one_report_to_the_other(command, out, *MONTHS)


@pytest.mark.long
def test_the_next_month_is_published_into_it(command, out):
    kept = [path for name in ("versions", "reports") for path in (out / name).rglob("*.*")]
    before = {path: path.read_bytes() for path in kept}
    command("run", out / "tape")
    assert [path for path in kept if path.read_bytes() != before[path]] == []
    assert "3 published version(s)" in command("verify")
    assert_history_agrees_with_the_reports(out, (*MONTHS, "2025-12"))
    assert_diff_leads_from_one_report_to_the_other(command, out, "2025-11", "2025-12")

    # The new month builds on the old ones.
    [(opening,)] = query(out, "SELECT ecl::DOUBLE FROM provision_movement WHERE cause = 'opening'")
    assert opening == pytest.approx(summary(out, "2025-11")["ecl"]["total"])
    moved = summary(out, "2025-12")["ecl"]["movement"]
    assert moved["software"] and moved["recalibration"]
    assert moved["settings"] == moved["restated_data"] == 0
    tested = query(out, "SELECT DISTINCT strftime(published, '%Y-%m') FROM backtest_published")
    assert sorted(tested) == [(month,) for month in MONTHS]
    assert query(out, "SELECT count(previous) FROM backtest_drift")[0][0] > 5
