"""The files on disk that may hold a tape's data."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from lossbook.errors import InputError
from lossbook.tape._schema import fold
from lossbook.tape._sheets import UNREAD
from lossbook.tape._text import Text

BOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".duckdb", ".ddb", ".db")
# What cannot be read is listed too, so that a month sent in such a form is not passed over.
_DATA = (".csv", ".tsv", ".txt", ".dat", ".psv", ".gz", ".parquet", ".pq", ".xml", *BOOKS, *UNREAD)
_NOT_DATA = re.compile(r"(?i).*\.(toml|ya?ml|json|md|rst|html?|log|py|ipynb|r|sql|sas|sh)")
_PROSE = re.compile(r"(?i)(read_?me|licen[cs]e|notes?|changelog)\b")


def walk(root: Path) -> Iterator[str]:
    """Every file under the folder, but for hidden ones and lossbook's own output."""

    def unreadable(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.")

    seen = set()
    for name, folders, files in os.walk(root, onerror=unreadable, followlinks=True):
        folder = Path(name)
        results = (folder / "store" / "format.json").exists()
        if folder.resolve() in seen or (results and folder != root):
            folders.clear()
            continue
        seen.add(folder.resolve())
        ours = ("store", "reports", "dagster", "warehouse.duckdb") if results else ()
        for names in (folders, files):
            names[:] = [name for name in names if not is_hidden(name) and name not in ours]
        yield from ((folder / file).relative_to(root).as_posix() for file in files)


def is_hidden(path: str) -> bool:
    return any(n.startswith((".", "~$", "__")) or n == "Thumbs.db" for n in path.split("/"))


def may_hold_data(path: str, file: Path, known: Collection[str]) -> bool:
    """By its suffix or, whatever it is called, by `known` headers near its start."""
    name = path.rpartition("/")[2]
    if name.lower().endswith(_DATA) and not _PROSE.match(name):
        return True
    if _NOT_DATA.fullmatch(name) or not file.is_file():
        return False
    try:
        start = next(iter(Text(file, path)), "")[:20_000]
    except InputError:
        return name.lower().endswith(BOOKS)
    headers = ({*map(fold, re.split(r"[,;|\t]", line))} for line in start.splitlines()[:10])
    return any(len(cells.intersection(known)) >= max(3, len(cells) / 4) for cells in headers)


def matches(path: str, patterns: Sequence[str]) -> bool:
    """A pattern may name the file, or a folder above it. Brackets may also stand for themselves."""
    names = [name.lower() for name in (path, *map(str, PurePosixPath(path).parents))]
    return any(
        fnmatchcase(name, spelling)
        for pattern in (pattern.lower().rstrip("/") for pattern in patterns)
        for spelling in (pattern, pattern.replace("[", "[[]"))
        for name in names
    )
