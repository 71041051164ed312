import json
import tomllib
from pathlib import Path

import pytest
from tape.forms import Form, assert_holds, save, small_book, typed, write

from lossbook.pipelines.cli import main
from lossbook.tape._dictionary import data_dictionary
from lossbook.tape._proposal import propose

NAMES = {
    "loan_id": "Agreement No",
    "origination_date": "StartDt",
    "term_months": "Term",
    "amount_financed": "Advance (£)",
    "apr": "Rate",
    "month": "Month End",
    "balance": "CurBal",
    "status": "Acct Status",
    "date": "Txn Date",
    "amount": "Txn Amt",
    "kind": "Txn Type",
}
CODES = {"active": "LIVE", "written_off": "W", "settled": "Paid Off", "sale": "Auction"}


def lossbook(*arguments):
    with pytest.raises(SystemExit) as raised:
        main([str(argument) for argument in arguments])
    return raised.value.code


def test_check_prints_the_totals_and_writes_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(save(small_book(), tmp_path, Form(rates="percent")))
    before = sorted(tmp_path.rglob("*"))
    assert lossbook("check", ".", "--json") == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out) == {
        "loans": 6,
        "loan_months": 30,
        "first_month": "2022-03",
        "last_month": "2022-07",
        "final_status": {"active": 2, "settled": 2, "written_off": 2},
        "cashflows": {"debt_sale": -2101.0, "sale": 8642.18},
    }
    assert "apr was read as a percentage" in printed.err
    assert sorted(tmp_path.rglob("*")) == before


def test_check_fails_a_tape_with_no_rows_to_use(tmp_path, capsys):
    tape = write(
        save(small_book(), tmp_path / "t"), {"performance.csv": "loan_id,month,balance\n9,x,1"}
    )
    assert lossbook("check", tape, "--problems", tmp_path / "problems.csv") == 1
    assert "performance.csv line 2, loan 9: month 'x'" in capsys.readouterr().err
    assert "performance,unreadable,performance.csv,2,9" in (tmp_path / "problems.csv").read_text()


def test_check_fails_a_tape_with_only_a_header(tmp_path, capsys):
    write(save(small_book(), tmp_path), {"performance.csv": "loan_id,month,balance"})
    assert lossbook("check", tmp_path) == 1
    told = capsys.readouterr().err
    assert "no rows in performance.csv" in told and "month_empty" in told


@pytest.mark.parametrize("flat", [False, True])
def test_init_proposes_a_mapping_that_reads_the_tape(tmp_path, capsys, flat):
    book = small_book()
    terms = {loan["loan_id"]: loan for loan in book["loans"]}
    theirs = {"recoveries": book["cashflows"]} | ({} if flat else {"agreements": book["loans"]})
    for row in book["performance"]:
        rows = theirs.setdefault(f"snap_{row['month']:%Y%m}", [])
        rows.append(row | terms[row["loan_id"]] if flat else row)
    theirs = {
        file: [{NAMES.get(k, k): CODES.get(v, v) for k, v in row.items()} for row in rows]
        for file, rows in theirs.items()
    }
    assert lossbook("init", save(theirs, tmp_path, Form(title=True))) == 0
    doubts = capsys.readouterr().out
    assert 'apr = "Rate"' in doubts and 'codes."W"' in doubts and "CurBal" not in doubts
    assert "passes the quality gate" in doubts
    config = tmp_path / "lossbook.toml"
    assert tomllib.loads(config.read_text("utf-8"))["tape"]["performance"]["files"] == [
        "snap_*.csv"
    ]
    assert_holds(typed(tmp_path, config), book)
    assert lossbook("init", tmp_path) == 1
    assert "--force" in capsys.readouterr().err


def test_init_lists_the_columns_of_a_file_with_no_header(tmp_path, capsys):
    write(tmp_path, {"dump.txt": "17|2022-01-31|950.5\n17|2022-02-28|900"})
    assert lossbook("init", tmp_path) == 0
    text = (tmp_path / "lossbook.toml").read_text()
    assert tomllib.loads(text)["tape"]["performance"]["header"] is False
    assert "# Column 2: 2022-01-31, 2022-02-28" in text
    assert "This still fails" in capsys.readouterr().out


def test_init_judges_a_list_by_its_values(tmp_path):
    rows = ["Key,hardship_start_date,issue_d,Term,LoanAmount,BorrowerRate,LoanStatus,ClosedDate,"]
    rows[0] += "RevolvingBalance,CreditGrade,RiskRating,LP_GrossPrincipalLoss"
    for n in range(30):
        status = ["Completed", "Chargedoff", "Past Due (1-15 days)"][n % 3]
        closed, lost = "2021-03-09" * (n % 3 < 2), n % 3 == 1
        rows.append(
            f"K{n:04},{'2021-01-05' * (n == 4)},Jan-2020,36,{2000 + n},0.1,{status},{closed},"
            f"{900 + n},{'AB'[n % 2]},{'XD'[lost]},{1500 * lost}"
        )
    shape, text = propose(write(tmp_path, {"export.csv": "\n".join(rows)}))
    columns = tomllib.loads(text)["tape"]["loans"]["columns"]
    assert "one row for each loan" in shape
    assert set(columns.pop("status")["codes"].values()) == {"settled", "written_off", "in_arrears"}
    assert columns == {
        "origination_date": "issue_d",
        "term_months": "Term",
        "amount_financed": "LoanAmount",
        "apr": "BorrowerRate",
        "closed_date": "ClosedDate",
        "default_balance": "LP_GrossPrincipalLoss",
        "credit_grade": "CreditGrade",
    }


def test_the_data_dictionary_is_the_one_the_code_prints():
    page = Path(__file__).parents[2] / "docs" / "data-dictionary.md"
    assert page.read_text("utf-8") == data_dictionary()
