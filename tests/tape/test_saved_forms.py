import datetime as dt
import json

import pandas as pd
import pytest
from tape.forms import Form, assert_holds, rows_of, save, small_book, typed, write, write_workbook

from lossbook.assets.tape import tape_months, tape_signature
from lossbook.config import Config
from lossbook.errors import ConfigError, InputError
from lossbook.tape import _sheets


@pytest.mark.parametrize("seed", range(16))
def test_any_saved_form_gives_the_same_tables(tmp_path, seed):
    book = small_book()
    assert_holds(typed(save(book, tmp_path / "my [copy] *", Form.random(seed))), book)


def test_one_workbook_holds_every_table(tmp_path):
    book = small_book()
    sheets = {name.title(): Form().grid(rows, typed=True) for name, rows in book.items()}
    write_workbook(tmp_path / "book.xlsx", {"Read me": [["Made in May"]], **sheets})
    results = typed(tmp_path / "book.xlsx")
    assert_holds(results, book)
    assert set(rows_of(results, "typed_loans", "source_file")) == {"book.xlsx[Loans]"}
    assert "book.xlsx[Read me]" in results.notes[0].text


def test_a_file_that_another_setting_names_is_no_part_of_the_tape(tmp_path):
    write(save(small_book(), tmp_path), {"downturn.csv": "DATE,UNRATE\n2022-01-01,9"})
    results = typed(tmp_path, {"emv": {"scenarios": str(tmp_path / "downturn.csv")}})
    assert (results.stored("typed_macro").rows, results.notes) == (0, [])


def test_mapping_by_name_position_code_unit_and_sql(tmp_path):
    files = {
        "deals.txt": "7|01022022|4|1000000|990|-999",
        "h/jan.dat": """Ref,When,Capital,Interest,St,Handed Back
            7,03/04/22,"1,000.50",20,L,N
            7,03/05/22,900,-,C,Y""",
    }
    loans = {
        "loan_id": 1,
        "origination_date": {"column": 2, "format": "%d%m%Y"},
        "term_months": {"column": 3, "scale": 12},
        "amount_financed": {"column": 4, "scale": 0.01},
        "apr": {"column": 5, "unit": "basis_points"},
        "credit_score": {"column": 6, "no_value": "-999"},
    }
    history = {
        "loan_id": "ref",
        "month": "When",
        "balance": {"sql": "capital + coalesce(number(Interest), 0)"},
        "status": {"sql": "if(\"Handed Back\" = 'Y', 'vt', St)", "codes": {"L": "active"}},
    }
    settings = {
        "date_order": "dmy",
        "loans": {"files": "deals.txt", "header": False, "columns": loans},
        "performance": {"files": "h", "columns": history},
    }
    results = typed(write(tmp_path, files), {"tape": settings})
    assert rows_of(results, "typed_loans", *loans) == [
        ("7", dt.date(2022, 2, 1), 48, 10_000, 0.099, None)
    ]
    assert rows_of(results, "typed_performance", "month", "balance", "status") == [
        (dt.date(2022, 4, 1), 1020.5, "active"),
        (dt.date(2022, 5, 1), 900, "vt"),
    ]
    sources = rows_of(results, "source_columns", "column", "source_column", "expression")
    assert {("month", "When", None), ("balance", None, history["balance"]["sql"])} <= set(sources)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"balance": {"sql": "(SELECT 1)"}}, "columns of one row"),
        ({"balance": {"sql": "1; SELECT 2"}}, "not one SQL expression"),
        ({"balance": {"sql": "status::INT"}}, "balance. failed: Conversion"),
        ({"status": {"codes": {"X": "gone"}}}, "'gone' is not one of"),
        ({"days_past_du": "balance"}, "Did you mean days_past_due"),
    ],
)
def test_a_wrong_mapping_names_its_setting(tmp_path, column, message):
    with pytest.raises(ConfigError, match=message):
        typed(save(small_book(), tmp_path), {"tape": {"performance": {"columns": column}}})


def test_each_monthly_file_is_read_in_its_own_spelling(tmp_path):
    head = "loan_id;month;balance;origination_date;term_months;amount_financed;apr\n"
    files = {
        "a.csv": head + "1;31/01/2022;1.234,50;2022-01;48;2000;9,9",
        "b.csv": head + "2;02/28/2022;1,234.50;2022-01;48;2000;0.099",
    }
    results = typed(write(tmp_path, files))
    assert rows_of(results, "typed_performance", "balance") == [1234.5, 1234.5]
    assert rows_of(results, "typed_loans", "apr") == [0.099, 0.099]


def test_every_table_that_cannot_be_read_is_told_at_once(tmp_path):
    files = {
        "loans.csv": "loan_id,origination_date,term,amount_financed\n1,2022-01,48,100",
        "performance.csv": "loan_id,month,balance\n1,01/02/2022,100",
    }
    with pytest.raises(InputError) as raised:
        typed(write(tmp_path, files))
    for told in ("no columns term_months, ", "apr. Its header", "'01/02/2022'", "date_order"):
        assert told in str(raised.value)


def test_names_and_values_stay_data(tmp_path):
    odd = "x\"'); SELECT 1; --"
    book = small_book()
    book["loans"] = [loan | {odd: odd, "problem": "none"} for loan in book["loans"]]
    save(book, tmp_path)
    (tmp_path / "performance").mkdir()
    (tmp_path / "performance.csv").rename(tmp_path / "performance" / f"{odd}.csv")
    results = typed(tmp_path)
    assert set(rows_of(results, "typed_loans", "x_select_1", "problem")) == {(odd, None)}
    assert set(rows_of(results, "typed_performance", "source_file")) == {f"performance/{odd}.csv"}


def test_own_columns_are_numbers_only_if_all_are(tmp_path):
    files = {
        "loans.csv": """loan_id,origination_date,term_months,amount_financed,apr,fuel_type,a,b,c,d
            1,2022-01,48,100,0.1,Diesel,1.5,007,1,12%
            2,2022-01,48,100,0.1,DIESEL ,n/a,8,x,
            3,2022-01,48,100,0.1,Diesel,2,9,3,3%""",
        "performance.csv": "loan_id,month,balance\n1,2022-01,100",
    }
    assert rows_of(typed(write(tmp_path, files)), "typed_loans", "fuel_type", *"abcd") == [
        ("Diesel", 1.5, "007", "1", 0.12),
        ("Diesel", None, "8", "x", None),
        ("Diesel", 2.0, "9", "3", 0.03),
    ]


def test_a_time_stamp_keeps_the_day_of_its_own_zone(tmp_path):
    pd.DataFrame(
        {"loan_id": [1], "month": [pd.Timestamp("2022-07-01", tz="Europe/London")], "balance": 1.0}
    ).to_parquet(tmp_path / "performance.parquet")
    assert tape_months(tmp_path, Config(), tmp_path / ".cache")[1] == dt.date(2022, 7, 1)


def test_only_new_changed_or_damaged_files_are_parsed_again(tmp_path, monkeypatch):
    tape, cache = save(small_book(), tmp_path / "tape", Form(layout="monthly")), tmp_path / "cache"
    parsed, store = [], _sheets._store
    monkeypatch.setattr(_sheets, "_store", lambda *a: parsed.append(a[1]) or store(*a))
    signature = tape_signature(tape, Config())
    assert tape_months(tape, Config(), cache) == (dt.date(2022, 3, 1), dt.date(2022, 7, 1))
    write(tape, {"performance/next.csv": "loan_id,month,balance\n123,2022-08,1"})
    parsed.clear()
    assert tape_months(tape, Config(), cache)[1] == dt.date(2022, 8, 1)
    assert parsed == ["performance/next.csv"]
    assert tape_signature(tape, Config()) != signature

    entries = sorted(cache.glob("tape/*.json"))
    described, seal = json.loads(entries[0].read_text())
    described["layout"]["names"].reverse()
    entries[0].write_text(json.dumps([described, seal]))
    rows = [
        path.with_name(json.loads(path.read_text())[0]["rows"] + ".parquet") for path in entries
    ]
    rows[1].write_bytes(rows[2].read_bytes())
    parsed.clear()
    tape_months(tape, Config(), cache)
    assert len(parsed) == 2


def test_a_file_that_changes_while_it_is_read_is_refused(tmp_path, monkeypatch):
    tape, store = save(small_book(), tmp_path / "tape"), _sheets._store

    def store_then_grow(path, *rest):
        layout = store(path, *rest)
        path.write_bytes(path.read_bytes() + b"\n")
        return layout

    monkeypatch.setattr(_sheets, "_store", store_then_grow)
    with pytest.raises(InputError, match=r"performance\.csv changed while it was being read"):
        tape_months(tape, Config(), tmp_path / "cache")
    assert not list((tmp_path / "cache" / "tape").iterdir())
