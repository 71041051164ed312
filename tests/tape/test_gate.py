import datetime as dt
from decimal import Decimal

import pytest
from support import compute
from tape.forms import Form, month, rows_of, save, small_book, write

from lossbook.errors import ConfigError, QualityError
from lossbook.report.sections import tape as section
from lossbook.tape._rules import RULES

FAULTY = {
    "loans.csv": """loan_id,origination_date,term_months,amount_financed,apr
        A,2022-01,48,1000,0.1
        A,2022-01,48,1000,0.1
        B,2022-02,48,1000,0.1
        C,2022-01,48,1000,0.1
        C,2022-01,36,1000,0.1
        D,2022-01,900,1000,0.1
        E,2022-01,48,1000,0.1
        F,2022-01,48,1000,0.1
        G,2022-01,48,1000,0.1
        H,2022-01,48,1000,0.1
        I,2022-01,48,1000,0.1""",
    "performance.csv": """loan_id,month,balance,status,instalments_overdue
        A,2022-01,1000,,0
        A,2022-01,1000,active,0
        A,2022-02,1900,,0
        A,2022-03,900,,3
        B,2022-01,1000,,0
        B,2022-02,abc,,0
        B,2022-03,900,,0
        C,2022-03,900,,0
        F,2022-01,0,settled,0
        F,2022-02,0,settled,0
        F,2022-03,500,active,0
        G,2022-01,900,,0
        G,2022-02,800,,0
        G,2022-02,700,,0
        G,2022-03,600,,0
        H,2022-01,900,,0
        H,2022-02,,,0
        H,2022-03,-5,,0
        I,2022-01,900,vt,0
        I,2022-02,300,default,0
        I,2022-03,0,written_off,0
        Z,2022-03,900,,0""",
    "cashflows/1.csv": """loan_id,date,amount,kind
        I,2022-02-03,50,payment
        I,2022-02-03,50,payment
        G,2022-02-03,9,cost
        Y,2022-02-03,9,cost
        I,2021-02-03,9,cost""",
    "cashflows/2.csv": "loan_id,date,amount,kind\nI,2022-02-03,50,payment",
    "macro.csv": "month,u\n2022-01,4\n2022-02,4\n2022-02,5\n2022-03,x",
}


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    return write(tmp_path_factory.mktemp("faulty"), FAULTY)


@pytest.fixture(scope="module")
def tolerated(faulty):
    return compute(faulty, "loans", {"quality": {"tolerance": 0.5}})


def test_one_run_tells_every_error_with_table_rule_count_and_rows(faulty):
    with pytest.raises(QualityError) as raised:
        compute(faulty, "loans", {"quality": {"rules": {"gap": {"severity": "error"}}}})
    for told in (
        "loans: conflict, 2 of 11 rows",
        "loans.csv line 7, loan D: term_months '900' is above 600",
        "performance.csv line 7, loan B, 2022-02: balance 'abc'",
        "performance: after_closure, 1 of 22 rows",
        "performance: gap, 1 of 22 rows",
        "cashflows: orphan, 1 of 6 rows",
        "macro: conflict",
    ):
        assert told in str(raised.value)
    assert "duplicate" not in str(raised.value)


def test_bad_rows_go_to_quarantine_with_file_line_and_rule(tolerated):
    found = {}
    for file, line, rule in rows_of(tolerated, "quarantine", "source_file", "source_line", "rule"):
        found.setdefault(file, {})[line] = rule
    assert found == {
        "loans.csv": {3: "duplicate", 5: "conflict", 6: "conflict", 7: "range", 8: "no_history"},
        "performance.csv": {3: "duplicate", 6: "before_origination", 7: "unreadable"}
        | {9: "loan_quarantined", 12: "after_closure", 14: "conflict", 15: "conflict"}
        | {18: "missing", 19: "range", 23: "orphan"},
        "cashflows/1.csv": {5: "orphan", 6: "before_origination"},
        "cashflows/2.csv": {2: "duplicate"},
        "macro.csv": {3: "conflict", 4: "conflict", 5: "unreadable"},
    }


def test_doubtful_rows_are_kept_and_reported(tolerated):
    assert set(rows_of(tolerated, "quality_findings", "rule", "loan_id", "source_line")) == {
        ("balance_jump", "A", 4),
        ("arrears_jump", "A", 5),
        ("gap", "G", 16),
        ("vanished", "H", 17),
        ("repeated_cashflow", "I", 3),
        ("no_default", "G", 4),
    }
    assert rows_of(tolerated, "cashflows", "amount") == [9, 50, 50]


def test_rows_read_are_rows_kept_and_rows_quarantined(tolerated):
    counts = rows_of(tolerated, "quality_counts")
    assert [count["rows_read"] for count in counts] == [11, 22, 6, 4]
    for count in counts:
        assert count["rows_kept"] == tolerated.stored(count["table"]).rows
        assert count["rows_read"] == count["rows_kept"] + count["rows_quarantined"]


def test_the_report_names_no_loan(tolerated):
    shown = [note.text for note in tolerated.notes] + [check.message for check in tolerated.checks]
    shown += [b.frame.to_csv() for b in section.build(tolerated).blocks if hasattr(b, "frame")]
    assert "Set aside" in shown[0]
    assert not any(".csv line" in text or "loan A" in text for text in shown)


def test_each_month_is_checked_against_the_last(tmp_path):
    terms = {"origination_date": month(0), "term_months": 48, "amount_financed": 900, "apr": 0.1}
    rows = [
        {"loan_id": str(loan), "month": month(age), "balance": balance, **terms}
        | {"term_months": 60 if (loan, age) == (0, 4) else 48}
        for age, loans, balance in ((0, 40, 900), (1, 40, 400), (3, 40, 390), (4, 25, 600))
        for loan in range(loans)
    ]
    tape = save({"extract": rows}, tmp_path)
    with pytest.raises(QualityError, match="2022-05: 15 of 40 live loans have no row"):
        compute(tape, "loans")
    results = compute(tape, "loans", {"quality": {"vanished_share": 0.5}})
    failed = {rule: n for rule, n in rows_of(results, "quality_results", "rule", "failed") if n}
    assert failed == {"gap": 40, "vanished": 15, "terms_change": 1} | dict.fromkeys(
        ("month_missing", "count_change", "balance_change"), 1
    )
    assert set(rows_of(results, "quality_results", "rule")) >= set(RULES)


@pytest.mark.parametrize("layout", ["monthly", "flat"])
def test_later_data_changes_no_table_and_no_result(tmp_path, layout):
    book = small_book()
    known = {
        "loans": book["loans"],
        "performance": [row for row in book["performance"] if row["month"] <= month(5)],
    }
    seasoned = book["loans"][0] | {"loan_id": "joins later", "region": 'THE "NORTH"'}
    book["loans"] = [*book["loans"], seasoned, seasoned | {"loan_id": "new", "apr": -1}]
    book["loans"][-1]["origination_date"] = month(7)
    later = {"month": month(7), "balance": Decimal(-1), "status": "odd"}
    book["performance"] += [{"loan_id": loan, **later} for loan in ("joins later", "new", "new")]
    before, after = (
        compute(save(each, tmp_path / name, Form(layout=layout)), "loans", as_of=month(5))
        for name, each in (("before", known), ("after", book))
    )
    for table in ("loans", "performance", "cashflows", "quality_results", "quality_counts"):
        assert before.stored(table).sha256 == after.stored(table).sha256, table


def test_expectations_built_in_and_of_ones_own(tmp_path):
    book = small_book()
    book["loans"][0]["term_months"] = 400
    between = {"type": "expect_column_values_to_be_between"}
    expectations = [
        {"name": "cheap", "kwargs": {"column": "apr", "max_value": 0.001}, **between},
        {"name": "fine", "kwargs": {"column": "apr", "max_value": 1}, **between},
        {"name": "open", "table": "performance", "sql": "balance > 0"},
        {"name": "few", "table": "performance", "sql": "balance > 0", "tolerance": 0.2},
    ]
    strict = {"quality": {"expectations": expectations}}
    with pytest.raises(QualityError) as raised:
        compute(save(book, tmp_path), "loans", strict, dt.date(2022, 8, 1))
    message = str(raised.value)
    for told in ("loans: cheap, 6 of 6", "performance: open, 4 of 30", "loan 123", "month_empty"):
        assert told in message
    assert "fine" not in message and "few" not in message

    results = compute(tmp_path, "loans")
    assert ("unusual_term", "warning") in rows_of(results, "quality_results", "rule", "outcome")
    with pytest.raises(ConfigError, match="is not valid"):
        compute(tmp_path, "loans", {"quality": {"expectations": [{"type": "expect_wonders"}]}})


def test_costs_exported_as_negative_sums_are_an_error(tmp_path):
    book = small_book()
    flow = book["cashflows"][0] | {"kind": "cost", "content": "own", "troubled": "own"}
    book["cashflows"] = [flow | {"amount": Decimal(-cost)} for cost in range(1, 9)]
    # Own columns that share a name with another table's must do no harm.
    book["loans"] = [
        loan | {"month": 1, "status": "x", "term_months": 400} for loan in book["loans"]
    ]
    book["performance"] = [row | {"amount_financed": 1} for row in book["performance"]]
    with pytest.raises(QualityError, match="cashflows: reversed_signs, 8 of 8"):
        compute(save(book, tmp_path), "loans")


def test_the_real_tape_passes_with_no_config(shared_data):
    results = compute(shared_data / "ally-2017", "loans")
    assert rows_of(results, "quality_counts", "rows_kept")[:3] == [3454, 109_002, 200]
    assert results.stored("quarantine").rows == 0
