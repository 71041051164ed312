"""Rows of text cells, from any kind of file: finding their header and storing them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lossbook._duck import parquet_scan
from lossbook.errors import InputError
from lossbook.tape import _fannie_mae, _limits
from lossbook.tape._schema import fold
from lossbook.tape._text import NoTable

Row = tuple[int, list[str]]  # a line number and its cells
_ONS_PERIOD = re.compile(r"\d{4}( \w{2,3})?")


@dataclass(frozen=True)
class Options:
    """What decides how a file is split into rows and columns."""

    known: tuple[str, ...] = ()  # folded names by which the header is recognised
    header: bool = True
    skip: int | None = None
    delimiter: str | None = None
    encoding: str | None = None
    check_totals: bool = True


@dataclass
class Layout:
    """What a stored copy holds. Its columns are the source's, in order."""

    names: list[str]
    types: list[str] = field(default_factory=list)  # empty where all are text
    zones: dict[str, str] = field(default_factory=dict)  # time zones, by column name
    first_line: int | None = None  # None where `line` and `problem` follow the source's columns
    notes: list[str] = field(default_factory=list)
    publisher: str | None = None


def scan(stored: Path, layout: Layout) -> str:
    """SQL for a stored copy's rows, as `c0`, `c1` and so on, then `line` and `problem`."""
    cells = ", ".join(f"c{at}" for at in range(len(layout.names)))
    if layout.first_line is None:
        return f"(FROM {parquet_scan(stored)} AS sheet({cells}, line, problem))"
    return (
        f"(SELECT {cells}, file_row_number + {layout.first_line} AS line, NULL::VARCHAR AS problem"
        f" FROM {parquet_scan(stored)} AS sheet({cells}))"
    )


def filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def matches(cells: Sequence[str], options: Options) -> int:
    return len({fold(cell) for cell in cells[: _limits.COLUMNS]}.intersection(options.known))


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row has too many numbers and dates to be a header."""
    values = sum(bool(re.fullmatch(r"\W*\d[\d\W]*", cell[:40])) for cell in cells)
    return values >= max(2, len(cells) / 3)


def find_header(sample: list[Row], options: Options, name: str) -> tuple[Layout, int]:
    """The columns' names, and the number of the last line before the data."""
    rows = [row for row in sample if row[0] > (options.skip or 0) and filled(row[1])]
    if not rows:
        raise NoTable(f"{name} is empty. Export it again, or remove it.")
    if max(len(cells) for _, cells in rows) > _limits.COLUMNS:
        raise InputError(f"{name} is over the limit of {_limits.COLUMNS:,} columns.")
    if not options.header:
        return Layout([f"column_{n + 1}" for n in range(len(rows[0][1]))]), rows[0][0] - 1
    if ons := _ons_header(rows):
        return ons
    if names := _fannie_mae.header_for(rows[0][1]):
        return Layout(names, notes=_fannie_mae.caveats(names)), rows[0][0] - 1
    at = 0 if options.skip is not None else _header_row(rows, options)
    line, cells = rows[at]
    layout = Layout([cell.strip() for cell in cells])
    if at:
        layout.notes.append(f"The header is on line {line}; the lines above it were left out.")
    # ESMA's template heads each column twice, with its code and with its name.
    for other_line, other in rows[at + 1 : at + 2]:
        if matches(other, options) >= 5 and set(map(fold, other)) != set(map(fold, cells)):
            line = other_line
    return layout, line


def _header_row(rows: list[Row], options: Options) -> int:
    scores = [0 if is_data(cells) else matches(cells, options) for _, cells in rows]
    if max(scores) >= 2:
        return next(at for at, score in enumerate(scores) if score >= 0.8 * max(scores))
    widest = max(filled(cells) for _, cells in rows)
    wide = [at for at, (_, cells) in enumerate(rows) if filled(cells) > widest / 2]
    return next((at for at in wide if scores[at]), wide[0])


def _ons_header(rows: list[Row]) -> tuple[Layout, int] | None:
    """The ONS heads a series with rows of metadata, one of which gives its identifier."""
    for _, cells in rows[:10]:
        if filled(cells) > 1 and fold(cells[0]) == "cdid":
            starts = (line for line, cells in rows if _ONS_PERIOD.fullmatch(cells[0].strip()))
            names = ["month", *(cell.strip() for cell in cells[1:])]
            return Layout(names, publisher="ONS"), next(starts, rows[-1][0] + 1) - 1
    return None


def store_rows(rows: Iterable[Row], width: int, target: Path) -> None:
    """Stores rows as text, each with its line number and what is wrong with its shape."""
    schema = pa.schema(
        [(f"c{n}", pa.string()) for n in range(width)]
        + [("line", pa.int64()), ("problem", pa.string())]
    )
    shaped = (_shape(line, cells, width) for line, cells in rows if any(cells))
    with pq.ParquetWriter(target, schema) as writer:
        while batch := list(islice(shaped, max(1000, 500_000 // width))):
            columns = zip(zip(*batch, strict=True), schema.types, strict=True)
            writer.write_table(pa.table([pa.array(*column) for column in columns], schema=schema))


def _shape(line: int, cells: list[str], width: int) -> list[str | int | None]:
    problem = None
    if len(cells) != width:
        if filled(cells[width:]) or (len(cells) < width and filled(cells)):
            problem = f"the row has {len(cells)} fields where the header has {width}"
        cells = (cells + [""] * width)[:width]
    return [*[cell or None for cell in cells], line, problem]
