"""The report's tables as an Excel workbook: a sheet for each section, and linked contents."""

import datetime as dt
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from lossbook.core.formats import Value, excel, is_missing, is_number, is_numeric, show
from lossbook.report._blocks import Figures, Section, Table, flatten

_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 14},
    "table": {"bold": True, "font_size": 12, "font_color": "#1f5a96"},
    "note": {"italic": True, "font_color": "#5b6775"},
    "left": {"bold": True, "bottom": 1, "text_wrap": True},
    "right": {"bold": True, "bottom": 1, "text_wrap": True, "align": "right"},
    "link": {"font_color": "#1f5a96", "underline": 1},
    # The quote prefix keeps "=1+1" as text even after the reader edits the cell.
    "text": {"quote_prefix": True},
}


class Writer:
    def __init__(self, book: xlsxwriter.Workbook) -> None:
        self.book = book
        self.styles = {name: book.add_format(style) for name, style in _STYLES.items()}

    def text(self, sheet: Any, row: int, column: int, text: str, style: str = "text") -> None:
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would copy such a string into the file as markup.
            pieces = text[0], text[1], text[2:]
            sheet.write_rich_string(row, column, *pieces, self.styles[style])
        else:
            sheet.write_string(row, column, text, self.styles[style])

    def cell(
        self, sheet: Any, row: int, column: int, value: Any, format: str, is_input: bool = False
    ) -> None:
        if isinstance(value, Value):
            value, format = value.value, value.format
        if is_missing(value):
            return
        if isinstance(value, dt.date | np.datetime64):
            month = pd.Timestamp(value).to_pydatetime()
            sheet.write_datetime(row, column, month, self.number("month"))
        elif is_number(value) and format != "flag":
            sheet.write_number(row, column, float(value), self.number(format, is_input))
        else:
            self.text(sheet, row, column, show(value, format))

    def number(self, format: str, is_input: bool = False) -> Any:
        """Modellers set the inputs to formulas in blue."""
        style = {"num_format": excel(format)} | ({"font_color": "#0000ff"} if is_input else {})
        if str(style) not in self.styles:
            self.styles[str(style)] = self.book.add_format(style)
        return self.styles[str(style)]

    def table(self, sheet: Any, row: int, table: Table) -> int:
        """Writes a table from `row` down, and returns the row for the next."""
        self.text(sheet, row, 0, table.title, "table")
        if table.note:
            row += 1
            self.text(sheet, row, 0, table.note, "note")
        row += 1
        headings = table.headings
        for column, (heading, format) in enumerate(headings):
            self.text(sheet, row, column, heading, "right" if is_numeric(format) else "left")
        for values in table.rows():
            row += 1
            for column, (value, (_, format)) in enumerate(zip(values, headings, strict=True)):
                self.cell(sheet, row, column, value, format)
        return row + 3


def _tables(section: Section) -> list[Table]:
    tables = []
    for block in flatten(section.blocks):
        if isinstance(block, Figures):
            rows = [(f.label, Value(f.value, f.format), f.note) for f in block.items]
            frame = pd.DataFrame(rows, columns=["label", "value", "note"])
            columns: Any = {"label": "Figure", "value": ("Value", "number"), "note": "Note"}
            tables.append(Table("Key figures", frame, columns))
        elif isinstance(block, Table):
            tables.append(block)
    return tables


def workbook(title: str, sections: Sequence[Section]) -> bytes:
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        # A fixed date, so that the same results give the same bytes.
        book.set_properties({"created": dt.datetime(2000, 1, 1)})
        writer = Writer(book)
        contents = book.add_worksheet("Contents")
        contents.set_column(0, 0, 34)
        contents.set_column(1, 1, 80)
        writer.text(contents, 0, 0, title, "title")
        line = 2
        for number, section in enumerate(sections, 1):
            tables = _tables(section)
            if not tables:
                continue
            name = re.sub(r"[\[\]:*?/\\']", "", f"{number} {section.title}")[:31].strip()
            sheet = book.add_worksheet(name)
            sheet.set_column(0, 0, 36)
            sheet.set_column(1, 30, 17)
            writer.text(sheet, 0, 0, section.title, "title")
            row = 2
            for table in tables:
                writer.text(contents, line, 0, section.title)
                target = f"internal:'{name}'!A{row + 1}"
                contents.write_url(line, 1, target, writer.styles["link"], "open")
                writer.text(contents, line, 1, table.title, "link")
                row, line = writer.table(sheet, row, table), line + 1
    return buffer.getvalue()
