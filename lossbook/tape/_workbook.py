"""Excel workbooks, measured before they are opened."""

import datetime as dt
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import Any

from defusedxml import ElementTree
from python_calamine import CalamineError, CalamineWorkbook

from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._grid import Layout, Options, Row, find_header, store_rows

_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"')
# An error, or a formula that was never calculated. The workbook library reads both as blank.
_NO_RESULT = re.compile(
    rb'<c\s(?=[^>]*?\br="([A-Z]+)(\d+)")(?:[^>]*?\bt="e"[^>]*>(?:<f.*?(?:</f>|/>))?<v>([^<]*)'
    rb'|(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v\s*/>|<v></v>)?</c>)'
)
_FAULTS = (CalamineError, zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, ValueError)


def sheet_names(path: Path, name: str) -> list[str]:
    try:
        _check_expansion(path, name)
        with path.open("rb") as file:
            return list(CalamineWorkbook.from_filelike(file).sheet_names)
    except InputError:
        raise
    except _FAULTS as error:
        raise _damaged(name, error) from None


def store_sheet(path: Path, sheet: str, name: str, options: Options, target: Path) -> Layout:
    try:
        _check_expansion(path, name)
        errors = _survey(path, sheet, name)
        with path.open("rb") as file:
            cells = CalamineWorkbook.from_filelike(file).get_sheet_by_name(sheet)
    except InputError:
        raise
    except _FAULTS as error:
        raise _damaged(name, error) from None
    rows = _rows(cells, errors)
    sample = list(islice(rows, _limits.HEADER_SEARCH_LINES + (options.skip or 0)))
    if not any(any(cells) for _, cells in sample):
        store_rows([], 1, target)
        return Layout([""])
    layout, above = find_header(sample, options, name)
    store_rows((row for row in chain(sample, rows) if row[0] > above), len(layout.names), target)
    return layout


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} cannot be opened as a workbook ({error}). Save it again, with no password."
    )


def _check_expansion(path: Path, name: str) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > _limits.WORKBOOK_BYTES:
            raise InputError(
                f"{name} unpacks to {size:,} bytes, over the limit of"
                f" {_limits.WORKBOOK_BYTES:,}. Save it as CSV."
            )


def _member(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entry = {entry.get("name"): entry for entry in book.iterfind(".//{*}sheet")}[sheet]
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = {each.get("Id"): each.get("Target") for each in links}[link]
    return str(PurePosixPath("/xl") / target).lstrip("/")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _survey(path: Path, sheet: str, name: str) -> dict[int, dict[int, str]]:
    """The error cells by row and column. Refuses a sheet whose range would fill the memory."""
    errors: dict[int, dict[int, str]] = {}
    if not zipfile.is_zipfile(path):
        return errors
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return errors
        height = width = 0
        with archive.open(_member(archive, sheet)) as stream:
            tail = b""
            while block := stream.read(1 << 20):
                block, tail = tail + block, block[-10_000:]
                # A cell that closes at once has only a format, and takes no room.
                cells = _CELL.findall(re.sub(rb"<c [^>]*/>", b"", block))
                width = max([width, *map(_column_number, {letters for letters, _ in cells})])
                height = max([height, *(int(row) for _, row in cells[-1:])])
                if width > _limits.COLUMNS or width * height > _limits.WORKBOOK_CELLS:
                    raise InputError(
                        f"{name} spans {height:,} rows and {width:,} columns, over the limit of"
                        f" {_limits.COLUMNS:,} columns or {_limits.WORKBOOK_CELLS:,} cells."
                        " Clear its stray cells, or save it as CSV."
                    )
                if b't="e"' in block or b"<f" in block:
                    for letters, row, error in _NO_RESULT.findall(block):
                        text = error.decode() or "#FORMULA NOT CALCULATED"
                        errors.setdefault(int(row), {})[_column_number(letters) - 1] = text
    return errors


def _rows(sheet: Any, errors: dict[int, dict[int, str]]) -> Iterator[Row]:
    if sheet.start is None:
        return
    width = sheet.end[1] + 1
    for line, values in enumerate(sheet.iter_rows(), 1):
        cells = [""] * (width - len(values)) + [_text(value) for value in values]
        for column, error in errors.get(line, {}).items():
            if column < width:
                cells[column] = error
        yield line, cells


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).lower()
    if abs(value) >= 1e15:  # Excel keeps 15 digits, so this must not pass for an identifier
        return f"{value:.14E}"
    text = f"{value:.15g}"
    # A fourth decimal shows that the point in 1.234 is not a thousands mark.
    return text + "0" if text[-4:-3] == "." else text
