"""Tapes with one row for each loan."""

import datetime as dt
import zipfile

import pytest
from tape.forms import rows_of, typed, write

from lossbook.errors import InputError

LIST = """loan_id,origination_date,term_months,amount_financed,apr,status,last_payment_date,\
recoveries,months_paid
    good,2020-01-15,12,1200,0,settled,2021-01-15,0,12
    lost,2020-01-15,12,1200,0,written_off,2020-05-15,150,4
    never,2020-01-15,12,1200,0,written_off,,0,0
    open,2020-09-15,12,1200,0,active,2021-03-15,0,6
    late,2020-09-15,12,1200,0,in arrears,2020-11-15,0,2"""


def histories(results):
    found = {}
    for loan, *row in rows_of(results, "typed_performance", "loan_id", "balance", "status"):
        found.setdefault(loan, []).append(tuple(row))
    return found


def on_schedule(months):
    return [(1200 - 100 * age, "active") for age in range(months)]


def test_months_follow_the_schedule_and_reveal_no_later_default(tmp_path):
    results = typed(write(tmp_path, {"book.csv": LIST}))
    assert histories(results) == {
        "good": [*on_schedule(12), (0, "settled")],
        "lost": [*on_schedule(7), (800, "written_off")],
        "never": [*on_schedule(3), (1200, "written_off")],
        "open": on_schedule(7),
        "late": [*on_schedule(5), (1000, "default"), (1000, "default")],
    }
    flows = rows_of(results, "typed_cashflows", "loan_id", "date", "amount")
    assert flows == [("lost", dt.date(2021, 2, 28), 150)]
    outcomes = {"status", "last_payment_date", "recoveries", "months_paid"}
    assert outcomes.isdisjoint(results.columns("typed_loans"))
    assert any("Every month was rebuilt" in note.text for note in results.notes)

    earlier = typed(tmp_path, as_of="2020-03")
    assert histories(earlier) == dict.fromkeys(("good", "lost", "never"), on_schedule(3))
    assert not rows_of(earlier, "typed_cashflows")


def test_a_mistyped_year_and_a_list_of_survivors_are_refused(tmp_path):
    rows = [f"{n},2020-01,12,1200,0,active,2020-{2 + n % 5:02}" for n in range(120)]
    header = "loan_id,origination_date,term_months,amount_financed,apr,status,last_payment_date"
    write(tmp_path, {"loans.csv": "\n".join([header, *rows, "x,2020-01,12,1200,0,active,2029-05"])})
    with pytest.raises(InputError, match=r"line 122 has a date in 2029-05.*extract_month"):
        typed(tmp_path)
    with pytest.raises(InputError, match="open loans alone"):
        typed(tmp_path, {"tape": {"loan_list": {"extract_month": "2021-06"}}})


def test_lending_clubs_zip_needs_no_mapping(tmp_path):
    text = """Notes offered by Prospectus (see the lender's site)
"id","funded_amnt","term","int_rate","grade","issue_d","loan_status","last_pymnt_d","total_pymnt"
"","5000"," 36 months"," 10.65%","B","Dec-2011","Fully Paid","Jan-2013","5600"

Loans that do not meet the credit policy
"","2500"," 60 months","  7.90%","C","Dec-2011","Does not meet the credit policy. \
Status:Charged Off","Apr-2012","300"


Total amount funded in policy code 1: 7500
Total amount funded in policy code 2: 0
"""
    with zipfile.ZipFile(tmp_path / "LoanStats3a.csv.zip", "w") as archive:
        archive.writestr("LoanStats3a.csv", text)
    results = typed(tmp_path)
    loans = rows_of(results, "typed_loans", "term_months", "apr", "grade", "problem")
    assert loans == [(36, 0.1065, "B", None), (60, 0.079, "C", None)]
    assert [(len(rows), rows[-1][1]) for rows in histories(results).values()] == [
        (14, "settled"),
        (8, "written_off"),
    ]
    assert any("is the sum of funded_amnt" in note.text for note in results.notes)


def test_the_published_lending_club_file(shared_data):
    results = typed(shared_data / "as-published" / "lending-club")
    totals = results.frame("typed_performance", ["status"])["status"].value_counts()
    assert (totals["settled"], totals["written_off"]) == (6900, 1377)
