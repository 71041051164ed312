"""A tape, from its files to typed rows."""

import datetime as dt
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lossbook._duck import connect
from lossbook._files import value_digest
from lossbook.config import Config
from lossbook.core.model import Findings
from lossbook.errors import InputError
from lossbook.tape._calendar import named_month
from lossbook.tape._files import RawFile, TapeFiles
from lossbook.tape._formats import public_format, request_for
from lossbook.tape._loan_list import extract_month, list_request
from lossbook.tape._macro import read_macro
from lossbook.tape._parse import month_span, named, parse
from lossbook.tape._schema import TABLES, WHOLE_TAPE
from lossbook.tape._sheets import Sheet, digest, prune
from lossbook.tape._sql import Connection
from lossbook.tape._views import TapeViews

_FILES_AT_ONCE, _SMALL_FILE_BYTES = 3, 64_000_000

_TEXT, _COUNT = pa.string(), pa.int64()
_RAW_FILES = pa.schema(zip(RawFile._fields, (_TEXT, _TEXT, _TEXT, _COUNT, _TEXT), strict=True))
_SOURCES = pa.schema(
    dict.fromkeys(("table", "column", "source_file", "source_column", "expression"), _TEXT)
)


class Tape:
    """A folder, or one file. What has been read from it is kept under the folder `cache`."""

    def __init__(self, path: Path, config: Config, cache: Path = Path()) -> None:
        self.settings = config.tape
        # Files that other settings name, such as scenarios, often lie in the tape's folder.
        self.files = TapeFiles(path, config.tape, cache / "tape", _paths_in(config.model_dump()))

    def signature(self) -> str:
        """A digest that changes when a file is added, removed, renamed or altered.

        Whether a database has changed shows only by reading it all, so that is done once a day.
        """
        files = {path: digest(self.files.root / path) for path in self.files.paths()}
        return value_digest([files, str(dt.date.today())] if self.files.queries else files)

    def months(self) -> tuple[dt.date, dt.date]:
        """The first and last months of the performance table, with those of its broken files."""
        listed = self.files.find()
        table = "performance" if any(file.table == "performance" for file in listed) else "loans"
        opened, broken = self._open([file for file in listed if file.table == table], dt.date.min)
        sheets = opened[table]
        request = request_for(table, self.settings, public_format(sheets))
        with tempfile.TemporaryDirectory() as spill, connect(Path(spill)) as db:
            if table == "performance":
                first, last = month_span(db, sheets, request, self.settings)
            else:
                loans = parse(db, sheets, list_request(request), self.settings)
                last = extract_month(db, loans, self.settings.loan_list)
                query = f"SELECT date_trunc('month', min(origination_date))::DATE FROM {loans.view}"
                [(first,)] = db.execute(query).fetchall()
        if first is None or last is None:
            raise InputError(
                f"No row of {named(sheet.name for sheet in sheets)} has a readable month."
                " `lossbook check` shows the rows."
            )
        return first, max(last, *broken.values(), first)

    def listing(self) -> Findings:
        """The table `raw_files`."""
        files = self.files.find()
        found = Findings({"raw_files": _rows((file for file in files if file.table), _RAW_FILES)})
        if unread := [file.name for file in files if not file.table]:
            found.note(
                "warning",
                f"Not read, as no table is known for it: {named(unread)}. Give it to a table with"
                " `files`, or list it under `ignore`, in [tape].",
            )
        if skipped := self.files.skipped:
            found.note("assumption", f"XML that holds no loans was skipped: {named(skipped)}.")
        return found

    def read(self, db: Connection, as_of: dt.date) -> Findings:
        """Makes the views `parsed_*` from the files in `raw_files`, and gives the small tables."""
        listed = [RawFile(*row) for row in db.execute("FROM raw_files").fetchall()]
        sheets, broken = self._open(listed, as_of)
        views = TapeViews(db, sheets, self.settings, as_of)
        views.create()
        last = as_of
        if as_of == WHOLE_TAPE and sheets["macro"] and not views.errors:
            [(last,)] = db.execute("SELECT max(month) FROM parsed_performance").fetchall()
        try:
            macro, sources, notes = read_macro(db, sheets["macro"], self.settings, as_of, last)
        except InputError as error:
            views.errors.append(str(error))
        if views.errors:
            raise InputError("\n".join(dict.fromkeys("\n".join(views.errors).splitlines())))
        views.sources += [("macro", *source) for source in sources]
        found = Findings({"typed_macro": macro, "source_columns": _rows(views.sources, _SOURCES)})
        for note in dict.fromkeys((*views.notes, *notes)):
            found.note("assumption", note)
        found.notes += [("warning", text) for text in dict.fromkeys(views.warnings)]
        empty = [s.name for s in sheets["performance"] if not pq.read_metadata(s.stored).num_rows]
        if empty:
            found.note("warning", f"There are no rows in {named(empty)}. Did the export fail?")
        written = any(pq.read_metadata(s.stored).num_rows for s in sheets["cashflows"])
        if written and not db.execute("FROM parsed_cashflows LIMIT 1").fetchall():
            found.note(
                "warning",
                f"The tape has cash flows, but all of them come after {as_of:%Y-%m}. So this month "
                "has no recoveries from which to measure an LGD.",
            )
        if broken:
            found.note(
                "warning", f"Left out as broken, and named for a later month: {named(broken)}."
            )
        prune(self.files.cache)
        return found

    def _open(
        self, files: list[RawFile], as_of: dt.date
    ) -> tuple[dict[str, list[Sheet]], dict[str, dt.date]]:
        """Each table's sheets, and the month of each broken file that is named for a later one."""

        def attempt(file: RawFile) -> list[Sheet] | InputError:
            try:
                return self.files.sheets(file)
            except InputError as error:
                return error

        # A month's file is too small to keep the cores busy. Large ones take turns, for memory.
        small = all(file.part is None and (file.size or 0) < _SMALL_FILE_BYTES for file in files)
        with ThreadPoolExecutor(_FILES_AT_ONCE if small else 1) as threads:
            opened = dict(zip(files, threads.map(attempt, files), strict=True))
        sound = [
            file
            for file, found in opened.items()
            if isinstance(found, list)
            and self.files.fit(found[0].layout.names, str(file.table)) == 1
        ]
        sheets: dict[str, list[Sheet]] = {table: [] for table in TABLES}
        broken, errors = {}, []
        for file, found in opened.items():
            month = None if file in sound else named_month(file.path, file.part)
            # A table's only file may be named for the day of its export, and hold all its history.
            if month and month > as_of and any(other.table == file.table for other in sound):
                broken[file.name] = month
            elif isinstance(found, InputError):
                errors.append(str(found))
            else:
                sheets[str(file.table)] += found
        if errors:
            raise InputError("\n".join(errors))
        return sheets, broken


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(each)


def _rows(rows: Iterable[tuple], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_pylist([dict(zip(schema.names, row, strict=True)) for row in rows], schema)
