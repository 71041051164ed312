"""Which files make a tape, and which table each belongs to."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from lossbook.errors import InputError
from lossbook.tape import _formats
from lossbook.tape._grid import Layout, Options
from lossbook.tape._schema import TABLES, fold
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sheets import Sheet, digest, open_sheet, parts

_BOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".duckdb", ".ddb", ".db")
_SUFFIXES: tuple[str, ...] = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".psv",
    ".gz",
    ".parquet",
    ".pq",
    ".xml",
    *_BOOKS,
)
# Not read, but listed, so that a month sent in such a form is not passed over in silence.
_SUFFIXES += (".zip", ".7z", ".bz2", ".xz", ".zst", ".sas7bdat", ".feather", ".orc", ".avro")
_PROSE = re.compile(r"(?i)(read_?me|licen[cs]e|notes?|changelog)\b")


class RawFile(NamedTuple):
    path: str  # relative to the tape
    part: str | None  # a worksheet or a database table
    table: str | None  # None if it is not read
    size: int | None
    sha256: str | None

    @property
    def name(self) -> str:
        return self.path if self.part is None else f"{self.path}[{self.part}]"


class TapeFiles:
    """A tape on disk: a folder, or one file. `others` are files known to be something else."""

    def __init__(self, tape: Path, settings: TapeSettings, others: Iterable[Path] = ()) -> None:
        if not tape.exists():
            raise InputError(f"The tape {tape} does not exist. Give its folder, or its one file.")
        self.tape, self.settings = tape, settings
        self.root = tape if tape.is_dir() else tape.parent
        self.others = {path.resolve() for path in others}
        known = set(_formats.HEADERS)
        for table, fields in TABLES.items():
            known.update(fold(name) for each in fields for name in (each.name, *each.aliases))
            mapped = (each.column for each in settings.of(table).columns.values())
            known.update(fold(name) for name in mapped if isinstance(name, str))
        self.known = tuple(sorted(known))

    def paths(self) -> list[str]:
        """Every file that may hold data."""
        if not self.tape.is_dir():
            return [self.tape.name]
        return sorted(
            path
            for path in self._walk()
            if not _matches(path, self.settings.ignore)
            and (self._configured(path) or path.lower().endswith(_SUFFIXES))
        )

    def _walk(self) -> Iterator[str]:
        def unreadable(error: OSError) -> None:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}.")

        seen = set()
        for name, folders, files in os.walk(self.root, onerror=unreadable, followlinks=True):
            folder = Path(name)
            results = (folder / "store" / "format.json").exists()  # lossbook's own output
            if folder.resolve() in seen or (results and folder != self.root):
                folders.clear()
                continue
            seen.add(folder.resolve())
            ours = ("store", "reports", "dagster", "warehouse.duckdb") if results else ()
            for names in (folders, files):
                names[:] = [
                    n for n in names if not n.startswith((".", "~$", "__")) and n not in ours
                ]
            for file in files:
                if not _PROSE.match(file):
                    yield (folder / file).relative_to(self.root).as_posix()

    def _configured(self, path: str) -> list[str]:
        return [table for table in TABLES if _matches(path, self.settings.of(table).files)]

    def _named(self, path: str, part: str | None) -> list[str]:
        """The tables that the config or a name gives this file or sheet to."""
        configured = self._configured(path)
        free = [
            table for table in TABLES if table in configured or not self.settings.of(table).files
        ]
        by_path = (
            configured
            or [t for t in free if any(_called(n, t) for n in PurePosixPath(path).parts)][:1]
        )
        if part is None:
            return by_path
        sheets = {table: self.settings.of(table).sheet for table in free}
        return [t for t, s in sheets.items() if (fold(s) == fold(part) if s else _called(part, t))]

    def sheet(self, file: RawFile, cache: Path) -> Sheet:
        table = self.settings.of(file.table or "performance")
        options = Options(
            self.known, table.header, table.skip, self.settings.delimiter, self.settings.encoding
        )
        path = self.root / file.path
        return open_sheet(path, file.path, file.part, file.sha256 or "", options, cache)

    def _file(self, path: str, part: str | None, table: str | None) -> RawFile:
        sha256 = digest(self.root / path)
        return RawFile(path, part, table, (self.root / path).stat().st_size, sha256)

    def find(self, cache: Path, *, strict: bool = True) -> list[RawFile]:
        """Files are placed by the config, then by their names, then by their headers."""
        found, unnamed = [], []
        paths = self.paths()
        for path in paths:
            books = path.lower().endswith(_BOOKS)
            inside = parts(self.root / path, path) if books else [None]
            named = [self._file(path, p, table) for p in inside for table in self._named(path, p)]
            rest = [p for p in inside if all(file.part != p for file in named)]
            if named:
                found += named + [RawFile(path, part, None, None, None) for part in rest]
            elif tables := self._named(path, None):
                found += self._choose_sheets(path, rest, tables[0], cache)
            elif (self.root / path).resolve() not in self.others:
                unnamed += [(path, part) for part in rest]
        taken = {file.table for file in found} | {t for t in TABLES if self.settings.of(t).files}
        for path, part in unnamed:
            table = None
            if "performance" not in taken or "/" not in path:
                table = self._by_header(path, part, cache, lenient="performance" in taken)
            if table is None or (
                table in taken and (table != "macro" or self.settings.macro.files)
            ):
                found.append(RawFile(path, part, None, None, None))
            else:
                found.append(self._file(path, part, table))
        found = self._with_performance(found, cache)
        if strict:
            self._require(found)
        return sorted(found, key=lambda file: (file.path, file.part or "", file.table or ""))

    def _choose_sheets(
        self, path: str, inside: list[str | None], table: str, cache: Path
    ) -> list[RawFile]:
        """In a workbook named for a table, the sheets whose header fits it best."""
        files = [self._file(path, part, table) for part in inside]
        if self.settings.of(table).sheet:
            return [RawFile(path, part, None, None, None) for part in inside]
        layouts = [self.sheet(file, cache).layout for file in files]
        scores = [self._fit(layout, table) if any(layout.names) else -1 for layout in layouts]
        return [
            file if score == max(scores) else RawFile(path, file.part, None, None, None)
            for file, score in zip(files, scores, strict=True)
        ]

    def _fit(self, layout: Layout, table: str) -> float:
        """The share of the table's required columns that a header has."""
        if table == "performance" and _formats.recognise(layout.names):
            return 1
        headers, mapped = set(map(fold, layout.names)), self.settings.of(table).columns
        met = []
        for each in (each for each in TABLES[table] if each.required):
            column = mapped.get(each.name)
            if column and (column.sql or isinstance(column.column, int)):
                met.append(True)
            else:
                names = [column.column] if column and column.column else [each.name, *each.aliases]
                met.append(any(fold(str(name)) in headers for name in names))
        return sum(met) / len(met)

    def _by_header(self, path: str, part: str | None, cache: Path, lenient: bool) -> str | None:
        try:
            layout = self.sheet(self._file(path, part, None), cache).layout
        except InputError:
            if lenient:  # the tape has its own files, so this is something kept beside them
                return None
            raise
        if is_published_series(layout):
            return "macro"
        tables = ("performance", "loans", "cashflows")
        return next((table for table in tables if self._fit(layout, table) == 1), None)

    def _with_performance(self, found: list[RawFile], cache: Path) -> list[RawFile]:
        """A flat tape may be called `loans`, and a lone file can only be a flat tape."""
        if any(file.table == "performance" for file in found):
            return found
        if len(found) == 1 and found[0].table is None:
            return [self._file(found[0].path, found[0].part, "performance")]
        return [
            file._replace(table="performance")
            if file.table == "loans"
            and self._fit(self.sheet(file, cache).layout, "performance") == 1
            else file
            for file in found
        ]

    def _require(self, found: list[RawFile]) -> None:
        tables = {file.table for file in found}
        for table in TABLES:
            settings = self.settings.of(table)
            if (settings.files or settings.sheet) and table not in tables:
                asked = " or ".join(settings.files) + (
                    f"[{settings.sheet}]" if settings.sheet else ""
                )
                raise InputError(f"Nothing in {self.tape} matches {asked}, under [tape.{table}].")
        if "performance" not in tables:
            seen = ", ".join(file.name for file in found[:8]) or "no data files"
            raise InputError(
                f"{self.tape} has no performance table: it holds {seen}. Add performance.csv with"
                " loan_id, month and balance, or run `lossbook init TAPE` to map your own files."
            )


def is_published_series(layout: Layout) -> bool:
    """An export from the ONS, FRED or the Bank of England."""
    names = {fold(name): name for name in layout.names if name}
    if layout.publisher or "observationdate" in names or {"datechanged", "rate"} <= set(names):
        return True
    return bool(names.pop("date", None) and names and all(map(_is_series_id, names.values())))


def _is_series_id(header: str) -> bool:
    fields = {fold(each.name) for table in TABLES.values() for each in table}
    return bool(re.fullmatch(r"[A-Z][A-Z0-9_]+", header)) and fold(header) not in fields


def _called(name: str, table: str) -> bool:
    """True of `Loans.csv` and `loans_2024-01.csv.gz`, but not of `loans_old.csv`."""
    stem = re.sub(r"(?i)(\.[a-z]{2,7})*$", "", name) if "." in name else name
    return bool(re.fullmatch(rf"\d*{table.rstrip('s')}s?\d*", fold(stem)))


def _matches(path: str, patterns: Sequence[str]) -> bool:
    """A pattern may name the file, or a folder above it."""
    names = [path, *map(str, PurePosixPath(path).parents)]
    return any(
        name == pattern or fnmatchcase(name.lower(), pattern.lower().rstrip("/"))
        for pattern in patterns
        for name in names
    )
