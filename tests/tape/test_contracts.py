"""Changed terms, other frequencies and effective rates."""

import datetime as dt

import pytest
from tape.forms import rows_of, typed, write

TERMS = "loan_id,origination_date,term_months,amount_financed,apr"


def test_instalments_and_arrears_become_monthly(tmp_path):
    files = {
        "loans.csv": f"""{TERMS},instalment,payment_frequency
            a,2022-01,12,5200,0,100,Weekly
            b,2022-01,12,5200,0,200,bi-weekly
            c,2022-01,12,5200,0,400,4 weekly
            d,2022-01,12,5200,0,433.33,W
            e,2022-01,12,5200,0,1300,QUTR
            f,2022-01,12,5200,0,433.33,""",
        "performance.csv": "loan_id,month,balance,instalments_overdue\n"
        + "".join(
            f"{loan},2022-06,900,{n}\n"
            for loan, n in zip("abcdef", (13, 6, 4, 4, 1, 2), strict=True)
        ),
    }
    results = typed(write(tmp_path, files))
    assert [float(x) for x in rows_of(results, "typed_loans", "instalment")] == [433.33] * 6
    spelt = rows_of(results, "typed_loans", "payment_frequency")
    assert spelt == ["weekly", "fortnightly", "four-weekly", "weekly", "quarterly", None]
    assert rows_of(results, "typed_performance", "instalments_overdue") == [3, 2, 3, 0, 1, 2]


def test_an_effective_apr_is_made_nominal(tmp_path):
    files = {
        "loans.csv": f"{TERMS}\na,2022-01,12,5200,{1.01**12 - 1}",
        "performance.csv": "loan_id,month,balance\na,2022-01,5200",
    }
    results = typed(write(tmp_path, files), {"tape": {"apr_is": "effective"}})
    assert rows_of(results, "typed_loans", "apr") == [pytest.approx(0.12)]


def test_a_column_of_ones_own_with_a_newer_fields_name_stops_nothing(tmp_path):
    files = {
        "loans.csv": f"{TERMS},maturity_date,payment_frequency\na,2022-01,12,5200,0,01/02/2023,DD",
        "performance.csv": """loan_id,month,balance,forborne,in_litigation,current_term_months,x
            a,2022-01,5200,Y,0,0,2023-01-31
            a,2022-02,5200,partly,TRUE,18,open""",
    }
    columns = {"maturity_date": "x", "maturity_dates": "x"}
    results = typed(write(tmp_path, files), {"tape": {"performance": {"columns": columns}}})
    new = ("forborne", "in_litigation", "current_term_months", "maturity_date", "problem")
    assert rows_of(results, "typed_performance", *new) == [
        (True, False, None, dt.date(2023, 1, 31), None),
        (None, True, 18, None, None),
    ]
    assert rows_of(results, "typed_loans", "maturity_date", "payment_frequency") == [(None, "DD")]
    warned = " ".join(note.text for note in results.notes if note.kind == "warning")
    assert all(told in warned for told in ("'partly'", "'0'", "'open'", "'DD'", "date_order"))
