"""From a tape's files to typed tables."""

import datetime as dt
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lossbook._duck import connect
from lossbook._files import value_digest
from lossbook.assets._runtime import Step, stage
from lossbook.assets._tape_tables import TapeViews, public_format, request_for
from lossbook.config import Config
from lossbook.errors import InputError
from lossbook.tape._files import RawFile, TapeFiles
from lossbook.tape._macro import read_macro
from lossbook.tape._parse import month_span, named
from lossbook.tape._schema import TABLES
from lossbook.tape._sheets import Sheet, digest, prune

# As of this month nothing is left out. `lossbook check` uses it.
WHOLE_TAPE = dt.date(2199, 12, 1)

_FILES_AT_ONCE, _SMALL_FILE_BYTES = 3, 64_000_000

_TEXT, _COUNT = pa.string(), pa.int64()
_RAW_FILES = pa.schema(zip(RawFile._fields, (_TEXT, _TEXT, _TEXT, _COUNT, _TEXT), strict=True))
_SOURCES = pa.schema(
    dict.fromkeys(("table", "column", "source_file", "source_column", "expression"), _TEXT)
)
_MACRO = pa.schema(
    {"series": _TEXT, "month": pa.date32(), "value": pa.float64()}
    | {"source_file": _TEXT, "source_line": _COUNT, "problem_rule": _TEXT, "problem": _TEXT}
)


def tape_signature(tape: Path, config: Config) -> str:
    """A digest that changes when a file of the tape is added, removed, renamed or altered."""
    files = TapeFiles(tape, config.tape)
    return value_digest({path: digest(files.root / path) for path in files.paths()})


def tape_months(tape: Path, config: Config, cache: Path) -> tuple[dt.date, dt.date]:
    """The first and last months of the performance table."""
    files, cache = _tape_files(tape, config), cache / "tape"
    history = [file for file in files.find(cache) if file.table == "performance"]
    sheets = _open(files, history, cache)["performance"]
    request = request_for("performance", config.tape, public_format(sheets))
    with tempfile.TemporaryDirectory() as spill, connect(Path(spill)) as db:
        first, last = month_span(db, sheets, request, config.tape)
    if first is None or last is None:
        raise InputError(
            f"No row of {named(sheet.name for sheet in sheets)} has a readable month."
            " `lossbook check` shows the rows."
        )
    return first, last


def _tape_files(tape: Path, config: Config) -> TapeFiles:
    """Files that other settings name, such as scenarios, often lie in the tape's folder."""
    return TapeFiles(tape, config.tape, _paths_in(config.model_dump()))


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(each)


def _open(files: TapeFiles, listed: Iterable[RawFile], cache: Path) -> dict[str, list[Sheet]]:
    def attempt(file: RawFile) -> Sheet | InputError:
        try:
            return files.sheet(file, cache)
        except InputError as error:
            return error

    listed = [file for file in listed if file.table]
    # A month's file is too small to keep the cores busy. Large ones take turns, to bound memory.
    small = all(file.part is None and (file.size or 0) < _SMALL_FILE_BYTES for file in listed)
    with ThreadPoolExecutor(_FILES_AT_ONCE if small else 1) as threads:
        opened = list(zip(listed, threads.map(attempt, listed), strict=True))
    if errors := [str(found) for _, found in opened if isinstance(found, InputError)]:
        raise InputError("\n".join(errors))
    return {
        table: [found for file, found in opened if file.table == table and isinstance(found, Sheet)]
        for table in TABLES
    }


def _rows(rows: Iterable[tuple], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_pylist([dict(zip(schema.names, row, strict=True)) for row in rows], schema)


@stage(
    group="tape",
    settings=("tape",),
    volatile=True,
    tables={"raw_files": "The tape's files, each with its table, size and SHA-256."},
)
def raw_files(step: Step) -> None:
    """List the tape's files."""
    files = _tape_files(step.tape, step.run.config).find(step.cache / "tape")
    step.write("raw_files", _rows((file for file in files if file.table), _RAW_FILES))
    if unread := [file.name for file in files if not file.table]:
        step.note(
            "warning",
            f"Not read, as no table is known for it: {named(unread)}. Give it to a table with"
            " `files`, or list it under `ignore`, in [tape].",
        )


@stage(
    group="tape",
    reads=("raw_files",),
    settings=("tape",),
    tables={
        "typed_loans": "The loans as read, with each row's file, line and problem.",
        "typed_performance": "The loan-months as read, with each row's file, line and problem.",
        "typed_cashflows": "The cash flows as read, with each row's file, line and problem.",
        "typed_macro": "A row for each macro series and month, dated by when it was known.",
        "source_columns": "The source file and column, or expression, behind each column.",
    },
)
def typed_tape(step: Step) -> None:
    """Read the files into typed tables, up to the as-of month."""
    db, settings, cache = step.db, step.config.tape, step.cache / "tape"
    listed = [RawFile(*row) for row in db.execute("FROM raw_files").fetchall()]
    step.progress(f"Reading {named(file.name for file in listed)}")
    sheets = _open(TapeFiles(step.tape, settings), listed, cache)
    views = TapeViews(db, sheets, settings, step.month)
    views.create()
    last_month = step.month
    if not views.errors:
        step.write_sql("typed_performance")
        _define_later_loans(step, views.later)
        step.write_sql("typed_loans")
        step.write_sql("typed_cashflows")
        if step.month == WHOLE_TAPE:
            [(last_month,)] = step.db.execute("SELECT max(month) FROM typed_performance").fetchall()
    try:
        macro, sources, notes = read_macro(db, sheets["macro"], settings, step.month, last_month)
    except InputError as error:
        views.errors.append(str(error))
    if views.errors:
        lines = dict.fromkeys(line for error in views.errors for line in error.splitlines())
        raise InputError("\n".join(lines))
    macro = macro.sort_values(["series", "month", "source_file", "source_line"])
    step.write("typed_macro", pa.Table.from_pandas(macro, preserve_index=False).cast(_MACRO))
    sources_by_table = [*views.sources, *(("macro", *source) for source in sources)]
    step.write("source_columns", _rows(sources_by_table, _SOURCES))
    for note in dict.fromkeys((*views.notes, *notes)):
        step.note("assumption", note)
    if empty := [s.name for s in sheets["performance"] if not pq.read_metadata(s.stored).num_rows]:
        step.note("warning", f"There are no rows in {named(empty)}. Did the export fail?")
    prune(cache)


def _define_later_loans(step: Step, later_rows: str | None) -> None:
    query = "SELECT NULL::VARCHAR AS loan_id WHERE false"
    if later_rows:
        query = f"SELECT loan_id FROM {later_rows} EXCEPT SELECT loan_id FROM typed_performance"
    step.db.execute(f"CREATE TEMP TABLE later_loans AS {query}")
