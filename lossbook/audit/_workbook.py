"""A workbook whose live formulas reperform the stage and the provision of some loans."""

import datetime as dt
import io
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xlsxwriter

from lossbook.provisions._settings import ProvisionSettings
from lossbook.report._workbook import Writer

_GUIDE = (
    "Blue cells are inputs from the published version. Black cells are formulas.",
    "Loans works out each loan's stage from the rules below, and adds up its rows of Months.",
    "A row of Months loses PD × exposure × LGD × discount factor.",
    "PD is the chance of defaulting in that month, seen from today.",
    "A loan in default has one row, with its best estimate of LGD.",
)
# The cells of the rules, under the title and the guide.
_BACKSTOP, _RATIO, _RISE, _PROBATION, _FORBORNE, _STANDARD = (
    f"Rules!$B${row}" for row in range(9, 15)
)
_LOANS = {
    "Loan": "text",
    "Balance": "money:2",
    "In default": "count",
    "Days past due": "count",
    "Forborne": "count",
    "On the watch list": "count",
    "Lifetime PD": "percent:4",
    "Lifetime PD expected at origination": "percent:4",
    "Months since a trigger": "count",
    "Months since forborne": "count",
    "Monthly discount rate": "percent:4",
    "Stage, reperformed": "count",
    "Stage, published": "count",
    "Model's provision, reperformed": "money:2",
    "Model's provision, published": "money:2",
    "Difference": "money:2",
    "Overlays": "money:2",
    "Provision": "money:2",
}
_MONTHS = {
    "Loan": "text",
    "Scenario": "text",
    "Weight": "percent:1",
    "Months ahead": "count",
    "PD": "percent:4",
    "Exposure": "money:2",
    "LGD": "percent:2",
    "Discount factor": "number:6",
    "Loss": "money:4",
    "Within the horizon": "count",
    "Adds to the provision": "money:4",
}


class _Formula(NamedTuple):
    text: str
    value: float  # For a reader that does not calculate.


def reperformance_workbook(
    title: str, loans: pd.DataFrame, terms: pd.DataFrame, rules: ProvisionSettings
) -> bytes:
    """`terms` holds each loan's rows together."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        book.set_properties({"created": dt.datetime(2000, 1, 1)})
        writer = Writer(book)
        spans = terms.groupby("loan_id").indices
        loan_rows = (
            _loan_row(row, loan, spans[loan["loan_id"]])
            for row, loan in enumerate(loans.to_dict("records"), 2)
        )
        _sheet(writer, "Loans", _LOANS, loan_rows)
        own = {loan: row for row, loan in enumerate(loans["loan_id"], 2)}
        month_rows = (
            _month_row(row, term, own[term["loan_id"]])
            for row, term in enumerate(terms.to_dict("records"), 2)
        )
        _sheet(writer, "Months", _MONTHS, month_rows)
        _rules(writer, title, rules)
    return buffer.getvalue()


def _loan_row(n: int, loan: dict[Any, Any], span: Sequence[int]) -> list[Any]:
    triggers = (
        f"D{n}>={_BACKSTOP}",
        f"E{n}=1",
        f"F{n}=1",
        f"AND(G{n}>={_RATIO}*H{n},G{n}-H{n}>{_RISE})",
        f"AND(I{n}>0,I{n}<={_PROBATION})",
        f"AND(J{n}>0,J{n}<={_FORBORNE})",
    )
    own = round(loan["reperformed"], 2)
    return [
        *(loan["loan_id"], loan["balance"], int(loan["stage"] == 3), loan["days_past_due"]),
        *(int(loan["forborne"]), int(loan["watch_list"])),
        *(loan["pd_lifetime_blended"], loan["pd_lifetime_origination"]),
        *(loan["months_since_trigger"], loan["months_since_forborne"], loan["monthly_rate"]),
        _Formula(f"=IF(C{n}=1,3,IF(OR({','.join(triggers)}),2,1))", loan["stage"]),
        loan["stage"],
        _Formula(f"=ROUND(SUM(Months!K{span[0] + 2}:K{span[-1] + 2}),2)", own),
        loan["ecl"],
        _Formula(f"=N{n}-O{n}", round(own - loan["ecl"], 2)),
        loan["overlays"],
        _Formula(f"=N{n}+Q{n}", round(own + loan["overlays"], 2)),
    ]


def _month_row(n: int, term: dict[Any, Any], loan: int) -> list[Any]:
    inputs = ("loan_id", "scenario", "weight", "months_ahead", "pd", "exposure", "lgd")
    within = f'=IF(OR(D{n}<=12,Loans!$L${loan}>1,{_STANDARD}="cecl"),1,0)'
    return [
        *(term[name] for name in inputs),
        _Formula(f"=1/(1+Loans!$K${loan})^D{n}", term["discount_factor"]),
        _Formula(f"=E{n}*F{n}*G{n}*H{n}", term["loss"]),
        _Formula(within, int(term["counted"])),
        _Formula(f"=C{n}*I{n}*J{n}", term["adds"]),
    ]


def _sheet(writer: Writer, name: str, columns: dict[str, str], rows: Iterable[list[Any]]) -> None:
    sheet = writer.book.add_worksheet(name)
    sheet.set_column(0, len(columns), 15)
    sheet.freeze_panes(1, 1)
    for column, (heading, format) in enumerate(columns.items()):
        writer.text(sheet, 0, column, heading, "left" if format == "text" else "right")
    for row, cells in enumerate(rows, 1):
        for column, (cell, format) in enumerate(zip(cells, columns.values(), strict=True)):
            if isinstance(cell, _Formula):
                sheet.write_formula(row, column, cell.text, writer.number(format), cell.value)
            else:
                writer.cell(sheet, row, column, cell, format, is_input=True)


def _rules(writer: Writer, title: str, rules: ProvisionSettings) -> None:
    sheet = writer.book.add_worksheet("Rules")
    sheet.set_column(0, 0, 52)
    writer.text(sheet, 0, 0, title, "title")
    for row, text in enumerate(_GUIDE, 2):
        writer.text(sheet, row, 0, text, "note")
    settings = (
        ("Days past due for stage 2", rules.backstop_days, "count"),
        ("Multiple of the PD at origination for stage 2", rules.stage_2_ratio, "number"),
        ("Least rise in PD for stage 2", rules.stage_2_min_rise, "percent"),
        ("Months of probation", rules.probation_months, "count"),
        ("Months of probation after forbearance", rules.forborne_probation, "count"),
        ("Standard", rules.standard, "text"),
    )
    for row, (label, value, format) in enumerate(settings, 8):
        writer.text(sheet, row, 0, label)
        writer.cell(sheet, row, 1, value, format, is_input=True)
