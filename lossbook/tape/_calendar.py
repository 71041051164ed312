"""Months that stand in the name of a file, a sheet or a column, and not in the rows."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from lossbook._duck import literal
from lossbook.tape import _dates
from lossbook.tape._grid import scan
from lossbook.tape._schema import fold
from lossbook.tape._sheets import Sheet, derived

_YEAR, _GAP = r"((?:19|20)\d\d)", r"[-_./ ]"
_WORD = r"(?<![a-z])([a-z]{3,10})(?![a-z])"
# Each with the text of a date that it stands for. The first that gives a date is used.
_SPELLINGS = [
    (re.compile(rf"(?<!\d){pattern}(?!\d)", re.IGNORECASE), text)
    for pattern, text in (
        (rf"{_YEAR}{_GAP}?(\d\d)(?:{_GAP}?[0-3]\d(?:[ T]?\d\d:?\d\d:?\d\d)?)?", "{0}-{1}"),
        (rf"(\d\d){_GAP}?(\d\d){_GAP}?{_YEAR}", "{0}/{1}/{2}"),
        (rf"(\d\d?){_GAP}(\d\d?){_GAP}{_YEAR}", "{0}/{1}/{2}"),
        (rf"(?:\d\d?{_GAP}?)?{_WORD}{_GAP}*(?:\d\d?,?{_GAP})?{_YEAR}", "{0} {1}"),
        (rf"{_YEAR}{_GAP}*{_WORD}", "{1} {0}"),
        (rf"(?:\d\d?{_GAP}?)?{_WORD}{_GAP}?(\d\d)", "{0} {1}"),
        (rf"{_YEAR}(?:-|/|/month=|m)(\d\d?)", "{0}-{1}"),
        (rf"(?<![a-z])(\d\d?){_GAP}?{_YEAR}", "{1}-{0}"),
        (rf"{_YEAR}{_GAP}?(Q[1-4])", "{0}-{1}"),
        (rf"(Q[1-4]){_GAP}?{_YEAR}", "{1}-{0}"),
    )
]


def month_in(name: str) -> tuple[str, str] | None:
    """The date in a name, spelt so that a column of them can be read, and the rest of the name."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", name[-200:])
    for pattern, spelling in _SPELLINGS:
        for found in reversed(list(pattern.finditer(name))):
            text = spelling.format(*found.groups())
            text = re.sub(r"(?i)(?<=-)q([1-4])$", lambda quarter: str(3 * int(quarter[1])), text)
            if _dates.readings(text):
                return text, (name[: found.start()] + name[found.end() :]).strip("-_./ ()")
    return None


def month_of(path: str, part: str | None) -> str | None:
    """By the sheet's name, else the file's, else its folders'."""
    stem = re.sub(r"(\.[A-Za-z]\w*)+$", "", path)
    year = re.findall(rf"(?<!\d){_YEAR}(?!\d)", stem)[-1:]
    names = [part, " ".join([part, *year])] if part else []
    found = filter(None, map(month_in, (*names, stem.rpartition("/")[2], stem)))
    return next((text for text, _ in found), None)


def named_month(path: str, part: str | None) -> dt.date | None:
    """The earliest month that the name could stand for."""
    days = _dates.readings(month_of(path, part) or "").values()
    return min(days).replace(day=1) if days else None


def month_columns(headers: Sequence[str], bare: str) -> dict[str, dict[str, int]]:
    """By month, the place of each quantity's column. One headed by its month alone is `bare`."""
    months: dict[str, dict[str, int]] = defaultdict(dict)
    for at, header in enumerate(headers):
        if found := month_in(header):
            if (found[1] or bare) in months[found[0]]:  # weekly columns, say
                return {}
            months[found[0]][found[1] or bare] = at
    return months if len(months) > 1 else {}


def with_month(sheet: Sheet, header: str, month: str, cache: Path) -> Sheet:
    """The sheet with one more column."""
    layout = sheet.layout
    cells = [f"c{at}" for at in range(len(layout.names))]
    # An empty row stays empty.
    dated = f"if(concat({', '.join(cells)}) <> '', {literal(month)}, NULL)"
    wider = replace(
        layout,
        names=[*layout.names, header],
        types=layout.types and [*layout.types, "VARCHAR"],
        notes=[*layout.notes, "The month was taken from the name."],
    )
    query = f"SELECT {', '.join(cells)}, {dated}, line, problem FROM {scan(sheet.stored, layout)}"
    return derived(sheet.name, query, wider, cache)


def by_month(
    sheet: Sheet, header: str, balance: str, changing: Collection[str], cache: Path
) -> list[Sheet]:
    """A sheet for each month of one that has a column for each.

    A lone column among `changing`, such as the status, says how the loan ended. It would reveal
    that too soon, so it starts only after the loan's last balance.
    """
    layout = sheet.layout
    months = month_columns(layout.names, balance)
    order = _dates.likely_orders([_dates.readings(text) for text in months], monthly=True)
    read = {text: _dates.readings(text) for text in months}
    ordered = sorted(
        months, key=lambda m: read[m].get(min(order, default="")) or min(read[m].values())
    )
    dated = {at for places in months.values() for at in places.values()}
    fixed = [at for at in range(len(layout.names)) if at not in dated]
    final = [at for at in fixed if fold(layout.names[at]) in changing]
    owed = [
        next(
            (at for name, at in months[m].items() if fold(name) == fold(balance)),
            min(months[m].values()),
        )
        for m in ordered
    ]

    def final_month(pattern: str) -> str:
        marks = ", ".join(f"regexp_matches(c{at}::VARCHAR, '{pattern}')" for at in reversed(owed))
        return f"{len(owed) + 1} - list_position([{marks}], true)"

    # A loan that never shows a debt has one row: its last zero.
    owing = ", ".join(f"regexp_matches(c{at}::VARCHAR, '[1-9]')" for at in owed)
    spans = derived(
        sheet.name,
        f"""SELECT * EXCLUDE (line, problem),
            least(coalesce({final_month("[1-9]")} + 1, {final_month("0")}), {len(owed)}) AS last,
            coalesce(list_position([{owing}], true), last) AS first, line, problem
        FROM {scan(sheet.stored, layout)}""",
        replace(layout, names=[*layout.names, "last", "first"]),
        cache,
    )
    rows = scan(spans.stored, spans.layout)
    last, first = (f"c{len(layout.names) + n}" for n in (0, 1))
    sheets = []
    for number, month in enumerate(ordered, 1):
        places = months[month]
        cells = [
            f"if({number} >= {last}, c{at}, NULL)" if at in final else f"c{at}" for at in fixed
        ]
        cells += [f"c{at}" for at in places.values()]
        given = " OR ".join(
            f"regexp_matches(c{at}::VARCHAR, '[[:alnum:]]')" for at in places.values()
        )
        given += "".join(f" OR ({last} = {number} AND c{at} NOT NULL)" for at in final)
        query = f"""SELECT {", ".join(cells)}, {literal(month)}, line, problem FROM {rows}
            WHERE {number} >= {first} AND ({given})"""
        one = replace(
            layout,
            names=[*(layout.names[at] for at in fixed), *places, header],
            types=layout.types
            and [*(layout.types[at] for at in (*fixed, *places.values())), "VARCHAR"],
            notes=[*layout.notes, "The month was taken from the column's header."],
        )
        sheets.append(derived(f"{sheet.name}[{month}]", query, one, cache))
    return sheets
