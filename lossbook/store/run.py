"""Runs the stages of one month, and knows which results are out of date."""

import datetime as dt
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from threadpoolctl import ThreadpoolController

from lossbook._duck import close_idle
from lossbook._files import file_digest, value_digest
from lossbook.config import BASE_CASE, Config
from lossbook.core.formats import in_currency
from lossbook.core.memory import release_unused
from lossbook.errors import ConfigError, QualityError, Skipped, StoreError
from lossbook.store import Store, month_key
from lossbook.store.approval import Locked
from lossbook.store.code import code_version
from lossbook.store.graph import Graph
from lossbook.store.history import History
from lossbook.store.pieces import put_together
from lossbook.store.publish import publish
from lossbook.store.records import Approval, Basis, CheckResult, Figure, Record, record_key
from lossbook.store.results import Results
from lossbook.store.stage import Stage
from lossbook.store.step import AbsentColumn, Step

# These change no byte of a result.
_WHERE_WORK_RUNS = ("threads", "shards", "scheduler")
# A quicker stage leaves too little memory behind to be worth handing back.
_HEAVY_SECONDS = 1


class OutOfDate(StoreError):
    """A stage was asked for before the stages that it reads."""


class CannotWrite(StoreError):
    """The disk or the memory gave out, which a later try may not meet."""


@dataclass
class Run:
    graph: Graph
    store: Store
    month: dt.date
    config: Config
    tape: Path | None = None
    progress: Callable[[str], None] = lambda text: None
    # For hindsight and for recomputing a published month: records taken as they are, the columns
    # by which their tables are cut, and stored stand-ins for input files and earlier months.
    given: Mapping[str, Record] = field(default_factory=dict)
    cut: Mapping[str, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    earlier: History | None = None
    # Who runs it, if not the account's owner, and the reason for changing an approved month.
    by: str | None = None
    restate: str | None = None
    _records: dict[str, Record | None] = field(default_factory=dict, init=False)

    @property
    def key(self) -> str:
        return month_key(self.month)

    def record(self, stage: Stage, case: str | None) -> Record | None:
        key = record_key(stage.name, case)
        if key not in self._records:
            self._records[key] = self.given.get(key) or self.store.record(self.key, key)
        return self._records[key]

    def partitions(self, stage: Stage) -> tuple[str | None, ...]:
        return self.config.cases if stage.by_case else (None,)

    def parents(self, stage: Stage, case: str | None) -> Iterator[tuple[str, Stage, str | None]]:
        """Each table that the stage reads, with the stage and case that make it."""
        for table in stage.reads:
            maker = self.graph.maker(table)
            own = not stage.all_cases and maker.by_case
            for partition in (case or BASE_CASE,) if own else self.partitions(maker):
                yield table, maker, partition

    def inputs(self, stage: Stage, case: str | None) -> list[Record]:
        found = (self.record(maker, at) for _, maker, at in self.parents(stage, case))
        return [record for record in found if record]

    def history(self) -> History:
        if self.earlier is None:
            published = self.store.published().items()
            self.earlier = History(self.store, {m: v for m, v in published if m < self.key})
        return self.earlier

    def results(self) -> Results:
        """All that the month's stages have stored so far."""
        found = (self.record(s, case) for s in self.graph.stages for case in self.partitions(s))
        return Results(self.store, self.month, self.config, [r for r in found if r], cut=self.cut)

    def file_name(self, path: Path) -> str:
        """The name in the store of a file that the config names."""
        if str(path) not in self.files:
            if not path.is_file():
                raise ConfigError(f"The config names the file {path}, which does not exist.")
            self.files[str(path)] = file_digest(path) + path.suffix.lower()
        return self.files[str(path)]

    def keep_file(self, path: Path, scratch: Path) -> str:
        name = self.file_name(path)
        if self.store.damage(name):
            copy = Path(shutil.copyfile(path, scratch / "input"))
            if self.store.add_object(copy, path.suffix.lower()) != name:
                raise StoreError(f"{path} changed while it was read. Run again.")
        return name

    def settings_digest(self, section: str) -> str:
        return value_digest(self._plain(getattr(self.config, section)))

    def case_digest(self, case: str) -> str:
        return value_digest(self._plain(self.config.stress.get(case)))

    def basis(self, stage: Stage, case: str | None) -> Basis:
        tables = {}
        for table, maker, partition in self.parents(stage, case):
            record = self.record(maker, partition)
            tables[record_key(table, partition)] = record.version_of(table) if record else ""
            if stage.publishes and record:  # The report also shows notes and checks.
                shown = record.model_dump(mode="json", include={"notes", "checks", "figures"})
                tables[f"notes of {record.key}"] = value_digest(shown)
        settings = {section: self.settings_digest(section) for section in stage.settings}
        if case is not None:
            settings[f"stress.{case}"] = self.case_digest(case)
        if currency := self._currency(stage):
            settings["report.currency"] = currency
        history = self.history().versions if stage.history else {}
        code = code_version(self.graph, stage)
        return Basis(code=code, tables=tables, settings=settings, history=history)

    def out_of_date(self, stage: Stage, case: str | None) -> str | None:
        """Why the stage's stored results cannot be used, going by its own inputs alone."""
        record = self.record(stage, case)
        if record is None:
            return "it has not been run"
        if record.key in self.given:
            return None
        if cause := _changed(record.basis, self.basis(stage, case)):
            return cause
        return "it failed a blocking check" if record.failure else None

    def materialise(self, stage: Stage, case: str | None = None) -> tuple[Record, bool]:
        """Run a stage unless its stored results still hold. Also says whether it ran.

        A failed blocking check is in the record's `failure`, and bars every later stage.
        """
        if case is not None and case not in self.config.cases:
            raise ConfigError(f"The config has no stress case called {case}.")
        with self.writing(), self.store.lock(self.key):
            record, ran = self.bring_up_to_date(stage, case)
            if stage.publishes and self.store.parent is None:
                publish(self, record)
        return record, ran

    def make(self, tables: Iterable[str]) -> Results:
        """Run what these tables need, without Dagster."""
        known = [table for record in self.given.values() for table in record.tables]
        for stage in self.graph.needed_for(tables, given=known):
            for case in self.partitions(stage):
                if record_key(stage.name, case) not in self.given:
                    record, _ = self.materialise(stage, case)
                    if record.failure:
                        raise QualityError(record.failure)
        return self.results()

    def bring_up_to_date(self, stage: Stage, case: str | None) -> tuple[Record, bool]:
        """For the holder of the month's lock, or a process that works for it."""
        self._records.clear()  # Another process may have written since.
        seen: set[str] = set()
        for table, _, partition in self.parents(stage, case):
            self.require(table, partition, seen)
        record, approved = self.record(stage, case), self._approved(stage, case)
        if (
            record is not None
            and (approved is None or approved[1] == record)
            and not stage.volatile
            and self.out_of_date(stage, case) is None
            and not any(map(self.store.damage, record.objects))
        ):
            return record, False
        self._prepare_inputs(stage, case)
        started = time.perf_counter()
        record = self._execute(stage, case)
        if time.perf_counter() - started > _HEAVY_SECONDS:
            close_idle()
            release_unused()
        if approved and approved[1] != record:
            source = "the tape's files" if stage.volatile else f"the results of {stage.name}"
            raise Locked(approved[0], f"{source} differ")
        self.store.save_record(self.key, record)
        self._records[record.key] = record
        return record, True

    def _approved(self, stage: Stage, case: str | None) -> tuple[Approval, Record] | None:
        """In a locked month, a stage may only give again what was approved, to mend a file."""
        versions = [] if self.restate else self.store.versions(self.key)
        if not versions or (approval := self.store.approval(self.key, versions[-1])) is None:
            return None
        record = self.store.manifest(self.key, versions[-1]).records.get(
            record_key(stage.name, case)
        )
        if record is None:
            raise Locked(approval, f"it adds {record_key(stage.name, case)}")
        if cause := _changed(record.basis, self.basis(stage, case)):
            raise Locked(approval, cause)
        return approval, record

    def _currency(self, stage: Stage) -> str:
        """The sign on the amounts in its notes. The tape is not read again for it."""
        return "" if stage.group == "tape" else self.config.report.currency

    def _plain(self, settings: Any) -> Any:
        """Settings as plain data, with each file standing for its content, wherever it lies."""
        if isinstance(settings, BaseModel):
            return {key: self._plain(v) for key, v in settings if key not in _WHERE_WORK_RUNS}
        if isinstance(settings, dict):  # Order can matter, as it does for stress cases.
            return [[str(key), self._plain(value)] for key, value in settings.items()]
        if isinstance(settings, list | tuple):
            return [self._plain(value) for value in settings]
        if isinstance(settings, Path):
            return self.file_name(settings)
        return to_jsonable_python(settings)

    def _prepare_inputs(self, stage: Stage, case: str | None) -> None:
        """Results made from an altered file would pass for current once it was mended."""
        for table, maker, partition in self.parents(stage, case):
            record = self.record(maker, partition)
            stored = record.tables.get(table) if record else None
            if stored and (damage := self.store.damage(stored.file)):
                raise OutOfDate(
                    f"Refused: the file of {record_key(table, partition)} for {self.key} is "
                    f"{damage}. Materialise it again, or use `lossbook run`."
                )
            if stored and not self.cut and not stage.publishes:
                put_together(self.store, stored.file, self.key, self.config.operations.memory_gb)

    def require(self, table: str, case: str | None, seen: set[str] | None = None) -> None:
        """The gate in storage: it holds however a table is asked for, and in any later run."""
        maker, seen = self.graph.maker(table), set() if seen is None else seen
        key = record_key(maker.name, case)
        if key in seen or key in self.given:
            return
        seen.add(key)
        for parent, _, partition in self.parents(maker, case):
            self.require(parent, partition, seen)
        record = self.record(maker, case)
        if record and record.failure:
            raise QualityError(
                f"Refused: {maker.name} failed a blocking check for {self.key}, so nothing "
                f"after it can run. Put the cause right and run it again.\n{record.failure}"
            )
        if reason := self.out_of_date(maker, case):
            raise OutOfDate(
                f"Refused: {record_key(table, case)} is not up to date for {self.key}, "
                f"as {reason}. Materialise it first, or use `lossbook run`."
            )

    def _execute(self, stage: Stage, case: str | None) -> Record:
        module = stage.function.__module__.removeprefix("lossbook.").replace(".", "/") + ".py"
        record = Record(stage=stage.name, case=case, module=module, basis=self.basis(stage, case))
        # Threaded BLAS rounds differently on different numbers of cores.
        with self.store.scratch(self.key) as scratch, _blas().limit(limits=1):
            step = Step(self, stage, record, scratch)
            try:
                with in_currency(self._currency(stage)):
                    stage.function(step)
            except Skipped as skipped:
                _mark_skipped(stage, record, str(skipped))
            except (AbsentColumn, KeyError, duckdb.BinderException) as error:
                if self._same_code_made_given():
                    raise
                raise Skipped(
                    f"Another version of lossbook stored the tables of {self.key}, and they lack "
                    f"what {stage.name} now reads: {str(error).splitlines()[0]}"
                ) from error
            finally:
                step.close()
        evaluated = {check.name for check in record.checks}
        record.checks += [
            CheckResult(
                name=name,
                table=check.table,
                passed=None,
                blocking=check.blocking,
                message=f"Not run. {record.omitted.get(check.table, check.description)}",
            )
            for name, check in stage.checks.items()
            if name not in evaluated
        ]
        if failed := [c.message for c in record.checks if c.blocking and c.passed is False]:
            record.failure = "\n".join(failed)
        elif lost := set(stage.tables) - set(record.tables) - set(record.omitted):
            raise RuntimeError(f"{stage.name} neither wrote nor omitted {sorted(lost)}")
        return record

    def _same_code_made_given(self) -> bool:
        now = {code_version(self.graph, stage) for stage in self.graph.stages}
        return all(record.basis.code in now for record in self.given.values())

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except duckdb.OutOfMemoryException as error:
            raise CannotWrite(
                f"DuckDB ran out of memory or of room to spill: {str(error).splitlines()[0]} "
                "Raise memory_gb under [operations], or free disk space, and run again."
            ) from error
        except (OSError, duckdb.IOException) as error:
            raise CannotWrite(
                f"Cannot read or write in {self.store.root}: {error}. Published results are "
                "unchanged. Free disk space or mend the permissions, and run again."
            ) from error


def _changed(then: Basis, now: Basis) -> str | None:
    for kind, old, new in (
        ("the settings", then.settings, now.settings),
        ("the table", then.tables, now.tables),
        ("the published month", then.history, now.history),
    ):
        if changed := [key for key in {**old, **new} if old.get(key) != new.get(key)]:
            return f"{kind} {changed[0]} changed"
    if now.code != then.code:
        return "its code or a library changed"
    return None


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loaded first, so that its BLAS is found as well as NumPy's)

    return ThreadpoolController().select(user_api="blas")


def _mark_skipped(stage: Stage, record: Record, reason: str) -> None:
    record.skipped = reason
    for table in stage.tables:
        if table not in record.tables:
            record.omitted.setdefault(table, reason)
    source = next(iter(stage.tables))
    record.figures += [
        Figure(key=k, value={"skipped": reason}, source=source) for k in stage.summary
    ]
