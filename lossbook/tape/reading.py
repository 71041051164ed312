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
from lossbook.tape._files import RawFile, TapeFiles
from lossbook.tape._macro import read_macro
from lossbook.tape._parse import month_span, named
from lossbook.tape._schema import TABLES, WHOLE_TAPE
from lossbook.tape._sheets import Sheet, digest, prune
from lossbook.tape._sql import Connection
from lossbook.tape._views import TapeViews, public_format, request_for

_FILES_AT_ONCE, _SMALL_FILE_BYTES = 3, 64_000_000

_TEXT, _COUNT = pa.string(), pa.int64()
_RAW_FILES = pa.schema(zip(RawFile._fields, (_TEXT, _TEXT, _TEXT, _COUNT, _TEXT), strict=True))
_SOURCES = pa.schema(
    dict.fromkeys(("table", "column", "source_file", "source_column", "expression"), _TEXT)
)


class Tape:
    """A folder, or one file. What has been read from it is kept under the folder `cache`."""

    def __init__(self, path: Path, config: Config) -> None:
        self.settings = config.tape
        # Files that other settings name, such as scenarios, often lie in the tape's folder.
        self.files = TapeFiles(path, config.tape, _paths_in(config.model_dump()))

    def signature(self) -> str:
        """A digest that changes when a file is added, removed, renamed or altered."""
        return value_digest({path: digest(self.files.root / path) for path in self.files.paths()})

    def months(self, cache: Path) -> tuple[dt.date, dt.date]:
        """The first and last months of the performance table."""
        history = [f for f in self.files.find(cache / "tape") if f.table == "performance"]
        sheets = self._open(history, cache)["performance"]
        request = request_for("performance", self.settings, public_format(sheets))
        with tempfile.TemporaryDirectory() as spill, connect(Path(spill)) as db:
            first, last = month_span(db, sheets, request, self.settings)
        if first is None or last is None:
            raise InputError(
                f"No row of {named(sheet.name for sheet in sheets)} has a readable month."
                " `lossbook check` shows the rows."
            )
        return first, last

    def listing(self, cache: Path) -> Findings:
        """The table `raw_files`."""
        files = self.files.find(cache / "tape")
        found = Findings({"raw_files": _rows((file for file in files if file.table), _RAW_FILES)})
        if unread := [file.name for file in files if not file.table]:
            found.note(
                "warning",
                f"Not read, as no table is known for it: {named(unread)}. Give it to a table with"
                " `files`, or list it under `ignore`, in [tape].",
            )
        return found

    def read(self, db: Connection, as_of: dt.date, cache: Path) -> Findings:
        """Makes the views `parsed_*` from the files in `raw_files`, and gives the small tables."""
        sheets = self._open((RawFile(*row) for row in db.sql("FROM raw_files").fetchall()), cache)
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
        prune(cache / "tape")
        return found

    def _open(self, files: Iterable[RawFile], cache: Path) -> dict[str, list[Sheet]]:
        def attempt(file: RawFile) -> Sheet | InputError:
            try:
                return self.files.sheet(file, cache / "tape")
            except InputError as error:
                return error

        files = list(files)
        # A month's file is too small to keep the cores busy. Large ones take turns, for memory.
        small = all(file.part is None and (file.size or 0) < _SMALL_FILE_BYTES for file in files)
        with ThreadPoolExecutor(_FILES_AT_ONCE if small else 1) as threads:
            opened = list(zip(files, threads.map(attempt, files), strict=True))
        if errors := [str(found) for _, found in opened if isinstance(found, InputError)]:
            raise InputError("\n".join(errors))
        return {
            table: [
                each for file, each in opened if file.table == table and isinstance(each, Sheet)
            ]
            for table in TABLES
        }


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(each)


def _rows(rows: Iterable[tuple], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_pylist([dict(zip(schema.names, row, strict=True)) for row in rows], schema)
