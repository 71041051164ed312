"""Which files make a tape, and which table each belongs to."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from lossbook.errors import InputError
from lossbook.tape import _calendar, _database, _formats, _guesses, _sheets
from lossbook.tape._archive import unpack
from lossbook.tape._folder import BOOKS, is_hidden, matches, may_hold_data, walk
from lossbook.tape._grid import Layout, Options
from lossbook.tape._schema import ENDINGS, MONTH, PERFORMANCE, TABLES, Field, fold
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sheets import Sheet, digest
from lossbook.tape._text import NoTable

DATABASE = "database"  # what stands for the path of a query's rows
_LOAN_TABLES = ("performance", "cashflows", "loans")
_LIKELY = 0.85  # of a header that has a table's columns under a lender's usual names


class RawFile(NamedTuple):
    path: str  # relative to the tape; a file in a zip is written as if the zip were a folder
    part: str | None  # a worksheet, or a database's table or view
    table: str | None = None  # None if it is not read
    size: int | None = None
    sha256: str | None = None

    @property
    def name(self) -> str:
        return self.path if self.part is None else f"{self.path}[{self.part}]"


class TapeFiles:
    """A tape on disk: a folder, or one file. `others` are files known to be something else."""

    def __init__(
        self, tape: Path, settings: TapeSettings, cache: Path, others: Iterable[Path] = ()
    ) -> None:
        if not tape.exists():
            raise InputError(f"The tape {tape} does not exist. Give its folder, or its one file.")
        self.tape, self.settings, self.cache = tape, settings, cache
        self.root = tape if tape.is_dir() else tape.parent
        self.others = {path.resolve() for path in others}
        self.queries = {t: query for t in TABLES if (query := settings.of(t).query)}
        self.skipped: list[str] = []  # XML that holds no loans
        self._members: dict[str, dict[str, Path]] = {}
        known = set(_formats.HEADERS)
        for table, fields in TABLES.items():
            known.update(fold(name) for each in fields for name in (each.name, *each.aliases))
            mapped = (each.column for each in settings.of(table).columns.values())
            known.update(fold(name) for name in mapped if isinstance(name, str))
        self.known = tuple(sorted(known))

    def paths(self) -> list[str]:
        """Every file on disk that may hold data."""
        if not self.tape.is_dir():
            return [self.tape.name]
        return sorted(path for path in walk(self.root) if self._wanted(path, self.root / path))

    def _wanted(self, path: str, file: Path) -> bool:
        if matches(path, self.settings.ignore):
            return False
        is_prose = path.lower().endswith((".md", ".toml"))
        return bool(self._configured(path) and not is_prose) or may_hold_data(
            path, file, self.known
        )

    def _unpacked(self, archive: str) -> dict[str, Path]:
        if archive not in self._members:
            folder = self.cache / f"zip-{digest(self.root / archive)}"
            self._members[archive] = unpack(self.root / archive, archive, folder)
            if folder.exists():
                os.utime(folder)  # so that it is not pruned
        return self._members[archive]

    def _on_disk(self, path: str) -> Path:
        for archive in (path, *map(str, PurePosixPath(path).parents)):
            if archive.lower().endswith(".zip") and (self.root / archive).is_file():
                return self._unpacked(archive).get(path[len(archive) + 1 :], self.root / path)
        return self.root / path

    def sheet(self, file: RawFile) -> Sheet:
        """The file's rows as they stand."""
        if file.path == DATABASE or file.part in self._views(file.path):
            return _sheets.open_snapshot(file.name, file.sha256 or "", self.cache)
        tape, table = self.settings, self.settings.of(file.table or "performance")
        header = table.header or bool(table.files and not file.table)
        skip = table.skip if file.table or not table.files else None
        options = Options(
            self.known, header, skip, tape.delimiter, tape.encoding, tape.check_totals
        )
        path = self._on_disk(file.path)
        return _sheets.open_sheet(
            path, file.path, file.part, file.sha256 or "", options, self.cache
        )

    def sheets(self, file: RawFile) -> list[Sheet]:
        """The file's rows, with a column for the month if that stands in a name or in headers."""
        sheet = self.sheet(file)
        names = sheet.layout.names
        if file.table != "performance" or self._has(names, "performance", MONTH):
            return [sheet]
        month, balance = self._header("month"), self._header("balance")
        if self._is_wide(names):
            changing = {fold(self._header(each.name)) for each in PERFORMANCE[3:7]}
            return _calendar.by_month(sheet, month, balance, changing, self.cache)
        named = _calendar.month_of(file.path, file.part)
        return [_calendar.with_month(sheet, month, named, self.cache) if named else sheet]

    def _header(self, field: str) -> str:
        mapped = self.settings.performance.columns.get(field)
        return mapped.column if mapped and isinstance(mapped.column, str) else field

    def _is_wide(self, names: Sequence[str]) -> bool:
        balance = self._header("balance")
        months = _calendar.month_columns(names, balance)
        return bool(months) and fold(balance) not in map(fold, names)

    def _views(self, path: str) -> dict[str | None, list[str]]:
        """Each view of a DuckDB file, with its own name and those of the tables that it reads."""
        if not path.lower().endswith(BOOKS[-3:]):
            return {}
        if _sheets.form_of(self._on_disk(path), path) != "database":
            return {}
        with _database.duckdb_file(self._on_disk(path), path) as db:
            found = _database.relations(db).items()
        return {name: [name, *each.reads] for name, each in found if each.reads is not None}

    def _file(self, path: str, part: str | None, table: str | None) -> RawFile:
        file = self._on_disk(path) if not path.lower().endswith(".zip") else self.root / path
        return RawFile(path, part, table, file.stat().st_size, digest(file))

    def described(self, file: RawFile) -> RawFile:
        """A file that no table has claimed, with the hash by which it can be opened."""
        if file.sha256:
            return file
        if file.part and file.part in self._views(file.path):
            return next(self._snapshots([file]))
        return self._file(file.path, file.part, None)

    def _snapshots(self, views: Iterable[RawFile]) -> Iterator[RawFile]:
        """A view may read other files, so like a query it is known by its rows, not its file."""
        self.cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.cache) as name:
            folder, database = Path(name), self.settings.database
            taken = _database.run_queries(database, self.queries, folder) if self.queries else {}
            stored = [(RawFile(DATABASE, t, t), folder / f"{t}.parquet", taken[t]) for t in taken]
            for number, view in enumerate(views):
                rows, source = folder / str(number), self._on_disk(view.path)
                _database.copy_relation(source, view.name, view.part or "", rows, database.max_rows)
                stored.append((view, rows, _sheets.describe(rows, view.name)))
            for file, rows, layout in stored:
                size = rows.stat().st_size
                yield file._replace(
                    size=size, sha256=_sheets.keep_snapshot(rows, layout, self.cache)
                )

    def find(self, *, strict: bool = True) -> list[RawFile]:
        """Files are placed by the config, then by their names, then by their headers.

        If `strict`, it is an error to leave out what may be data.
        """
        found: list[RawFile] = []
        unnamed: list[RawFile] = []
        views: list[RawFile] = []
        errors: list[str] = []
        pending = self.paths()
        while pending:
            path = pending.pop(0)
            try:
                if path.lower().endswith(".zip") and (self.root / path).is_file():
                    inside = ((f"{path}/{n}", file) for n, file in self._unpacked(path).items())
                    pending += [n for n, f in inside if not is_hidden(n) and self._wanted(n, f)]
                    continue
                is_view = self._views(path)
                for file in self._by_name(path, is_view):
                    (
                        unnamed if not file.table else views if file.part in is_view else found
                    ).append(file)
            except InputError as error:
                found.append(self._broken(RawFile(path, None), error, errors))
        if views or self.queries:
            found += self._snapshots(views)
        taken = {file.table for file in found}
        for file in unnamed:
            try:
                found.append(self._by_header(file, taken, errors))
            except InputError as error:
                found.append(self._broken(file, error, errors))
        found = self._with_performance(found)
        if strict:
            self._require(found, errors)
        return sorted(found, key=lambda file: (file.path, file.part or "", file.table or ""))

    def _broken(self, file: RawFile, error: InputError, errors: list[str]) -> RawFile:
        """One that is named for a month is told of when that month is read."""
        if _calendar.named_month(file.path, file.part):
            table = next(iter(self._named(file.path, None)), "performance")
            return self._file(file.path, file.part, table)
        if not isinstance(error, NoTable):
            errors.append(f"{error} If it is no part of the tape, list it under ignore in [tape].")
        return file

    def _configured(self, path: str) -> list[str]:
        return [table for table in TABLES if matches(path, self.settings.of(table).files)]

    def _free(self, path: str) -> list[str]:
        """The tables that the config lets this file belong to."""
        configured = self._configured(path)
        return [
            table for table in TABLES if table in configured or not self.settings.of(table).files
        ]

    def _named(self, path: str, part: str | None) -> list[str]:
        """The tables that the config or a name gives this file or sheet to."""
        free = self._free(path)
        if part is None:
            steps = PurePosixPath(path).parts
            named = [t for step in steps for t in free if _called(step, t) and ".zip" not in step]
            return self._configured(path) or named[:1]
        sheets = {table: self.settings.of(table).sheet for table in free}
        return [t for t, s in sheets.items() if (fold(s) == fold(part) if s else _called(part, t))]

    def _by_name(self, path: str, views: dict[str | None, list[str]]) -> list[RawFile]:
        file = self._on_disk(path)
        if ".xml" in path.lower() and _sheets.form_of(file, path) == "other XML":
            self.skipped.append(path)
            return []
        inside = _sheets.parts(file, path) if path.lower().endswith(BOOKS) else [None]
        inside = [p for p in inside if not matches(RawFile(path, p).name, self.settings.ignore)]
        named = [self._file(path, part, t) for part in inside for t in self._named(path, part)]
        if not named and file.resolve() in self.others:
            return []
        # The tables behind a view that is read are read through it.
        used = {each.part for each in named}
        for _ in views:
            used |= {name for part in inside if part in used for name in views.get(part, ())}
        rest = [part for part in inside if part not in used]
        tables = self._named(path, None)
        if not named and tables and not self.settings.of(tables[0]).sheet:
            named = self._best_sheets(path, [part for part in rest if part not in views], tables[0])
            rest = [part for part in rest if all(each.part != part for each in named)]
        return named + [RawFile(path, part) for part in rest]

    def _best_sheets(self, path: str, inside: list[str | None], table: str) -> list[RawFile]:
        """In a workbook named for a table, the sheets whose header fits it best."""
        files = [self._file(path, part, table) for part in inside]
        layouts = [self.sheets(file)[0].layout for file in files]
        scores = [self.fit(layout.names, table) if any(layout.names) else -1 for layout in layouts]
        return [file for file, score in zip(files, scores, strict=True) if score == max(scores)]

    def _has(self, names: Sequence[str], table: str, field: Field, computed: bool = True) -> bool:
        """`computed` is the answer for a field that is mapped by position or by SQL."""
        if _formats.table_of(names) == table:
            return True
        column = self.settings.of(table).columns.get(field.name)
        if column and (column.sql or isinstance(column.column, int)):
            return computed
        wanted = [str(column.column)] if column and column.column else [field.name, *field.aliases]
        return not {*map(fold, wanted)}.isdisjoint(map(fold, names))

    def fit(self, names: Sequence[str], table: str, computed: bool = True) -> float:
        """The share of the table's required columns that a header has."""
        required = [each for each in TABLES[table] if each.required]
        if table == "loans" and self._is_list(names):
            required = required[1:]  # its loans need no IDs
        return sum(self._has(names, table, each, computed) for each in required) / len(required)

    def _is_list(self, names: Sequence[str]) -> bool:
        """Whether it says when each loan ended."""
        return any(self._has(names, "loans", each) for each in ENDINGS)

    def _as_monthly(self, names: list[str], file: RawFile) -> list[str]:
        """The header that it would have as a file of the performance table."""
        if self._is_wide(names):
            months = _calendar.month_columns(names, self._header("balance"))
            return [*names, *next(iter(months.values())), self._header("month")]
        return (
            [*names, self._header("month")] if _calendar.month_of(file.path, file.part) else names
        )

    def _by_header(self, file: RawFile, taken: set[str | None], errors: list[str]) -> RawFile:
        if file.part and file.part in self._views(file.path):
            with _database.duckdb_file(self._on_disk(file.path), file.path) as db:
                layout = Layout(db.sql(f"FROM {_database.relations(db)[file.part].quoted}").columns)
        else:
            layout = self.sheet(self._file(file.path, file.part, None)).layout
        names, monthly = layout.names, self._as_monthly(layout.names, file)
        if is_published_series(layout) and not _formats.table_of(names):
            return file if self.settings.macro.files else self._file(file.path, file.part, "macro")
        for table, header in (
            *((table, names) for table in _LOAN_TABLES),
            ("performance", monthly),
        ):
            # A mapping by position fits any file, so it claims one only for a table with none.
            sole = table not in taken and not self.settings.of(table).files
            by_name = self.fit(header, table, computed=False)
            if self.fit(header, table) == 1 and (sole or by_name >= 0.5):
                free = table in self._free(file.path) and not self.settings.of(table).sheet
                if free and file.part not in self._views(file.path):
                    return self._file(file.path, file.part, table)
                errors.append(_stray(file, f"has the columns of {table}", table))
                return file
        if _is_economy(names):
            if "macro" not in taken and not self.settings.macro.files:
                return self._file(file.path, file.part, "macro")
            errors.append(_stray(file, "has the columns of macro", "macro"))
            return file
        fits = {table: _guesses.table_fit(file.name, monthly, table) for table in _LOAN_TABLES}
        if taken - {None} and max(fits.values()) >= _LIKELY:
            table = max(fits, key=fits.__getitem__)
            errors.append(_stray(file, f"seems to hold {table}, under other headers", table))
        return file

    def _with_performance(self, found: list[RawFile]) -> list[RawFile]:
        """Files of loans' terms may be monthly too, and a lone file can only be a flat tape."""
        if len(found) == 1 and found[0].table is None:
            return [self._file(found[0].path, found[0].part, "performance")]
        if any(file.table == "performance" and self._opens(file) for file in found):
            return found
        headers = {
            f: self.sheet(f).layout.names for f in found if f.table == "loans" and self._opens(f)
        }
        dated = [file for file in headers if _calendar.month_of(file.path, file.part)]

        def is_monthly(file: RawFile, names: list[str]) -> bool:
            # One dated file is an extract of the loans, and so are several that say how each ended.
            if self._is_wide(names) or (len(dated) > 1 and not self._is_list(names)):
                names = self._as_monthly(names, file)
            return self.fit(names, "performance") == 1

        return [
            file._replace(table="performance")
            if file in headers and is_monthly(file, headers[file])
            else file
            for file in found
        ]

    def _opens(self, file: RawFile) -> bool:
        try:
            self.sheet(file)
        except InputError:  # told when its table is read
            return False
        return True

    def _require(self, found: list[RawFile], errors: list[str]) -> None:
        tables = {file.table for file in found}
        for table in TABLES:
            settings = self.settings.of(table)
            asked = " or ".join(settings.files) + (f"[{settings.sheet}]" if settings.sheet else "")
            if asked and table not in tables:
                errors.append(f"Nothing in {self.tape} matches {asked}, under [tape.{table}].")
        if not errors and not tables & {"performance", "loans"}:
            seen = ", ".join([*(file.name for file in found), *self.skipped][:8]) or "no data files"
            errors.append(
                f"{self.tape} has no performance table: it holds {seen}. Add performance.csv with"
                " loan_id, month and balance, or run `lossbook init TAPE` to map your own files."
            )
        if errors:
            raise InputError("\n".join(errors))


def _stray(file: RawFile, evidence: str, table: str) -> str:
    return (
        f"{file.name} {evidence}, but is not read. Give it to the table under [tape.{table}], or"
        f' add "{file.name}" to ignore under [tape].'
    )


def is_published_series(layout: Layout) -> bool:
    """An export from the ONS, FRED or the Bank of England."""
    names = {fold(name): name for name in layout.names if name}
    if layout.publisher or "observationdate" in names or {"datechanged", "rate"} <= set(names):
        return True
    return bool(names.pop("date", None) and names and all(map(series_id, names.values())))


def _is_economy(names: Sequence[str]) -> bool:
    """A month and well-known series. Any report by month would otherwise pass for the table."""
    folded = " ".join(map(fold, names))
    known = re.search(r"unemp|gdp|\bcpi|inflation|\bhpi|priceindex|ba(nk|se)rate", folded)
    return bool(known and "month" in folded.split() and not re.search("scenario|loan", folded))


def series_id(header: str) -> str | None:
    """The Bank of England may write a series' title before its identifier."""
    fields = {fold(each.name) for table in TABLES.values() for each in table}
    found = re.fullmatch(r"(?s)([A-Z][A-Z0-9_]+)|.*[a-z].*\s([A-Z]{3}[A-Z0-9]{4,5})", header)
    return found[1] or found[2] if found and fold(header) not in fields else None


def _called(name: str, table: str) -> bool:
    """True of `Loans.csv` and `loans_2024-01.csv.gz`, but not of `loans_old.csv`."""
    stem = re.sub(r"(?i)(\.[a-z]{2,7})*$", "", name) if "." in name else name
    return bool(re.fullmatch(rf"\d*{table.rstrip('s')}s?\d*", fold(stem)))
