"""lossbook from Python, with assets of the user's own, and in another Dagster project."""

import json
import re
from pathlib import Path

import dagster as dg
import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from small_book import change_a_balance, edit, files_in

import lossbook
from lossbook.errors import AssetError, InputError, QualityError, Skipped
from lossbook.pipelines.definitions import build_definitions

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
[EXAMPLE] = re.findall(r"```python\n(# my_assets.py.*?)```", PAGE, re.DOTALL)
MORE = """
import pyarrow as pa

@dg.asset
def mine(curves):
    return len(curves)

@dg.asset(ins={"simulation_summary": dg.AssetIn(metadata={"case": "harsh"})})
def harsh(simulation_summary: pa.Table, mine) -> pa.Table:
    return simulation_summary.append_column("mine", [[mine] * len(simulation_summary)])

@dg.asset
def joined(loans: duckdb.DuckDBPyRelation, pool: duckdb.DuckDBPyRelation):
    return loans.join(pool, "loan_id").aggregate("count(*) AS loans")

@dg.asset
def broken(pool):
    return pool["colour"]

@dg.asset
def odd(pool):
    return object()

@dg.asset_check(asset="curves", blocking=True)
def never(curves):
    return dg.AssetCheckResult(passed=False, description="Too steep.")
"""


def own_file(book, text):
    path = book.out.parent / "my_assets.py"
    path.write_text(text)
    return path


@pytest.mark.long
def test_the_pages_example_adds_assets(book):
    results = lossbook.run(book.tape, as_of="2025-11", out=book.out, defs=own_file(book, EXAMPLE))
    by_region = results.frame("provision_by_region")
    assert by_region["ecl"].sum() == pytest.approx(results.summary["ecl"]["total"], abs=0.01)
    assert set(by_region["region"]) <= set(results.frame("loans")["region"])
    assert results.version == 1 and results.report.is_file()
    with duckdb.connect(book.out / "warehouse.duckdb", read_only=True) as db:
        assert db.sql("SELECT DISTINCT as_of FROM history.monthly_balance").fetchall() == [
            ("2025-11",)
        ]
        assert len(db.sql("FROM provision_by_region")) == len(by_region)

    edit(book.config, "lgd = 0.4", "lgd = 0.5")
    book.publish()
    now = lossbook.open_results(book.out)
    assert now.has("monthly_balance") and not now.has("provision_by_region")
    assert lossbook.open_results(book.out, "2025-11@1").has("provision_by_region")


@pytest.mark.long
def test_a_failing_asset_is_named_and_the_rest_is_whole(book, cli):
    file = own_file(book, text := EXAMPLE + MORE)
    before = files_in(book.out / "reports" / "2025-11")
    status, printed = cli("run", book.tape, "--as-of", "2025-11", "--out", book.out, "--defs", file)
    line = text.splitlines().index('    return pool["colour"]') + 1
    assert status == 1 and f"broken failed at line {line}: KeyError: 'colour'" in printed
    assert "odd returned a value of type object" in printed and "Too steep." in printed
    assert "2025-11 is published whole" in printed and "Traceback" not in printed
    assert files_in(book.out / "reports" / "2025-11") == before
    assert cli("verify", "--out", book.out)[0] == 0
    results = lossbook.open_results(book.out)
    assert results.frame("joined")["loans"].item() == results.summary["loans"]


def test_own_assets_read_each_other_and_a_stress_case(book):
    file = own_file(book, EXAMPLE + MORE[: MORE.index("@dg.asset\ndef broken")])
    job = build_definitions(book.out, defs=file).resolve_job_def("own_assets")
    job.execute_in_process(partition_key="2025-10")
    results = lossbook.open_results(book.out, "2025-10")
    expected = results.frame("simulation_summary", case="harsh")
    assert not expected.equals(results.frame("simulation_summary"))
    pd.testing.assert_frame_equal(
        results.frame("harsh"), expected.assign(mine=len(results.frame("curves")))
    )
    assert not lossbook.open_results(book.out).has("harsh")

    edit(book.config, "[stress", "[events]\nprobation_months = 6\n[stress")
    with pytest.raises(dg.Failure, match="the settings events changed"):
        job.execute_in_process(partition_key="2025-10")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("import dagster\n1 / 0\n", "line 2: ZeroDivisionError"),
        ("def mine(:\n", "SyntaxError"),
        ("", "defines no asset"),
        ("import dagster\n@dagster.asset\ndef Curves(): ...\n", "curves, which is taken"),
        ("import dagster\n@dagster.asset\ndef mine(curvs): ...\n", "curvs"),
    ],
)
def test_a_file_that_cannot_be_used_is_explained_before_anything_runs(book, text, cause):
    with pytest.raises(AssetError, match=cause):
        lossbook.run(book.tape, out=book.out, defs=own_file(book, text))
    assert lossbook.open_results(book.out).summary["as_of"] == "2025-11"


def test_it_merges_into_a_project_with_its_own_storage_and_partitions(book):
    @dg.asset
    def latest(pool, simulation_summary: pa.Table):
        assert isinstance(simulation_summary, pa.Table)
        return len(pool)

    @dg.asset(partitions_def=dg.MonthlyPartitionsDefinition("2025-06-01"))
    def by_month(pool: pd.DataFrame):
        return len(pool)

    team = dg.Definitions(
        assets=[latest, by_month],
        jobs=[dg.define_asset_job("a", [latest]), dg.define_asset_job("b", [by_month])],
        resources={"io_manager": dg.InMemoryIOManager()},
        executor=dg.multiprocess_executor,
    )
    merged = dg.Definitions.merge(build_definitions(book.out), team)
    loans = {m: lossbook.open_results(book.out, m).summary["loans"] for m in ("2025-10", "2025-11")}
    result = merged.resolve_job_def("a").execute_in_process()
    assert result.output_for_node("latest") == loans["2025-11"] != loans["2025-10"]
    result = merged.resolve_job_def("b").execute_in_process(partition_key="2025-10-01")
    assert result.output_for_node("by_month") == loans["2025-10"]


def test_open_results_gives_what_was_published(book):
    results = lossbook.open_results(book.out, "2025-10")
    assert results.summary == json.loads((book.out / "reports/2025-10/summary.json").read_text())
    assert "2025-10@1" in repr(results) and "pool" in results.tables
    with pytest.raises(Skipped, match="no column colour"):
        results.frame("pool", ["balance", "colour"])
    with pytest.raises(InputError, match="no case mild"):
        results.frame("simulation_summary", case="mild")


def test_read_tape_gives_the_tables_of_a_run_and_writes_nothing(book):
    before = sorted(book.out.rglob("*"))
    tape = lossbook.read_tape(book.tape, as_of="2025-11")
    results = lossbook.open_results(book.out)
    change_a_balance(book.tape / "performance" / "2025-11.csv", lambda balance: "lots")
    for table in ("loans", "loan_months", "curves"):
        pd.testing.assert_frame_equal(getattr(tape, table), results.frame(table))
    assert sorted(book.out.rglob("*")) == before and not hasattr(tape, "colours")
    with pytest.raises(QualityError, match="lots"):
        lossbook.read_tape(book.tape, config={})
