"""The pipeline as it would have run in an earlier month."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

from lossbook.errors import LossbookError, StoreError
from lossbook.store import Store, month_key
from lossbook.store._reuse import reuse_published
from lossbook.store.graph import DATED_BY
from lossbook.store.history import History
from lossbook.store.pieces import put_together
from lossbook.store.records import Record, StoredTable
from lossbook.store.results import Results
from lossbook.store.run import Run
from lossbook.store.stage import Stage
from lossbook.store.step import AbsentColumn


def kept_folder(present: Run, month: dt.date) -> Path:
    """Kept, so that a rerun calibrates the earlier month again only if it must."""
    return present.store.cache / "hindsight" / present.key / f"as-of-{month_key(month)}"


class Hindsight(Results):
    """Computes each table on first use, in a store of its own, from rows dated up to `month`."""

    def __init__(self, present: Run, stage: Stage, month: dt.date, folder: Path) -> None:
        store = Store(folder, create=True, parent=present.store)
        given = {record.key: record for record in _dated_records(present)}
        for table in (table for record in given.values() for table in record.tables.values()):
            put_together(
                present.store, table.file, present.key, present.config.operations.memory_gb
            )
        config = present.config.model_copy(update={"stress": {}})
        self._run = replace(
            present,
            store=store,
            month=month,
            config=config,
            tape=None,
            given=given,
            cut=DATED_BY,
            earlier=History(store, {}),
        )
        rerun = present.graph.needed_for(stage.hindsight, given=DATED_BY)
        self._allowed = {*DATED_BY, *(table for other in rerun for table in other.tables)}
        self._asked = set(DATED_BY)
        self._refusals: dict[str, str] = {}
        super().__init__(store, month, config, given.values(), spill=folder / "spill", cut=DATED_BY)
        if present.store.parent is None:  # A replay has to compute everything afresh.
            reuse_published(present.store, self._run, rerun, self)

    def _absent(self, message: str) -> Exception:
        return AbsentColumn(message)

    def _visible(self, table: str) -> bool:
        return self._run.graph.knows(table)

    def _find(self, table: str, case: str | None) -> StoredTable | str:
        if table not in self._allowed:
            raise LookupError(f"{table} is not among the stage's hindsight tables")
        if table not in self._asked:
            self._asked.add(table)
            try:
                self._run.make([table])
            except StoreError:
                raise
            except LossbookError as error:
                # What could not have been run then is no reason to stop this month.
                self._refusals[table] = f"As of {month_key(self.month)}: {error}"
            else:  # Only what was asked for is current: the folder may hold an earlier run's too.
                maker = self._run.graph.maker(table)
                if record := self._run.record(maker, self._run.partitions(maker)[0]):
                    self.records[record.key] = record
                    self._asked.update(maker.tables)
        return self._refusals.get(table) or super()._find(table, case)


def _dated_records(run: Run) -> list[Record]:
    """The records that hold the dated tables, with nothing else that knows of later months."""
    kept = []
    for stage in dict.fromkeys(map(run.graph.maker, DATED_BY)):
        record = run.record(stage, None)
        assert record is not None  # Every stage with hindsight reads these tables.
        tables = {name: table for name, table in record.tables.items() if name in DATED_BY}
        kept.append(Record(stage=stage.name, case=None, basis=record.basis, tables=tables))
    return kept
