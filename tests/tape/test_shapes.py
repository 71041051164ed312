"""Months in names and headers, zips, totals, time zones, and files that must not be left out."""

import datetime as dt
import random
import zipfile
from zoneinfo import ZoneInfo

import pytest
from support import compute
from tape.forms import Form, assert_holds, rows_of, save, small_book, typed, write, write_workbook

from lossbook.errors import InputError, QualityError
from lossbook.tape import _limits
from lossbook.tape._archive import unpack
from lossbook.tape._calendar import named_month
from lossbook.tape._schema import Field
from lossbook.tape._table import read_table
from lossbook.tape._zones import local_days

LOANS = "loan_id,origination_date,term_months,amount_financed,apr\n" + "".join(
    f"{loan},2021-12,48,1000,0.1\n" for loan in "ABC"
)
HEADER = "loan_id,month,balance\n"
JANUARY = HEADER + "A,2022-01,900\nB,2022-01,800\nC,2022-01,700"


def test_a_workbook_with_a_sheet_for_each_month_and_names_of_its_own(tmp_path):
    book, months = small_book(), {}
    for row in book["performance"]:
        undated = {name: value for name, value in row.items() if name != "month"}
        months.setdefault(f"{row['month']:%b %y}", []).append(undated)
    sheets = {"Agreements": book["loans"], "Money in": book["cashflows"], **months}
    sheets["Economy"] = [{"month": dt.date(2022, 3, 1), "unemployment": 4}]
    write_workbook(tmp_path / "Book.xlsx", {k: Form().grid(rows) for k, rows in sheets.items()})
    results = typed(tmp_path)
    assert_holds(results, book)
    assert rows_of(results, "typed_macro", "series", "value") == [("unemployment", 4)]


def test_any_usual_name_gives_its_month():
    rng = random.Random(1)
    spellings = ["%Y-%m", "%Y%m", "%Y%m%d", "%Y_%m_%d", "%d.%m.%Y", "%b-%y", "%B_%Y", "%Y-%b"]
    spellings += ["%m-%Y", "%d%b%Y", "%Y/%m"]
    for _ in range(300):
        day = dt.date(rng.randrange(2000, 2035), rng.randrange(1, 13), 28)
        start, end = rng.choice(["", "tape_", "Book 7/perf "]), rng.choice(["", "_v2", " (1)"])
        name = f"{start}{day.strftime(rng.choice(spellings))}{end}.csv"
        assert named_month(name, None) == day.replace(day=1), name
    assert [named_month(n, None) for n in ("part-00012.csv", "2022.csv", "market.csv")] == [
        None
    ] * 3


def test_a_column_for_each_month_shows_a_final_status_only_at_the_end(tmp_path):
    wide = """loan_id,status,Jan-22,Feb-22,Mar-22,Apr-22
        A,active,0,900,800,700
        B,written_off,500,500,0,0
        C,settled,,0,,"""
    results = typed(write(tmp_path, {"loans.csv": LOANS, "balances.csv": wide}))
    rows = rows_of(results, "typed_performance", "loan_id", "month", "balance", "status")
    assert [(loan, month.month, *rest) for loan, month, *rest in rows] == [
        *[("A", 2, 900, "active"), ("A", 3, 800, "active"), ("A", 4, 700, "active")],
        *[("B", 1, 500, "active"), ("B", 2, 500, "active")],
        *[("B", 3, 0, "written_off"), ("B", 4, 0, "written_off"), ("C", 2, 0, "settled")],
    ]


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def test_a_zips_names_never_leave_its_folder(tmp_path):
    names = ["../up.csv", f"{tmp_path}/absolute.csv", "a\\..\\..\\b.csv"]
    archive = zipped(tmp_path / "t.zip", dict.fromkeys(names, "x"))
    copies = unpack(archive, "t.zip", tmp_path / "in")
    assert not any(".." in name or name.startswith("/") for name in copies)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {archive, *copies.values()}
    assert {path.parent for path in copies.values()} == {tmp_path / "in"}


def test_a_zip_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "SOURCE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to 1,001 bytes, over the limit"):
        unpack(zipped(tmp_path / "t.zip", {"a.csv": "0" * 1001}), "t.zip", tmp_path / "in")
    assert not (tmp_path / "in").exists()


def test_a_damaged_zip_is_refused_or_gives_the_right_bytes(tmp_path):
    whole, rng = zipped(tmp_path / "t.zip", {"loans.csv": LOANS}).read_bytes(), random.Random(2)
    refused = 0
    for turn in range(300):
        data = bytearray(whole)
        data[rng.randrange(len(data))] = rng.randrange(256)
        (tmp_path / "t.zip").write_bytes(data[: rng.choice([None, None, rng.randrange(200)])])
        try:
            copies = unpack(tmp_path / "t.zip", "t.zip", tmp_path / str(turn))
        except InputError:
            refused += 1
        else:
            assert [copy.read_text() for copy in copies.values()] == [LOANS]
    assert 100 < refused < 300


@pytest.mark.parametrize("seed", range(4))
def test_totals_are_checked_and_left_out(tmp_path, seed):
    rng = random.Random(seed)
    amounts = [rng.randrange(10_000, 900_000) / 100 for _ in range(20)]
    rows = [f"L{n},Total Motors,{amount:.2f}" for n, amount in enumerate(amounts)]
    total = f"{['Total', 'Grand total:', 'SUM', 'TOTAL (20 loans)'][seed]},,{sum(amounts):.2f}"
    fields = [Field("loan_id", "id", required=True), Field("balance", "money", required=True)]

    def read(lines):
        write(tmp_path, {"t.csv": "\n".join(["loan_id,dealer,balance", *lines])})
        return read_table(tmp_path / "t.csv", fields)["balance"].tolist()

    assert read([total, *rows] if seed % 2 else [*rows, total]) == amounts
    with pytest.raises(InputError, match=r"the total of balance is .* Rows may be missing"):
        read([*rows[1:], total])


def test_a_total_is_told_from_a_dealer_of_that_name(tmp_path):
    rows = "dealer,balance,loan_id,made,note\nAce,10,L1,2020-01,x\nTotal 24,20,L2,2020-02,\n"
    write(tmp_path, {"t.csv": rows + "Bee,40,L3,2020-03,x\n,70,Total,,"})
    assert read_table(tmp_path / "t.csv", [Field("balance", "money")])["balance"].sum() == 70


def stamps(zone, days, suffix="Z"):
    local = (dt.datetime.combine(day, dt.time(0), ZoneInfo(zone)) for day in days)
    utc = [each.astimezone(dt.UTC) for each in local]
    return {f"{each:%Y-%m-%d %H:%M:%S}{suffix}": each.date() for each in utc}


FIRSTS = [dt.date(2019, month, 1) for month in range(1, 13)]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Australia/Sydney"])
@pytest.mark.parametrize("suffix", ["+00:00", ""])
def test_summer_time_settles_the_zone(zone, suffix):
    assert list(local_days(stamps(zone, FIRSTS, suffix), None, True).local.values()) == FIRSTS


@pytest.mark.parametrize(("zone", "suffix"), [("Asia/Tokyo", "Z"), ("Africa/Lagos", "")])
def test_a_zone_that_cannot_be_settled_is_asked_for(zone, suffix):
    written = stamps(zone, FIRSTS, suffix)
    assert local_days(written, None, True).doubt
    assert list(local_days(written, zone, True).local.values()) == FIRSTS


def test_utc_stamps_and_a_small_credit_on_a_tape(tmp_path):
    rows = """loan_id,month,balance,status
        A,2022-02-28T23:00:00Z,900,
        A,2022-03-31T22:00:00Z,-12.50,settled"""
    results = compute(write(tmp_path, {"loans.csv": LOANS, "performance.csv": rows}), "performance")
    months = rows_of(results, "performance", "month", "balance")
    assert months == [(dt.date(2022, 3, 1), 900), (dt.date(2022, 4, 1), 0)]
    assert rows_of(results, "quality_findings", "rule") == ["credit_balance"]


def test_files_sent_again_are_an_error_until_one_is_preferred(tmp_path):
    cash = "loan_id,date,amount,kind\nA,2022-01-05,{},sale\nB,2022-01-06,10,payment"
    files = {
        "loans.csv": LOANS,
        "performance_2022-01.csv": JANUARY,
        "performance_2022-01_v2.csv": JANUARY.replace("900", "950"),
        "cashflows.csv": cash.format(100),
        "cashflows (1).csv": cash.format(120),
    }
    with pytest.raises(InputError) as raised:
        typed(write(tmp_path, files))
    assert all(name in str(raised.value) for name in list(files)[1:])
    prefer = {"performance": {"prefer": "*_v2.csv"}, "cashflows": {"prefer": "cashflows.csv"}}
    results = typed(tmp_path, {"tape": prefer})
    assert rows_of(results, "typed_performance", "balance") == [950, 800, 700]
    assert rows_of(results, "typed_cashflows", "amount") == [100, 10]


def test_a_file_that_repeats_itself_whole_is_an_error(tmp_path):
    cash = "loan_id,date,amount,kind\n" + "A,2022-01-05,9,sale\nB,2022-01-06,10,payment\n" * 2
    write(tmp_path, {"loans.csv": LOANS, "performance.csv": JANUARY, "cashflows.csv": cash})
    with pytest.raises(QualityError, match="cashflows: file_repeats"):
        compute(tmp_path, "loans")


def test_what_seems_to_be_a_table_is_an_error_until_it_is_ignored(tmp_path):
    theirs = "Agreement No,Txn Date,Txn Amount,Txn Type\nA,2022-01-05,9,sale"
    write(tmp_path, {"loans.csv": LOANS, "performance.csv": JANUARY, "extra.csv": theirs})
    with pytest.raises(InputError, match=r"extra\.csv seems to hold cashflows"):
        typed(tmp_path)
    assert not rows_of(typed(tmp_path, {"tape": {"ignore": "extra.csv"}}), "typed_cashflows")


def test_a_broken_later_file_stops_only_its_own_month(tmp_path):
    broken = {"performance/2022-02.csv": 'loan_id,"month', "performance/2022-03.csv": "id,x\n1,2"}
    write(tmp_path, {"loans.csv": LOANS, "performance/2022-01.csv": JANUARY, **broken})
    assert len(rows_of(typed(tmp_path, as_of="2022-01"), "typed_performance")) == 3
    with pytest.raises(InputError, match=r"2022-03\.csv|2022-02\.csv"):
        typed(tmp_path, as_of=None)


def test_missing_columns_are_listed_once(tmp_path):
    write(save(small_book(), tmp_path), {"loans.csv": "loan_id,x\nA,1"})
    with pytest.raises(
        InputError, match="no columns origination_date, term_months, amount"
    ) as told:
        typed(tmp_path)
    assert str(told.value).count("Its header") == 1
