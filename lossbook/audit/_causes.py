"""The cases between two versions that tell a change in the book from a change in its measurement.

One thing changes at a time. The earlier month is run again on today's software, and then on its
restated data. The later month is run on the earlier settings. What is left between those two is the
book's own change and the recalibration, which the earlier models on the later loans tell apart.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from lossbook.config import Config, on_scheduler
from lossbook.errors import LossbookError
from lossbook.store import Store
from lossbook.store.changes import config_today
from lossbook.store.code import code_version
from lossbook.store.graph import TAPE_TABLES, Graph
from lossbook.store.history import History
from lossbook.store.records import Manifest, Record
from lossbook.store.replay import put_in_place, stored_tape
from lossbook.store.restated import restated_months, same_files
from lossbook.store.results import Results
from lossbook.store.run import CannotWrite, Run
from lossbook.store.stage import Stage

# What the earlier calibration gave a loan, which it keeps as it moves to its later state.
_CALIBRATED = {
    "pool": ("curve", "lgvt"),
    "forecast_loans": ("default_score", "vt_score", "settled_score"),
}


@dataclass(frozen=True)
class Side:
    """A month's results, with the settings, files and earlier months that they rest on."""

    results: Results
    config: Config
    files: Mapping[str, str]
    earlier: History

    @classmethod
    def published(cls, store: Store, manifest: Manifest) -> "Side":
        earlier = History(store, manifest.history)
        results = Results.published(store, manifest)
        return cls(results, config_today(manifest), manifest.input_files, earlier)

    @classmethod
    def running(cls, run: Run) -> "Side":
        if path := run.config.emv.scenarios:
            run.file_name(path)
        return cls(run.results(), run.config, run.files, run.history())


@dataclass
class Causes:
    """`before` and `now` share their software, data and settings. `shifts` are the other steps."""

    before: Results
    now: Results
    held: Results | None = None
    shifts: list[tuple[str, Results, Results]] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)


@contextmanager
def causes_between(
    graph: Graph, folder: Path, old: Side, new: Side, tables: Sequence[str]
) -> Iterator[Causes]:
    """The cases, each with these tables, which last as long as the context. `folder` is scratch."""
    cases = _Cases(graph, Store(folder, create=True, parent=new.results.store), old, new, tables)
    try:
        cases.software_and_data()
        cases.settings()
        cases.calibration()
        yield cases.found
    finally:
        for results in cases.opened:
            results.close()


class _Cases:
    def __init__(
        self, graph: Graph, store: Store, old: Side, new: Side, tables: Sequence[str]
    ) -> None:
        self._graph, self._store, self._tables = graph, store, tables
        self._old, self._new = old, new
        self._reading = {stage.name for stage in graph.needed_for(TAPE_TABLES)}
        self._stages = graph.needed_for(tables)
        self.found = Causes(old.results, new.results)
        self.opened = [old.results, new.results]

    def software_and_data(self) -> None:
        old, new = self._old.results, self._new.results
        upgraded, reread = self._other_code(old), None
        if old.month > new.month:  # The tape of the earlier month cannot restate the later one.
            new = old
        if not same_files(old, new):
            with self._trying("Whether the earlier data has been restated"):
                reread = "restated_data" if len(restated_months(old, new)) else None
        elif self._reading_settings(old) != self._reading_settings(new) and not upgraded:
            reread = "settings"
        opening = self._old
        if old.month == new.month and opening.earlier.versions != self._new.earlier.versions:
            reread, opening = "restated_data", replace(opening, earlier=self._new.earlier)
        if upgraded:
            with self._trying("The effect of the new software"):
                self._open_with("software", self._run(self._old, old if reread else new))
        if reread:
            with self._trying("The effect of the restated data"):
                self._open_with(reread, self._run(opening, new))

    def settings(self) -> None:
        new = self._new
        if self._other_code(new.results):
            self.found.caveats.append(
                f"Other software published {new.results.month:%Y-%m}. The steps are measured with "
                "today's, and what that leaves over is put down to software."
            )
            with self._trying("The effect of today's software"):
                self._close_with("software", self._run(new, new.results))
        unchanged = _on_earlier_settings(self._old, new)
        then, now = (self._run(side) for side in (unchanged, new))
        sections = {section for stage in self._computed() for section in stage.settings}
        if any(then.settings_digest(each) != now.settings_digest(each) for each in sections):
            with self._trying("The effect of the changed settings"):
                self._close_with("settings", self._run(unchanged, new.results))

    def calibration(self) -> None:
        before, now = self.found.before, self.found.now
        with self._trying("The effect of recalibration"):
            given = {
                stage.name: before.records[stage.name]
                for stage in self._stages
                if self._graph.phase(stage) == "calibrate" and stage.name in before.records
            }
            for table in filter(now.has, _CALIBRATED):
                if not self._swap(given, table, before, now):
                    return
            self.found.held = self._make(replace(self._run(self._old), given=given))

    def _swap(self, given: dict[str, Record], table: str, before: Results, now: Results) -> int:
        """Puts the loans that stayed in place of the earlier month's, and counts them."""
        for results in (before, now):
            results.require_sound(table)
        kept = ", ".join(f"was.{name} AS {name}" for name in _CALIBRATED[table])
        query = f"""SELECT now.* REPLACE ({kept})
            FROM {now.scan(table)} AS now JOIN {before.scan(table)} AS was USING (loan_id)"""
        if table == "pool" and now.has("provision_loans"):
            query = f"""SELECT stayed.*, stage AS held_stage
                FROM ({query}) AS stayed JOIN {now.scan("provision_loans")} USING (loan_id)"""
        return put_in_place(given, table, self._store, now, f"{query} ORDER BY loan_id")

    def _open_with(self, cause: str, run: Run) -> None:
        results = self._make(run)
        self.found.shifts.append((cause, self.found.before, results))
        self.found.before = results

    def _close_with(self, cause: str, run: Run) -> None:
        results = self._make(run)
        self.found.shifts.append((cause, results, self.found.now))
        self.found.now = results

    def _run(self, side: Side, tape: Results | None = None) -> Run:
        month = side.results.month
        return Run(
            self._graph,
            self._store,
            month,
            on_scheduler(side.config, None).model_copy(update={"stress": {}}),
            given=stored_tape(self._graph, self._store, tape, month) if tape else {},
            files=dict(side.files),
            earlier=side.earlier,
        )

    def _make(self, run: Run) -> Results:
        """A stage is computed only if neither side's own results still hold for it."""
        names = {stage.name for stage in self._computed()}
        for side in (self._old.results, self._new.results):
            for key, record in side.records.items() if side.month == run.month else ():
                if record.stage in names and key not in run.given:
                    self._store.save_record(run.key, record)
        results = run.make(self._tables)
        self.opened.append(results)
        for table in self._tables:
            results.stored(table)
        return results

    def _computed(self) -> list[Stage]:
        return [stage for stage in self._stages if stage.name not in self._reading]

    def _other_code(self, results: Results) -> bool:
        then = {record.stage: record.basis.code for record in results.records.values()}
        return any(then.get(s.name) != code_version(self._graph, s) for s in self._stages)

    def _reading_settings(self, results: Results) -> list[dict[str, str]]:
        return [r.basis.settings for r in results.records.values() if r.stage in self._reading]

    @contextmanager
    def _trying(self, subject: str) -> Iterator[None]:
        """What cannot be run again is no reason to stop a month, but the reader is told."""
        try:
            yield
        except CannotWrite:
            raise
        except LossbookError as error:
            self.found.caveats.append(
                f"{subject} could not be measured, so it lies within the movement's other lines. "
                f"{error}"
            )


def _on_earlier_settings(old: Side, new: Side) -> Side:
    """A new set of macro scenarios is news of the economy, and overlays have their own line."""
    then, now, files = old.config, new.config, {**new.files, **old.files}
    provisions = then.provisions.model_copy(update={"overlays": now.provisions.overlays})
    sections: dict[str, object] = {"provisions": provisions}
    if then.emv.scenarios and (path := now.emv.scenarios):
        sections["emv"] = then.emv.model_copy(update={"scenarios": path})
        files[str(path)] = new.files[str(path)]
    return replace(new, config=then.model_copy(update=sections), files=files)
