import json
import shutil
from collections import defaultdict

import pytest
from small_book import change_a_balance, edit

from lossbook.audit._trace import leaves, locate, walk_back
from lossbook.store import Store, read_sealed, sealed
from lossbook.store.run import Run


def stored_table(book, name):
    records = Store(book.out).manifest("2025-11", 1).records.values()
    [table] = {r.tables[name].sha256 for r in records if name in r.tables}
    return Store(book.out).object(f"{table}.parquet")


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_the_manifest_records_what_a_run_rested_on(book):
    manifest = json.loads((book.out / "reports/2025-11/manifest.json").read_text())
    assert "performance/2025-11.csv" in {file["path"] for file in manifest["tape_files"]}
    assert manifest["seed"] == manifest["config"]["simulation"]["seed"]
    assert manifest["config"]["events"]["probation_months"] == 3
    assert {"lossbook", "lossbook_source", "duckdb", "numba"} <= set(manifest["software"])


@pytest.mark.parametrize("damage", [flip_a_byte, lambda path: path.unlink()])
@pytest.mark.parametrize(
    "name",
    [
        "loan_months",
        "reports/2025-11/summary.json",
        "reports/2025-11/manifest.json",
        "versions/2025-10/v1/index.html",
        "versions/2025-10/v1/manifest.json",
        "warehouse.duckdb",
    ],
)
def test_verify_names_any_altered_or_missing_file(book, cli, name, damage):
    path = book.out / name if "." in name else stored_table(book, name)
    damage(path)
    status, printed = cli("verify", "--out", book.out)
    assert status == 1 and str(path) in printed


def test_verify_notices_a_month_that_is_gone(book, cli):
    shutil.rmtree(book.out / "versions" / "2025-10")
    shutil.rmtree(book.out / "reports" / "2025-10")
    status, printed = cli("verify", "--out", book.out)
    assert status == 1 and "2025-10" in printed


def test_a_rerun_mends_a_damaged_table_without_a_new_version(book, cli):
    flip_a_byte(stored_table(book, "curves"))
    book.publish()
    assert cli("verify", "--out", book.out)[0] == 0
    assert Store(book.out).versions("2025-11") == [1]


@pytest.mark.long
def test_recompute_needs_no_source_file(demo_out, demo_tape, cli, tmp_path):
    # The demo's config names files of its own, and every model runs on it.
    out = tmp_path / "out"
    shutil.copytree(demo_out, out)
    store = Store(out)
    path = store.version_folder("2025-12", 1) / "manifest.json"
    moved = json.dumps(read_sealed(path)).replace(str(demo_tape), str(tmp_path / "gone"))
    for folder in (path.parent, store.report_folder("2025-12")):
        (folder / "manifest.json").write_bytes(sealed(json.loads(moved)))
    status, printed = cli("verify", "--recompute", "--out", out)
    assert status == 0 and "reproduced exactly" in printed, printed


@pytest.mark.long
def test_recompute_finds_a_figure_that_the_inputs_do_not_give(book, cli, monkeypatch):
    monkeypatch.setattr("lossbook.curves.exposure._cpr", lambda rows, found: 0.5)
    status, printed = cli("verify", "--recompute", "--out", book.out)
    assert status == 1
    assert "exposure_parameters" in printed and "summary.json differs at total" in printed


def test_every_figure_of_the_summary_leads_to_the_tape(demo_results):
    figures = [key for key, _ in leaves(demo_results.summary) if key not in ("as_of", "synthetic")]
    sources = {s for key in figures for s in locate(key, demo_results.records, "base")[1]}
    assert len(figures) > 50
    for source in sources:
        tables = [link.table for link in walk_back([source], demo_results.records, "base")]
        assert tables and "typed_performance" in tables, source


def test_a_column_is_traced_to_the_columns_it_uses_and_no_others(book, cli):
    status, printed = cli("trace", "events.lag", "--json", "--out", book.out)
    trail = json.loads(printed)
    used = {(row["table"], row["source_column"]) for row in trail["source_columns"]}
    assert status == 0 and ("performance", "balance") in used
    assert "sql/panel/event_exposures.sql" in [c for t in trail["tables"] for c in t["code"]]
    [panel] = [table for table in trail["tables"] if table["table"] == "loan_months"]
    assert "lag" in panel["columns"] and "behaviour_score" not in panel["columns"]
    assert "performance/2025-05.csv" in [file["path"] for file in trail["source_files"]]


def test_trace_shows_a_figure_and_a_loan_and_says_what_it_cannot_find(book, cli):
    summary = json.loads((book.out / "reports/2025-11/summary.json").read_text())
    printed = cli("trace", "total.quantiles.0.999", "--out", book.out)[1]
    assert f"{summary['total']['quantiles']['0.999']:,.2f}" in printed and "loans.csv" in printed
    loan = (book.tape / "performance/2025-11.csv").read_text().split("\n")[-2].split(",")[0]
    printed = cli("trace", "--loan", loan, "--out", book.out)[1]
    for part in (
        "performance/2025-11.csv, line",
        "loan_bands:",
        "cum_pd",
        "lgd",
        "stage",
        "credit_loss",
    ):
        assert part in printed
    assert (
        "Did you mean total.expected_loss" in cli("trace", "total.expected", "--out", book.out)[1]
    )
    assert cli("trace", "--loan", "nobody", "--out", book.out)[0] == 1


def causes(cli, book, old, new):
    found = json.loads(cli("diff", old, new, "--json", "--out", book.out)[1])
    totals = defaultdict(float)
    for step in found["expected_loss"]:
        totals[step["cause"]] += step["total_loss"]
    assert sum(totals.values()) == pytest.approx(2 * totals["end"])
    assert (totals["start"], totals["end"]) == pytest.approx(
        found["figures"]["total.expected_loss"]
    )
    return found, totals


@pytest.mark.long
def test_diff_puts_each_change_down_to_its_cause(book, cli):
    found, totals = causes(cli, book, "2025-10", "2025-11")
    assert totals["pool"] and totals["parameters"] and not totals["settings"]
    assert not found["settings"]

    first = json.loads((book.out / "reports/2025-11/summary.json").read_text())
    edit(book.config, "lgd = 0.4", "lgd = 0.6")
    book.publish()
    assert json.loads((book.out / "versions/2025-11/v1/summary.json").read_text()) == first
    found, totals = causes(cli, book, "2025-11@1", "2025-11@2")
    assert found["settings"] == {"assumptions.lgd": [0.4, 0.6]}
    assert totals["settings"] == pytest.approx(first["credit"]["expected_loss"] / 2, rel=1e-5)
    assert totals["pool"] == totals["parameters"] == 0
    provision = {step["cause"]: step["ecl"] for step in found["provision"] if step["ecl"]}
    assert list(provision) == ["opening", "settings", "closing"]
    assert [provision["opening"], provision["closing"]] == found["figures"]["ecl.total"]
    assert "Changed settings" in cli("diff", "2025-11", "2025-11", "--out", book.out)[1]


@pytest.fixture
def executed(monkeypatch):
    """The stages that ran, as opposed to being reused."""
    ran, execute = [], Run._execute

    def spy(run, stage, case):
        if run.store.parent is None:
            ran.append(f"{stage.name}@{case}" if case else stage.name)
        return execute(run, stage, case)

    monkeypatch.setattr(Run, "_execute", spy)
    return ran


def stale(cli, book):
    printed = cli("status", "--out", book.out)[1]
    months = {}
    for line in printed.splitlines():
        if line.startswith(" "):
            months[max(months)] |= set(line.rsplit(": ", 1)[1].split(", "))
        else:
            months[line[:7]] = set()
    return months


@pytest.mark.long
def test_only_what_depends_on_a_change_is_stale_and_runs_again(book, cli, executed):
    book.publish()
    assert executed == ["raw_files"]

    edit(book.config, "default_multiplier = 2", "default_multiplier = 3")
    assert stale(cli, book)["2025-11"] == {"simulation@harsh", "report"}
    edit(book.config, "scenarios = 200", "scenarios = 300")
    marked = stale(cli, book)["2025-11"]
    executed.clear()
    book.publish()
    assert {"simulation@base", "simulation@harsh"} <= set(executed[1:]) <= marked
    assert not {"panel", "curves", "pool", "workouts", "quality_gate"} & marked

    edit(book.config, "scenarios = 300", "scenarios = 200")
    edit(book.config, "default_multiplier = 3", "default_multiplier = 2")
    change_a_balance(book.tape / "performance" / "2025-11.csv")
    found = stale(cli, book)
    assert found["2025-10"] == set() and {"panel", "curves", "report"} <= found["2025-11"]
