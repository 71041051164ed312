"""Reading a month's stored tables."""

import datetime as dt
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd
import pyarrow as pa

from lossbook._duck import connect, identifier
from lossbook._files import file_state
from lossbook.config import BASE_CASE, Config, parse_config
from lossbook.core.months import parse_month
from lossbook.errors import Skipped, StoreError
from lossbook.sql import query_text, tables_named
from lossbook.store import Store, month_key
from lossbook.store.frames import MOST_CELLS, remembered
from lossbook.store.own import current_own
from lossbook.store.pieces import in_order
from lossbook.store.records import CheckResult, Manifest, Note, Record, StoredTable

_MANY_ROWS = 5000
_SUMMARY_ORDER = (
    "as_of",
    "synthetic",
    "loans",
    "balance",
    "scenarios",
    "credit",
    "vt",
    "total",
    "by_year",
)


class Results:
    """The tables of one month, with their notes, checks and summary.

    `cut` maps a table to the column by which its rows after `month` are hidden.
    """

    def __init__(
        self,
        store: Store,
        month: dt.date,
        config: Config,
        records: Iterable[Record],
        *,
        spill: Path | None = None,
        cut: Mapping[str, str] | None = None,
    ) -> None:
        self.store = store
        self.month = month
        self.config = config
        self.cases = config.cases
        self.records = {record.key: record for record in records}
        # For the report: the last published month, and what has changed since besides the data.
        self.previous: Results | None = None
        self.changes: Mapping[str, list[str]] = {}
        self._spill = spill
        self._memory_gb = config.operations.memory_gb
        self._cut = cut or {}
        self._default_case = BASE_CASE
        self._views: dict[str, str] = {}
        self._open = ExitStack()

    @classmethod
    def published(cls, store: Store, manifest: Manifest, own: bool = False) -> "Results":
        """With `own`, also the tables that the user's assets made from this version."""
        config = parse_config(manifest.config, name=f"the config stored with {manifest.month}")
        records = [*manifest.records.values(), *(current_own(store, manifest) if own else ())]
        return cls(store, parse_month(manifest.month), config, records)

    def skipped(self, table: str, case: str | None = None) -> str | None:
        """Why the table was not made, or None if it was."""
        found = self._find(table, case)
        return found if isinstance(found, str) else None

    def has(self, table: str, case: str | None = None) -> bool:
        return self.skipped(table, case) is None

    def stored(self, table: str, case: str | None = None) -> StoredTable:
        found = self._find(table, case)
        if isinstance(found, str):
            raise Skipped(found)
        return found

    def require_sound(self, table: str, case: str | None = None) -> None:
        if damage := self.store.damage(self.stored(table, case).file):
            raise StoreError(f"The file of {table} is {damage}. Run {self.month:%Y-%m} again.")

    def columns(self, table: str) -> dict[str, str]:
        return dict(self.stored(table).columns)

    def rows(self, table: str) -> int:
        """Unlike the stored table's own count, this leaves out the rows that hindsight hides."""
        if table not in self._cut:
            return self.stored(table).rows
        return int(self.connection.sql(f"SELECT count(*) FROM {self.scan(table)}").fetchall()[0][0])

    def has_values(self, table: str, column: str) -> bool:
        if not self.has(table) or column not in self.columns(table):
            return False
        query = f"SELECT 1 FROM {self.scan(table)} WHERE {identifier(column)} IS NOT NULL LIMIT 1"
        return bool(self.connection.execute(query).fetchall())

    def frame(
        self, table: str, columns: Iterable[str] | None = None, case: str | None = None
    ) -> pd.DataFrame:
        stored, scan = self.stored(table, case), self.scan(table, case)
        names = list(stored.columns if columns is None else columns)
        if absent := [name for name in names if name not in stored.columns]:
            raise self._absent(f"{table} of {self.month:%Y-%m} has no column {', '.join(absent)}.")
        path, cells = self.store.object(stored.file), stored.rows * len(names)
        if cells > MOST_CELLS // 4 or not path.exists():
            return self._read_frame(stored, scan, names)
        key = (scan, *names, *file_state(path))
        return remembered(key, cells, lambda: self._read_frame(stored, scan, names))

    def uses(self, tables: Iterable[str]) -> None:
        """For lineage: these tables count as read, though a cache may stand for them."""

    def _read_frame(self, stored: StoredTable, scan: str, names: list[str]) -> pd.DataFrame:
        def select(chosen: list[str]) -> str:
            return f"SELECT {', '.join(map(identifier, chosen))} FROM {scan}"

        words = [name for name in names if stored.columns.get(name) == "VARCHAR"]
        if stored.rows < _MANY_ROWS or not words or len(set(names)) < len(names):
            return self.connection.execute(select(names)).df()
        # By way of Arrow, text is not made into Python objects first.
        text = self.connection.sql(select(words)).to_arrow_table()
        filled = [name for name in words if text[name].null_count < len(text)]
        # A copy, since DuckDB would keep every column's memory for as long as one is in use.
        parts = [text.select(filled).combine_chunks().to_pandas()]
        if others := [name for name in names if name not in filled]:
            parts.append(self.connection.execute(select(others)).df())
        return pd.concat(parts, axis=1)[names]

    def sql(self, name: str, /, **given: Any) -> pd.DataFrame:
        text = query_text(name)
        try:
            return self.connection.execute(text, self._prepare(text, given)).df()
        except (duckdb.BinderException, duckdb.CatalogException) as error:
            lack = str(error).splitlines()[0]
            raise self._absent(f"{self.month:%Y-%m} lacks what {name}.sql reads. {lack}") from error

    def scan(self, table: str, case: str | None = None) -> str:
        """SQL that stands for the table after FROM."""
        scan = in_order(self.store, self.stored(table, case).file)
        if table not in self._cut:
            return scan
        following = (self.month + dt.timedelta(days=31)).replace(day=1)
        return f"(FROM {scan} WHERE {identifier(self._cut[table])} < DATE '{following}')"

    @cached_property
    def connection(self) -> duckdb.DuckDBPyConnection:
        return self._open.enter_context(connect(self._spill, self._memory_gb))

    def close(self) -> None:
        vars(self).pop("connection", None)
        self._open.close()
        self._views.clear()

    @property
    def notes(self) -> list[Note]:
        distinct: dict[str, Note] = {}
        for record in self.records.values():
            for note in record.notes:
                distinct.setdefault(note.text, note)
        return list(distinct.values())

    @property
    def checks(self) -> list[CheckResult]:
        return [check for record in self.records.values() for check in record.checks]

    @property
    def skipped_stages(self) -> dict[str, str]:
        return {record.stage: record.skipped for record in self.records.values() if record.skipped}

    @property
    def omitted_tables(self) -> dict[str, str]:
        return {t: why for record in self.records.values() for t, why in record.omitted.items()}

    @property
    def synthetic(self) -> bool:
        return bool(self.config.report.synthetic)

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json: the base case."""
        summary: dict[str, Any] = {"as_of": month_key(self.month)}
        for record in self.records.values():
            for figure in record.figures if record.case in (None, BASE_CASE) else ():
                value = figure.value
                for part in reversed(figure.key.split(".")):
                    value = {part: value}
                summary = _merged(summary, value)
        if self.synthetic:
            summary["synthetic"] = True
        rank = {key: place for place, key in enumerate(_SUMMARY_ORDER)}
        return dict(sorted(summary.items(), key=lambda item: rank.get(item[0], len(rank))))

    def _find(self, table: str, case: str | None) -> StoredTable | str:
        for record in self.records.values():
            if record.case in (None, case or self._default_case):
                if table in record.tables:
                    return record.tables[table]
                if table in record.omitted:
                    return record.omitted[table]
        return f"The results of {month_key(self.month)} have no table {table}."

    def _absent(self, message: str) -> Exception:
        """A month that an earlier release published lacks what was added since."""
        return Skipped(message)

    def _visible(self, table: str) -> bool:
        return any(table in r.tables or table in r.omitted for r in self.records.values())

    def _view(self, table: str, where: str | None = None) -> None:
        scan = self.scan(table) + (f" WHERE {where}" if where else "")
        if self._views.get(table) != scan:
            self.connection.unregister(table)  # A frame may have taken the name.
            name = identifier(table)
            self.connection.execute(f"CREATE OR REPLACE TEMP VIEW {name} AS FROM {scan}")
            self._views[table] = scan

    def _prepare(self, text: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """Make ready the tables that the query names, and return its parameters."""
        frames = frames_in(given)
        for table in tables_named(text):
            if table not in frames and self._visible(table):
                self._view(table)
        for name, frame in frames.items():
            self.connection.register(name, frame)
            self._views.pop(name, None)
        return {name: value for name, value in given.items() if name not in frames}


def frames_in(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: v for name, v in given.items() if isinstance(v, pd.DataFrame | pa.Table)}


def _merged(old: Any, new: Any) -> Any:
    """Several stages may fill one section. It counts as skipped only if all of them were."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    if set(new) == {"skipped"}:
        return old
    if set(old) == {"skipped"}:
        return new
    return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
