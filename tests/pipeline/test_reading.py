import duckdb
import pandas as pd
import pytest

from lossbook._duck import connect
from lossbook.core.ids import is_in, rows_of
from lossbook.store import results


def test_a_table_is_the_same_frame_by_either_route(demo_results, monkeypatch):
    monkeypatch.setattr(results, "_MANY_ROWS", 0)
    for record in demo_results.records.values():
        for table in record.tables if record.case in (None, "base") else ():
            plain = demo_results.connection.execute(f"FROM {demo_results.scan(table)}").df()
            pd.testing.assert_frame_equal(demo_results.frame(table), plain, obj=table)


@pytest.mark.parametrize("table", ["performance", "loan_months"])
def test_history_is_stored_by_loan_and_month(demo_results, table):
    rows = demo_results.frame(table, ["loan_id", "month"])
    assert pd.MultiIndex.from_frame(rows).is_monotonic_increasing


def test_a_connection_inherits_nothing_from_the_one_before(tmp_path):
    spilling = "SELECT count(*) FROM (SELECT DISTINCT md5(range::VARCHAR) FROM range(2_000_000))"
    for name, query in (("first", "SELECT 1"), ("second", spilling), ("third", "SELECT 1")):
        with connect(tmp_path / name, 0.08) as db:
            settings = "SELECT current_setting('temp_directory'), getvariable('kept')"
            assert db.execute(settings).fetchall() == [(str(tmp_path / name), None)]
            with pytest.raises(duckdb.CatalogException):
                db.execute("FROM behind")
            db.execute("SET VARIABLE kept = 1")
            db.execute(f"CREATE TEMP TABLE behind AS {query}")
            assert (tmp_path / name).exists() == (query == spilling)


def test_loans_are_matched_by_their_exact_id():
    loans = pd.DataFrame({"loan_id": ["7", "007", "a"], "balance": [1, 2, 3]})
    wanted = pd.Series(["a", "007", "a"], index=[5, 6, 7])
    assert rows_of(loans, wanted)["balance"].to_dict() == {5: 3, 6: 2, 7: 3}
    assert is_in(pd.Series(["A", "07", "7"]), loans["loan_id"]).tolist() == [False, False, True]
    with pytest.raises(KeyError, match="07"):
        rows_of(loans, pd.Series(["a", "07"]))
