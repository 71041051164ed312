"""What the store keeps about each stage that ran and each month that was published."""

import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from pydantic import BaseModel

from lossbook._files import value_digest

FORMAT = 1
PIECES_FORMAT = 2  # A folder takes this on when it first keeps a table as pieces.


class Lineage(BaseModel):
    """Where a table's columns come from, as `table.column`, or `table.*` for all of them."""

    columns: dict[str, list[str]] = {}
    # What bears on every column: joins and filters in SQL, everything read so far in Python.
    shared: list[str] = []
    sql_files: list[str] = []


class StoredTable(BaseModel):
    sha256: str
    rows: int
    columns: dict[str, str]
    description: str
    made_by: Literal["sql", "python"]
    lineage: Lineage

    @property
    def file(self) -> str:
        return f"{self.sha256}.parquet"


class Pieces(BaseModel):
    """A table as the rows of `files`, less those that `dropped` lists, sorted by `order`."""

    format: int = PIECES_FORMAT
    files: list[str]
    dropped: str | None = None
    order: list[str]

    @property
    def objects(self) -> list[str]:
        return [*self.files, *([self.dropped] if self.dropped else [])]


class Note(BaseModel):
    kind: Literal["assumption", "fallback", "warning"]
    stage: str
    text: str


class CheckResult(BaseModel):
    name: str
    table: str
    passed: bool | None  # None: there was nothing to check it on.
    blocking: bool
    message: str
    facts: dict[str, Any] = {}


class Figure(BaseModel):
    """A part of summary.json, and the table or column it comes from."""

    key: str
    value: Any
    source: str


class Basis(BaseModel):
    """All that a stage's results depend on. With the same basis it need not run again."""

    code: str
    tables: dict[str, str]
    settings: dict[str, str]
    history: dict[str, int]


class Record(BaseModel):
    """One run of a stage, for a month and perhaps a stress case."""

    format: int = FORMAT
    stage: str
    case: str | None
    module: str = ""
    basis: Basis
    failure: str | None = None
    skipped: str | None = None
    tables: dict[str, StoredTable] = {}
    omitted: dict[str, str] = {}
    notes: list[Note] = []
    checks: list[CheckResult] = []
    figures: list[Figure] = []
    metrics: dict[str, dict[str, float]] = {}
    input_files: dict[str, str] = {}
    report_files: dict[str, str] = {}

    @property
    def key(self) -> str:
        return record_key(self.stage, self.case)

    @property
    def objects(self) -> list[str]:
        """The names of the stored files that it needs."""
        tables = [table.file for table in self.tables.values()]
        return [*tables, *self.input_files.values(), *self.report_files.values()]

    def version_of(self, table: str) -> str:
        if table in self.tables:
            return self.tables[table].sha256
        return value_digest(self.omitted.get(table))


class Manifest(BaseModel):
    """A published version of a month."""

    format: int = FORMAT
    month: str
    version: int
    published_at: dt.datetime
    seed: int
    config: dict[str, Any]
    input_files: dict[str, str]
    tape_files: list[dict[str, Any]]
    software: dict[str, str]
    files: dict[str, str]
    records: dict[str, Record]
    pieces: dict[str, Pieces] = {}
    config_given: dict[str, Any] | None = None
    run_by: str | None = None
    restated_because: str | None = None
    # What its pages say of the version before it.
    replaces: list[str] = []

    @property
    def history(self) -> dict[str, int]:
        """The versions of earlier months that it rests on."""
        return {m: v for record in self.records.values() for m, v in record.basis.history.items()}


class Approval(BaseModel):
    """Who signed a version off. `files` are the version's, with the approval on the pages."""

    format: int = FORMAT
    month: str
    version: int
    version_hash: str
    by: str
    reason: str
    at: dt.datetime
    files: dict[str, str] = {}


def record_key(name: str, case: str | None) -> str:
    return name if case is None else f"{name}@{case}"


def leaves(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every value of summary.json under its dotted key. A list's items are numbered from 0."""
    if isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from leaves(item, f"{prefix}.{key}" if prefix else str(key))
    else:
        yield prefix, value
