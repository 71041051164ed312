"""A small synthetic book as Python values, and the many ways in which people save one."""

import calendar
import csv
import datetime as dt
import gzip
import io
import random
from dataclasses import dataclass
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import xlsxwriter
from support import compute

CODES = ("status", "kind")


def month(number):
    return dt.date(2022 + number // 12, number % 12 + 1, 1)


def small_book():
    rng = random.Random(4)
    ids = ["000123", "123", "210298229996354301", "210298229996354302", "AB 7", "Zoë-1"]
    loans, performance, cashflows = [], [], []
    for number, loan in enumerate(ids):
        financed = Decimal(rng.randrange(500_000, 3_000_000)) / 100
        loans.append(
            {
                "loan_id": loan,
                "origination_date": month(number % 3).replace(day=4 * number + 3),
                "term_months": 48,
                "amount_financed": financed,
                "apr": rng.randrange(190, 1990) / 10_000,
                "region": ["Île, de; France", 'The "North"', None][number % 3],
                "mileage": float(rng.randrange(900, 90_000)),
            }
        )
        ending = ["active", "written_off", "settled"][number % 3]
        for age in range(5):
            status = ending if age == 4 else "active"
            performance.append(
                {
                    "loan_id": loan,
                    "month": month(2 + age),
                    "balance": financed - 250 * age if status == "active" else Decimal(0),
                    "status": status,
                }
            )
        if ending == "written_off":
            for day, amount, kind in ((5, "4321.09", "sale"), (28, "-1050.50", "debt_sale")):
                flow = {"date": month(6).replace(day=day), "amount": Decimal(amount), "kind": kind}
                cashflows.append({"loan_id": loan, **flow})
    return {"loans": loans, "performance": performance, "cashflows": cashflows}


@dataclass
class Form:
    container: str = "csv"
    layout: str = "tables"
    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"
    marks: str = "."  # the decimal mark, then any thousands mark
    money: str = "{}"
    rates: str = "fraction"
    dates: str = "%Y-%m-%d"
    shouting: bool = False
    title: bool = False
    gaps: bool = False
    seed: int = 0

    @classmethod
    def random(cls, seed):
        rng = random.Random(seed)
        containers = ["csv", "csv.gz", "xlsx", "csv", "parquet", "csv", "duckdb", "text.xlsx"]
        dates = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "serial"]
        return cls(
            container=containers[seed % len(containers)],
            layout=["tables", "monthly", "flat"][seed % 3],
            encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
            delimiter=rng.choice(",;\t|"),
            newline=rng.choice(["\n", "\r\n", "\r"]),
            marks=rng.choice([".", ".,", ",", ",.", ",\xa0", ".'"]),
            money=rng.choice(["{}", "£{}", "{} €", "GBP {}"]),
            rates=rng.choice(["fraction", "percent", "signed"]),
            dates=rng.choice([*dates, "%Y-%m-%dT00:00:00"]),
            shouting=rng.random() < 0.5,
            title=rng.random() < 0.5,
            gaps=rng.random() < 0.5,
            seed=seed,
        )

    def number(self, value, places):
        return f"{value:,.{places}f}".translate({46: self.marks[0], 44: self.marks[1:]})

    def text(self, name, value):
        if value is None:
            return ""
        if isinstance(value, dt.date):
            if name == "month":
                value = value.replace(day=calendar.monthrange(value.year, value.month)[1])
            serial = (value - dt.date(1899, 12, 30)).days
            return str(serial) if self.dates == "serial" else value.strftime(self.dates)
        if isinstance(value, Decimal):
            amount = self.money.format(self.number(abs(value), 2))
            return amount if value >= 0 else ["-{}", "({})", "{}-"][self.seed % 3].format(amount)
        if isinstance(value, float) and value < 1:
            percent = self.number(value * 100, 2) + "%" * (self.rates == "signed")
            return self.number(value, 4) if self.rates == "fraction" else percent
        if not isinstance(value, str):
            return self.number(value, 0)
        if self.shouting:
            return f" {value.upper().replace('_', ' ') if name in CODES else value} "
        return value

    def grid(self, rows, typed=False):
        rng = random.Random(self.seed)
        names = rng.sample(list(rows[0]), len(rows[0]))
        grid = [
            [row[name] if typed else self.text(name, row[name]) for name in names]
            for row in rng.sample(rows, len(rows))
        ]
        if self.gaps:
            grid[1:1] = [[], [""] * len(names)]
        header = [f" {name.replace('_', ' ').upper()}" if self.shouting else name for name in names]
        return [["Month-end extract", "Finance"], []] * self.title + [header, *grid]


def save(book, folder, form=None):
    form, tables = form or Form(), dict(book)
    if form.layout == "flat":
        terms = {loan["loan_id"]: loan for loan in tables.pop("loans")}
        tables["performance"] = [row | terms[row["loan_id"]] for row in book["performance"]]
    if form.layout == "monthly" and form.container != "duckdb":
        for row in tables.pop("performance"):
            tables.setdefault(f"performance/month={row['month']:%Y-%m}", []).append(row)
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        path = folder / f"{name}.{form.container.removeprefix('text.')}"
        path.parent.mkdir(exist_ok=True)
        if form.container == "duckdb":
            with duckdb.connect(folder / "book.duckdb") as db:
                db.from_arrow(pa.Table.from_pylist(rows)).create(name)
        elif form.container == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), path)
        elif form.container.endswith("xlsx"):
            write_workbook(path, {"Data": form.grid(rows, typed=form.container == "xlsx")})
        else:
            text = io.StringIO()
            writer = csv.writer(text, delimiter=form.delimiter, lineterminator=form.newline)
            writer.writerows(form.grid(rows))
            data = text.getvalue().encode(form.encoding)
            path.write_bytes(gzip.compress(data) if form.container == "csv.gz" else data)
    return folder


def write_workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as workbook:
        for name, grid in sheets.items():
            sheet = workbook.add_worksheet(name)
            for at, row in enumerate(grid):
                sheet.write_row(at, 0, row)


def write(folder, files):
    """Files from their text, less its indentation."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        lines = (line.strip(" ") for line in text.strip().splitlines())
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder


def typed(tape, config=None, as_of="2030-01", out=None):
    return compute(tape, "typed_loans", config, as_of, out)


def rows_of(results, table, *columns):
    rows = results.connection.sql(f"FROM {results.scan(table)}").to_arrow_table().to_pylist()
    if len(columns) == 1:
        return [row[columns[0]] for row in rows]
    return [tuple(row[name] for name in columns) for row in rows] if columns else rows


def assert_holds(results, book):
    for table, rows in book.items():
        names = list(rows[0])
        expected = sorted((tuple(row.values()) for row in rows), key=lambda row: row[:2])
        assert rows_of(results, f"typed_{table}", *names) == expected, table
        assert not any(rows_of(results, f"typed_{table}", "problem"))
