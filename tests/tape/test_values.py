import datetime as dt
import gzip
import random

import pytest
import xlsxwriter
from tape.forms import write_workbook

from lossbook.errors import InputError
from lossbook.tape import _dates, _limits
from lossbook.tape._schema import Field
from lossbook.tape._table import read_table
from lossbook.tape._text import read_text

ID = Field("loan_id", "id", required=True)


@pytest.fixture
def column(tmp_path):
    def read(kind, *values, name="x"):
        path = tmp_path / "file.csv"
        path.write_text("\n".join([f"loan_id;{name}", *(f"1;{v}" for v in values)]), "utf-8")
        return read_table(path, [ID, Field(name, kind)])[name].tolist()

    return read


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("money", ["1,234", "12.5"], [1234, 12.5]),
        ("money", ["1,234", "12,5"], [1.234, 12.5]),
        ("money", ["1.234", "1.234.567"], [1234, 1234567]),
        (
            "money",
            ["-£5", "£-6", "(£7.5)", "−8", "1,23,456.00", "1e3"],
            [-5, -6, -7.5, -8, 123456, 1e3],
        ),
        ("rate", ["9.9", "0", "0.9", "12"], [0.099, 0, 0.009, 0.12]),
        ("rate", ["0.5%", "0.07"], [0.005, 0.07]),
        ("number", ["77%", "0.5"], [0.77, 0.5]),
        ("integer", ["48.0", "36 months"], [48, 36]),
        ("id", ['="007"', " 8\xa0"], ["007", "8"]),
    ],
)
def test_values_are_read(column, kind, values, expected):
    assert column(kind, *values) == expected


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        ("money", ["1,234", "5"], "'1,234' is ambiguous"),
        ("money", ["1.234", "5"], "'1.234' is ambiguous"),
        ("money", ["1.5", "2.5", "3,5"], "line 4: x '3,5'"),
        ("money", ["£5", "€5"], "in EUR and GBP"),
        ("money", ["about 5", "inf", "5%", "1,23,4", "1$2"], "5 bad rows"),
        ("rate", ["9.9", "8.9", "0.099"], "could be fractions or percentages"),
        ("rate", ["0.099", "0.05", "9.9"], "line 4: x '9.9' is not a rate"),
        ("integer", ["1.5"], "not a whole number"),
        ("date", ["01/02/2024", "03/04/2024"], "day first or month first"),
        ("date", ["13/01/2024", "14/01/2024", "01/15/2024"], "line 4: x '01/15/2024'"),
        ("date", ["2024-02-30", "2024", "2024.1"], "3 bad rows"),
        ("id", ["2.10298E+17"], "lost its digits"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(column, kind, values, message):
    with pytest.raises(InputError, match=message):
        column(kind, *values)


def test_an_apr_of_point_nine_is_not_taken_for_ninety_percent(column):
    with pytest.raises(InputError, match="fractions or percentages"):
        column("rate", "0.9", "0.9", "0", name="apr")


def test_firsts_of_months_settle_their_own_order(column):
    for values in (["01/02/2024", "01/03/2024"], ["2/1/2024", "3/1/2024"]):
        assert [day.month for day in column("month", *values)] == [2, 3]


def test_every_spelling_of_a_date_can_mean_that_date():
    rng = random.Random(1)
    days = ["%Y/%m/%d", "%d/%m/%y", "%m-%d-%Y", "%d%b%Y", "%a, %d %B %Y", "%Y%m%d", "%y-%m-%d"]
    days += ["%Y-%m-%d %H:%M:%S+01:00", "%m/%d/%Y 12:00 AM", "%d%b%Y:00:00:00"]
    for _ in range(300):
        day = dt.date(1975, 1, 1) + dt.timedelta(rng.randrange(25_000))
        for pattern in days:
            assert day in _dates.readings(day.strftime(pattern)).values(), pattern
        for pattern in ("%Y-%m", "%m/%Y", "%b-%y", "%Y %b", "%Y%m", "%YM%m", "%B %Y"):
            assert _dates.readings(day.strftime(pattern)) == {"": day.replace(day=1)}, pattern


def test_lines_are_numbered_as_an_editor_shows_them(tmp_path):
    path = tmp_path / "file.csv"
    path.write_text('Title\nloan_id,x\n\n1,"two\nlines"\n2,a\n3\n4,b,c\n')
    with pytest.raises(InputError, match=r"line 7: the row has 1 .*\n  line 8: the row has 3"):
        read_table(path, [ID, Field("x", "text")])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b'loan_id,x\n1,"open\n2,b\n', "line 2: a quotation mark is never closed"),
        (b"loan_id,Loan ID\n1,2\n", "more than one column"),
        (gzip.compress(b"loan_id\n1\n" * 99)[:-9], "cut short"),
        (b"PAR1 and no more", "not a whole Parquet file"),
        (b"PK\x03\x04 and no more", "cannot be opened as a workbook"),
        ("loan_id\nМосква\n".encode("cp1251"), "neither UTF-8 nor cp1252"),
        (b"loan_id" + b",x" * _limits.COLUMNS, "limit of 1,000 columns"),
        (gzip.compress(b"loan_id\n" + b"1" * 3 * _limits.LINE_BYTES), "line 2 is over the limit"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "file.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "file.csv", [ID])


def test_workbook_faults_are_not_read_as_blanks(tmp_path):
    path = tmp_path / "file.xlsx"
    with xlsxwriter.Workbook(path) as workbook:
        sheet = workbook.add_worksheet()
        for at, row in enumerate([["loan_id", "x"], [210298229996354301, 1.234], [7]]):
            sheet.write_row(at + 1, 1, row)
        sheet.write_formula(3, 2, "=1/0", None, "#DIV/0!")
    with pytest.raises(InputError, match=r"line 3: .*lost its digits.*\n  line 4: x '#DIV/0!'"):
        read_table(path, [ID, Field("x", "money")])


def test_a_workbook_that_would_fill_the_memory_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "file.xlsx"
    with xlsxwriter.Workbook(path) as workbook:
        sheet = workbook.add_worksheet()
        sheet.write(0, 0, "loan_id")
        sheet.write(1_000_000, 900, "stray")
    with pytest.raises(InputError, match="spans 1,000,001 rows"):
        read_table(path, [ID])
    write_workbook(path, {"a": [["loan_id"], ["1"]]})
    monkeypatch.setattr(_limits, "WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to"):
        read_table(path, [ID])


def test_xml_is_read_in_the_code_page_that_it_declares(tmp_path):
    text = '<?xml version="1.0" encoding="windows-1251"?><a>Москва</a>'
    (tmp_path / "file").write_bytes(text.encode("cp1251"))
    assert read_text(tmp_path / "file") == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_in_any_usual_encoding(tmp_path, encoding):
    (tmp_path / "file").write_bytes("name = 'Zoë £'\r\n".encode(encoding))
    assert read_text(tmp_path / "file") == "name = 'Zoë £'\n"
