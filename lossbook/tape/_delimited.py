"""Delimited text. A regular file goes through DuckDB; any other is read row by row."""

import csv
import glob
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import duckdb

from lossbook._duck import connect
from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._grid import Layout, Options, Row, filled, find_header, matches, store_rows
from lossbook.tape._text import Text

_DELIMITERS = ",;\t|"


def store_delimited(path: Path, name: str, options: Options, target: Path) -> Layout:
    text = Text(path, name, options.encoding)
    lines = _count_lines(text)
    plain = path if text.plain else target.with_suffix(".txt")
    if not text.plain:
        with plain.open("w", encoding="utf-8", newline="") as file:
            file.writelines(text)
    with plain.open(encoding="utf-8") as file:
        head = list(islice(file, _limits.HEADER_SEARCH_LINES + (options.skip or 0)))
    delimiter = options.delimiter or _delimiter(head, options)
    layout, above = find_header(_sample(head, delimiter), options, name)
    layout.notes += text.notes
    width = len(layout.names)
    # DuckDB numbers no lines, so its result is taken only if it has a row for every line.
    if _copy(plain, delimiter, above, width, target) == lines - above:
        layout.first_line = above + 1
        return layout
    with plain.open(encoding="utf-8") as file:
        rows = (row for row in _rows(file, delimiter, name) if row[0] > above)
        store_rows(_padded(rows, layout.names), width, target)
    return layout


def _count_lines(text: Text) -> int:
    """Lines up to the last that holds anything. Refuses a line that is too long."""
    lines = trailing = length = 0
    for piece in text:
        ends = [at for at in (piece.find("\n"), piece.find("\r")) if at >= 0]
        if length + min(ends, default=len(piece)) > _limits.LINE_BYTES:
            raise InputError(
                f"{text.name}: line {lines + 1:,} is over the limit of"
                f" {_limits.LINE_BYTES:,} characters. Is it delimited text?"
            )
        last_end = max(piece.rfind("\n"), piece.rfind("\r"))
        length = len(piece) - last_end - 1 if ends else length + len(piece)
        lines += piece.count("\n")
        body = len(piece.rstrip("\r\n"))
        trailing = piece.count("\n", body) + (0 if body else trailing)
    return lines - trailing + 1


def _sample(head: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO("".join(head)), delimiter=delimiter, skipinitialspace=True)
    csv.field_size_limit(max(csv.field_size_limit(), _limits.LINE_BYTES))
    rows: list[Row] = []
    with suppress(csv.Error):  # the wrong delimiter, or a fault that the full reading will name
        rows.extend((reader.line_num, cells) for cells in reader)
    return rows


def _delimiter(head: list[str], options: Options) -> str:
    if head and (told := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):
        return told[1]

    def score(delimiter: str) -> tuple[int, int, int]:
        rows = [cells for _, cells in _sample(head, delimiter) if filled(cells)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        width, count = widths.most_common(1)[0] if widths else (1, 0)
        known = max((matches(cells, options) for cells in rows), default=0)
        # A comma also stands inside numbers and names, so it loses a tie.
        return known if known > 1 else 0, count, 0 if delimiter == "," and count else width

    return max(_DELIMITERS, key=score)


def _copy(plain: Path, delimiter: str, above: int, width: int, target: Path) -> int | None:
    """The number of rows stored, or None if the file is not regular."""
    with connect(target.parent / "spill") as db:
        try:
            stored = db.execute(
                """
                COPY (FROM read_csv($path, columns = $columns, delim = $delimiter, skip = $above,
                    header = false, auto_detect = false, quote = '"', escape = '"',
                    compression = 'none', hive_partitioning = false))
                TO $target (FORMAT parquet, COMPRESSION lz4, PARQUET_VERSION v2,
                    DICTIONARY_SIZE_LIMIT 1000, WRITE_BLOOM_FILTER false)
                """,
                {
                    "path": glob.escape(str(plain.absolute())),
                    "columns": {f"c{n}": "VARCHAR" for n in range(width)},
                    "delimiter": delimiter,
                    "above": above,
                    "target": str(target),
                },
            )
        except duckdb.InvalidInputException:
            return None
        return int(stored.fetchall()[0][0])


def _rows(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    ended = False

    def watched() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if ended:
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, line {line:,}: a quotation mark is never closed.") from None


def _padded(rows: Iterable[Row], names: list[str]) -> Iterator[Row]:
    """Rows need not repeat the empty fields that end a header."""
    named = max((n + 1 for n, name in enumerate(names) if name), default=0)
    for line, cells in rows:
        short = named <= len(cells) < len(names)
        yield line, cells + [""] * (len(names) - len(cells)) if short else cells
