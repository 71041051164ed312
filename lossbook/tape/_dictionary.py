"""Prints docs/data-dictionary.md, from the definitions that the code uses."""

import sys
from collections.abc import Iterable, Iterator

from lossbook.tape import _limits
from lossbook.tape._formats import FORMATS, Format
from lossbook.tape._rules import RULES
from lossbook.tape._schema import MAX_TERM, OUTCOMES, ROWS, TABLES, Field
from lossbook.tape._settings import Column

_KINDS = {"id": "text, exact", "flag": "yes or no", "rate": "fraction", "integer": "whole number"}
_OPENING = """\
# Data dictionary

The fields of a tape, the rules of the gate, and the limits. [Your own tape](tape.md) explains how
files are read. `python -m lossbook.tape._dictionary` prints this page from the code, and a test
holds the two together.

Required columns are bold: they need a value on every row. Any other column is kept, and can serve
as a band or a driver."""

_LISTS = """\
## A list of loans

A tape with [one row for each loan](tape-shapes.md#one-row-for-each-loan) has no performance table.
Its loans table needs no `loan_id`, and takes these columns as well."""


def _table(header: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [header.split(", "), ["---"] * len(header.split(", ")), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _allowed(field: Field) -> str:
    if field.codes:
        return ", ".join(
            f"`{code}`" + " (or blank)" * (code == field.default) for code in field.codes
        )
    if field.maximum is not None:
        return f"{field.minimum:g} to {field.maximum:,g}"
    return "" if field.minimum is None else f"{field.minimum:g} or more"


def _field(field: Field) -> list[str]:
    name = f"**`{field.name}`**" if field.required else f"`{field.name}`"
    return [name, _KINDS.get(field.kind, field.kind), _allowed(field), field.description]


def _source(column: Column) -> str:
    codes = ", ".join(f"{code} {value or 'blank'}" for code, value in column.codes.items())
    return f"`{column.sql or column.column}`" + (f": {codes}" if codes else "")


def _format(known: Format) -> Iterator[str]:
    yield f"### {known.title}"
    deal = {"portfolio": Column(column=known.deal)} if known.deal else {}
    sources = known.loans | deal | known.performance
    flows = ", ".join(_source(column) for column in known.flows.values())
    rows = [[f"`{name}`", _source(column)] for name, column in sources.items()]
    yield _table("field, source", rows + [["cash flows", flows]] * bool(flows))


def _parts() -> Iterator[str]:
    yield _OPENING
    for table, fields in TABLES.items():
        yield f"## {table}\n\nA row is {ROWS[table]}."
        yield _table("column, type, values, meaning", map(_field, fields))
    yield _LISTS
    yield _table("column, type, values, meaning", map(_field, OUTCOMES))
    yield "## Rules of the gate"
    yield _table(
        "rule, tables, severity, rows, a break means",
        (
            [
                f"`{name}`",
                ", ".join(r.tables),
                r.severity,
                "quarantined" if r.quarantines else "kept",
                r.description,
            ]
            for name, r in RULES.items()
        ),
    )
    yield "## Public formats"
    for known in FORMATS:
        yield from _format(known)
    yield "## Limits"
    limits = {
        "characters in a line of text or an XML record": _limits.LINE_BYTES,
        "columns in a file": _limits.COLUMNS,
        "lines searched for a header": _limits.HEADER_SEARCH_LINES,
        "months in a term": MAX_TERM,
        "bytes in a workbook, unpacked": _limits.WORKBOOK_BYTES,
        "cells in a worksheet's range": _limits.WORKBOOK_CELLS,
        "bytes in a zip, unpacked, or in the rows of a query": _limits.SOURCE_BYTES,
        "compression ratio of a zip that unpacks to over 50 MB": _limits.ZIP_RATIO,
        "files in a zip": _limits.ZIP_FILES,
        "depth of XML elements": _limits.XML_DEPTH,
        "characters in a config file": _limits.TEXT_FILE_BYTES,
    }
    yield _table("what, at most", ([what, f"{limit:,}"] for what, limit in limits.items()))


def data_dictionary() -> str:
    return "\n\n".join(_parts()) + "\n"


if __name__ == "__main__":
    sys.stdout.write(data_dictionary())
