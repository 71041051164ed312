"""What a stage is handed: its inputs, and the means to store its results."""

import datetime as dt
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn, cast

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

from lossbook._duck import COPY_OPTIONS, TIGHT_COPY_OPTIONS, parquet_scan
from lossbook.config import BASE_CASE, Config
from lossbook.core.model import Findings, NoteKind
from lossbook.errors import ConfigError, Skipped
from lossbook.simulation._settings import StressCase
from lossbook.sql import query_label, query_text, tables_named
from lossbook.store.records import CheckResult, Figure, Lineage, Note, Record, StoredTable
from lossbook.store.results import Results, frames_in
from lossbook.store.stage import Stage

if TYPE_CHECKING:
    from lossbook.store.run import Run

# Fixed, so that a table's bytes do not depend on the memory allowed.
SLICE_LOAN_MONTHS = 4_000_000
_IN_SLICE = """loan_id >= getvariable('first_loan')
    AND (getvariable('next_loan') IS NULL OR loan_id < getvariable('next_loan'))"""


class AbsentColumn(LookupError):
    """A stage read a column that its input lacks."""


class _Declared:
    """The config, less the sections on which the stage's staleness is not judged."""

    def __init__(self, config: Config, stage: Stage) -> None:
        self._config, self._stage = config, stage

    def __getattr__(self, section: str) -> Any:
        if section not in self._stage.settings:
            raise AttributeError(f"{self._stage.name} does not declare the settings {section}")
        return getattr(self._config, section)


class Step(Results):
    """One run of a stage. Its members are listed in docs/architecture.md."""

    def __init__(self, run: "Run", stage: Stage, record: Record, scratch: Path) -> None:
        inputs = [*run.inputs(stage, record.case), record]
        super().__init__(
            run.store, run.month, run.config, inputs, spill=scratch / "spill", cut=run.cut
        )
        self.config = cast(Config, _Declared(run.config, stage))
        self.case = self._default_case = record.case or BASE_CASE
        self.stress = run.config.stress.get(self.case) or StressCase()
        self.scratch = scratch
        self.cache = run.store.cache
        self.progress = run.progress
        self.run, self._stage, self._record = run, stage, record
        self._read: set[str] = set()
        self._queries: list[str] = []
        self._hindsights: dict[dt.date, Results] = {}

    @property
    def tape(self) -> Path:
        if self.run.tape is None:
            raise ConfigError("No tape is set. Run `lossbook run TAPE`, or set LOSSBOOK_TAPE.")
        return self.run.tape

    @property
    def db(self) -> duckdb.DuckDBPyConnection:
        for table in (*self._stage.reads, *self._record.tables):
            if self.has(table):
                self._view(table)
                self._read.add(f"{table}.*")
        return self.connection

    @cached_property
    def history(self) -> Mapping[dt.date, Results]:
        if not self._stage.history:
            raise AttributeError(f"{self._stage.name} does not declare history=True")
        return self.run.history()

    def hindsight(self, month: dt.date) -> Results:
        from lossbook.store.hindsight import Hindsight, kept_folder

        if month not in self._hindsights:
            folder = kept_folder(self.run, month)
            if self.store.parent:  # A replay has to compute everything afresh.
                folder = self.scratch / folder.name
            self._hindsights[month] = Hindsight(self.run, self._stage, month, folder)
            self._read.update(f"{table}.*" for table in self._stage.hindsight)
        return self._hindsights[month]

    def file(self, path: Path) -> Path:
        name = self.run.keep_file(path, self.scratch)
        self._record.input_files[path.name] = name
        # Under its own name, which readers go by and errors quote.
        copy = self.scratch / "files" / name[:16] / path.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(self.store.object(name).read_bytes())
        return copy

    def frame(
        self, table: str, columns: Iterable[str] | None = None, case: str | None = None
    ) -> pd.DataFrame:
        columns = None if columns is None else list(columns)
        frame = super().frame(table, columns, case)
        self._read.update(f"{table}.{column}" for column in columns or "*")
        return frame

    def uses(self, tables: Iterable[str]) -> None:
        self._read.update(f"{table}.*" for table in tables)

    def sql(self, name: str, /, **given: Any) -> pd.DataFrame:
        frame = super().sql(name, **given)
        lineage = self._lineage(name, given)
        self._read.update(lineage.shared, *lineage.columns.values())
        self._queries.append(query_label(name))
        return frame

    def write_sql(self, name: str, /, **given: Any) -> None:
        text = query_text(name)
        self._store(name, text, self._prepare(text, given), "sql", self._lineage(name, given))

    def write_sql_by_loan(self, name: str, /, **given: Any) -> None:
        """For a query that treats each loan alone, and whose rows are in order of loan.

        DuckDB runs out of memory when a window, joins and a sort all have to spill at once, so a
        long history is taken a range of loans at a time.
        """
        rows = self.stored("performance").rows
        if (slices := rows // SLICE_LOAN_MONTHS) < 2:
            self.write_sql(name, **given)
            return
        text, db = query_text(name), self.connection
        parameters = self._prepare(text, given)
        starts = db.execute(
            f"SELECT loan_id FROM {self.scan('performance')}"
            f" QUALIFY row_number() OVER () % {rows // slices + 1} = 0"
        ).fetchall()
        for table in self._views.keys() & tables_named(text):
            self._view(table, where=_IN_SLICE)
        parts: list[Path] = []
        for first, following in pairwise(["", *sorted({loan for (loan,) in starts}), None]):
            db.execute("SET VARIABLE first_loan = ?::VARCHAR", [first])
            db.execute("SET VARIABLE next_loan = ?::VARCHAR", [following])
            parts.append(self.scratch / f"{name}-{len(parts)}.parquet")
            self._copy(text, parameters, parts[-1])
        self._store(name, f"FROM {parquet_scan(*parts)}", {}, "sql", self._lineage(name, given))

    def write(self, table: str, data: pd.DataFrame | pa.Table | duckdb.DuckDBPyRelation) -> None:
        if isinstance(data, pd.DataFrame):
            data = _to_arrow(data)
        self.connection.register("_written", data)
        lineage = Lineage(shared=sorted(self._read), sql_files=sorted(set(self._queries)))
        self._store(table, "FROM _written", {}, "python", lineage)
        self.connection.unregister("_written")

    def keep(self, findings: Findings) -> None:
        """Store a model's tables, omissions, notes and checks."""
        for table, frame in findings.tables.items():
            self.write(table, frame)
        self._record.omitted |= findings.omitted
        for kind, text in findings.notes:
            self.note(kind, text)
        for name, (passed, message, facts) in findings.checks.items():
            self.check(name, passed, message, **facts)

    def omit(self, table: str, reason: str) -> None:
        self._record.omitted[table] = reason

    def skip(self, reason: str) -> NoReturn:
        raise Skipped(reason)

    def note(self, kind: NoteKind, text: str) -> None:
        self._record.notes.append(Note(kind=kind, stage=self._stage.name, text=text))

    def check(self, name: str, /, passed: Any, message: str, **facts: Any) -> None:
        declared = self._stage.checks[name]
        self._record.checks.append(
            CheckResult(
                name=name,
                table=declared.table,
                passed=bool(passed),
                blocking=declared.blocking,
                message=message,
                facts=_plain(facts),
            )
        )

    def summary(self, key: str, value: Any, source: str) -> None:  # type: ignore[override]
        if key.split(".")[0] not in self._stage.summary:
            raise LookupError(f"{self._stage.name} does not declare the summary key {key}")
        self._record.figures.append(Figure(key=key, value=_plain(value), source=source))

    def metric(self, table: str, name: str, value: Any) -> None:
        if value is not None and math.isfinite(value):
            self._record.metrics.setdefault(table, {})[name] = float(value)

    def whole_month(self) -> Results:
        """For the report: all that the other stages stored, in their running order."""
        records = self.run.results().records.values()
        others = [record for record in records if record.stage != self._stage.name]
        return Results(self.store, self.month, self.run.config, others)

    def attach(self, name: str, content: bytes) -> str:
        """Keep a file that is to be published in the report's folder."""
        draft = self.scratch / name
        draft.write_bytes(content)
        self._record.report_files[name] = self.store.add_object(draft, Path(name).suffix)
        return self._record.report_files[name]

    def close(self) -> None:
        for results in self._hindsights.values():
            results.close()
        super().close()

    def _find(self, table: str, case: str | None) -> StoredTable | str:
        if not self._visible(table):
            raise LookupError(f"{self._stage.name} does not declare that it reads {table}")
        return super()._find(table, case)

    def _absent(self, message: str) -> Exception:
        return AbsentColumn(message)  # In the month being run, that is a fault and no skip.

    def _visible(self, table: str) -> bool:
        return table in self._stage.reads or table in self._stage.tables

    def _lineage(self, name: str, given: Mapping[str, Any]) -> Lineage:
        if self.run.cut:  # Hindsight's tables are thrown away.
            return Lineage()
        from lossbook.audit._sql_lineage import sql_lineage

        text, frames = query_text(name), frames_in(given)
        schema: dict[str, Iterable[str]] = {
            table: self.columns(table)
            for table in tables_named(text)
            if table not in frames and self._visible(table)
        }
        for table, frame in frames.items():
            schema[table] = frame.column_names if isinstance(frame, pa.Table) else frame.columns

        def stored(sources: list[str]) -> list[str]:
            # A frame was made in Python, from anything read so far.
            kept = {source for source in sources if source.split(".")[0] not in frames}
            return sorted(kept | self._read if len(kept) < len(sources) else kept)

        found = sql_lineage(text, schema)
        return Lineage(
            columns={column: stored(sources) for column, sources in found.columns.items()},
            shared=stored(found.shared),
            sql_files=[query_label(name)],
        )

    def _copy(
        self, query: str, parameters: dict[str, Any], target: Path, tight: bool = False
    ) -> int:
        copy = f"COPY ({query}\n) TO $_target {TIGHT_COPY_OPTIONS if tight else COPY_OPTIONS}"
        [(rows,)] = self.connection.execute(copy, {**parameters, "_target": str(target)}).fetchall()
        return int(rows)

    def _store(
        self,
        table: str,
        query: str,
        parameters: dict[str, Any],
        made_by: Literal["sql", "python"],
        lineage: Lineage,
    ) -> None:
        description = self._stage.tables[table]
        draft = self.scratch / f"{table}.parquet"
        rows = self._copy(query, parameters, draft, tight=made_by == "python")
        described = self.connection.execute(f"DESCRIBE FROM {parquet_scan(draft)}").fetchall()
        self._record.tables[table] = StoredTable(
            sha256=self.store.add_object(draft, ".parquet")[:64],
            rows=rows,
            columns={column[0]: column[1] for column in described},
            description=description,
            made_by=made_by,
            lineage=lineage,
        )


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    """NaN becomes null, and a time stamp a date: no table holds a time of day."""
    if any(name is not None for name in frame.index.names):
        raise ValueError(f"reset the index {frame.index.names} before storing the frame")
    table = pa.Table.from_pandas(frame, preserve_index=False).combine_chunks()
    for place, column in enumerate(table.schema):
        if pa.types.is_timestamp(column.type):
            table = table.set_column(place, column.name, table[place].cast(pa.date32()))
        elif pa.types.is_null(column.type) or pa.types.is_dictionary(column.type):
            table = table.set_column(place, column.name, table[place].cast(pa.string()))
    return table


def _plain(value: Any) -> Any:
    """As JSON can hold it. A number that is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | int | str):
        return value
    if isinstance(value, dt.date):
        return f"{value:%Y-%m}"
    return float(value) if math.isfinite(value) else None
