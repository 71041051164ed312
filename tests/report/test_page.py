"""The frame: formats, charts, escaping and the workbook."""

import datetime as dt
import io
import math
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree, html

from lossbook.errors import Skipped
from lossbook.report._page import render_page
from lossbook.report.sections import (
    Bullets,
    Figure,
    Figures,
    Fold,
    Node,
    NotRun,
    Paragraph,
    Section,
    Table,
    Value,
    charts,
    part,
    show,
)

AXES = {"x_label": "Month", "y_label": "Rate, %", "read": "Higher is worse."}
AWKWARD = [
    "<script>alert(1)</script>",
    "$x$",
    "=1+1",
    "{=A1}",
    '"a" & <b>',
    "http://a.example",
    "<r><t>x</t></r>",
    "007",
]


def every_chart(frame):
    """One of each kind, from a frame of `name`, `x` and `y`."""
    name = str(frame["name"].iloc[0]) if len(frame) else "none"
    xy = {"x": "x", "y": "y", **AXES}
    steps = {f"{name} {i}": y for i, y in enumerate(frame["y"])}
    return [
        charts.lines(name, frame, by="name", band=("y", "y"), markers={name: 1}, **xy),
        charts.scatter(name, frame, interval=("y", "y"), diagonal=True, **xy),
        charts.bars(name, frame, by="name", interval=("y", "y"), **xy),
        charts.stacked_bars(name, frame, x="name", y="y", by="x", **AXES),
        charts.histogram(name, frame, low="x", high="x", y="y", by="name", **AXES),
        charts.heat_map(name, frame, x="x", y="name", value="y", value_label=name, **AXES),
        charts.strips(name, frame, row="name", start="x", end="y", x_label="Month", read=name),
        charts.waterfall(name, steps, totals=[], label="Loss", read=name),
        charts.tree(name, [Node(0, name), Node(1, name, [name], parent=0)], read=name),
        charts.graph(name, [Node("a", name), Node("b", name)], [("a", "b")], read=name),
    ]


def page_of(text):
    frame = pd.DataFrame({"name": text, "x": [1, 2], "y": [0.25, 0.5]})
    table = Table(text, frame, {"name": text, "y": ("Rate", "percent")}, note=text)
    blocks = [Paragraph(text), Bullets([text]), Figures([Figure(text, text, "text", text)])]
    section = Section(text, [*blocks, *every_chart(frame), Fold(text, [table])])
    return render_page(text, [section], subtitle=text)


@pytest.mark.parametrize(
    ("value", "format", "text"),
    [
        (1234567.8, "money", "1,234,568"),
        (999_600, "short", "1.00m"),
        (-12_345, "short", "−12.3k"),
        (0.01234, "percent", "1.23%"),
        (0.5, "+percent:0", "+50%"),
        (-0.00001, "+percent:1", "0.0%"),
        (0.0002, "p", "< 0.001"),
        (4.16, "times:1", "4.2×"),
        (2019, "year", "2019"),
        (dt.date(2019, 12, 1), "month", "Dec 2019"),
        (np.True_, "flag", "yes"),
        (math.inf, "number", "–"),
        (pd.NaT, "month", "–"),
        (Value(0.1, "percent:0"), "money", "10%"),
    ],
)
def test_formats(value, format, text):
    assert show(value, format) == text


@pytest.mark.parametrize("text", AWKWARD)
def test_text_stays_as_typed(text):
    files = page_of(text)
    page = html.fromstring(files["index.html"])
    tags = [[e.tag for e in html.fromstring(f["index.html"]).iter()] for f in (files, page_of("a"))]
    assert set(tags[0]) == set(tags[1])
    assert tags[0].count("script") == 1
    for path in ("//h1", "//td", "//th", "//summary", "//dt", "//ul[@class='legend']/li"):
        assert page.xpath(path)[0].text_content() == text
    assert text in page.xpath("//svg//text/text()")

    book = openpyxl.load_workbook(io.BytesIO(files["tables.xlsx"]))
    cells = [cell for row in book.worksheets[1].iter_rows() for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert [cell.value for cell in cells].count(text) == 9
    assert not any(cell.hyperlink for cell in cells)


def test_the_workbook_holds_every_row_with_numbers_as_numbers():
    frame = pd.DataFrame(
        {"month": pd.to_datetime(["2020-01-01"] * 3), "rate": [0.0123456, np.nan, np.inf]}
    )
    table = Table("T", frame, {"month": ("Month", "month"), "rate": ("Rate", "percent")}, limit=1)
    files = render_page("Report", [Section("Rates: a/b", [table])])
    sheet = openpyxl.load_workbook(io.BytesIO(files["tables.xlsx"]))["1 Rates ab"]
    january = dt.datetime(2020, 1, 1)
    assert list(sheet.values)[-3:] == [(january, 0.0123456), (january, None), (january, None)]
    assert sheet["B5"].number_format == "#,##0.00%"
    assert b"The first 1 of 3 rows" in files["index.html"]


def test_the_amounts_of_a_single_loan_are_withheld():
    """Nor can they be had from a share, or by subtraction from the total of the loan's stage."""
    frame = pd.DataFrame({"stage": [1, 1, 2, 2, 2], "loans": [20, 3, 9, 5, 1], "share": 0.2})
    columns = {"stage": "Stage", "loans": ("Loans", "count"), "share": ("Share", "percent")}
    table = Table("T", frame.assign(balance=7), columns | {"balance": ("Balance", "money")})
    assert [row[2:] for row in table.rows()] == [(0.2, 7)] * 3 + [("withheld", "withheld")] * 2


def test_a_column_with_a_value_for_each_loan_gives_no_label_of_its_own():
    from lossbook.curves._bands import band_labels
    from lossbook.lgd._binning import Binning
    from lossbook.simulation._segments import combine

    who = pd.Series(["fleet"] * 5 + [f"person {n}" for n in range(20)], name="who")
    assert set(band_labels(who)) == set(Binning.fit(who).levels) == {"fleet", "(other)"}
    assert set(combine(who.to_frame())[1]["who"]) == {"fleet", "(other)"}


def test_a_matrix_keeps_every_long_label():
    names = [f"a long name, {i}" for i in range(12)]
    frame = pd.DataFrame({"x": names, "y": "row", "v": 0.5})
    chart = charts.heat_map("T", frame, x="x", y="y", value="v", value_label="Share", **AXES)
    assert set(names) <= {text.text for text in etree.fromstring(chart.svg).iter("text")}


def test_the_same_sections_give_the_same_bytes():
    assert page_of("Petrol") == page_of("Petrol")


def test_a_line_is_drawn_where_its_axis_says():
    frame = pd.DataFrame({"x": [0, 10, 20], "y": [0.0, 0.02, 0.08]})
    svg = etree.fromstring(charts.lines("T", frame, x="x", y="y", y_format="percent", **AXES).svg)
    labels = {text.text: text.attrib for text in svg.iter("text")}
    points = [tuple(map(float, p.split(","))) for p in svg.find("polyline").get("points").split()]
    for point, across, up in zip(points, ["0", "10", "20"], ["0%", "2%", "8%"], strict=True):
        place = float(labels[across]["x"]), float(labels[up]["y"]) - 4.2
        assert point == pytest.approx(place, abs=0.1)


def test_a_chart_needs_units_and_a_reading():
    frame = pd.DataFrame({"x": [0], "y": [1]})
    for missing, message in (("read", "how to read"), ("y_label", "units")):
        with pytest.raises(ValueError, match=message):
            charts.lines("T", frame, x="x", y="y", **{**AXES, missing: ""})


def test_a_part_that_reads_a_skipped_table_says_why():
    def build():
        yield Paragraph("Never shown.")
        raise Skipped("Add a column.")

    assert part("Cures", build) == [NotRun("Cures", "Add a column.")]


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([0, 1e-12, -3.5, 0.2, 4e9, math.nan, math.inf]), max_size=4))
def test_any_values_give_well_formed_charts(values):
    frame = pd.DataFrame({"name": "a", "x": range(len(values)), "y": np.array(values, dtype=float)})
    for chart in every_chart(frame):
        etree.fromstring(chart.svg)
        assert not re.search(r"\b(nan|inf)\b", chart.svg)
