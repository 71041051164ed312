"""lossbook from Python: run a month, open its results, or read a tape."""

import datetime as dt
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lossbook.audit._versions import find_version, version_name
from lossbook.config import Config
from lossbook.errors import InputError
from lossbook.pipelines._options import RUN_OUT, existing_tape, month_option
from lossbook.pipelines._project import Project, config_for
from lossbook.store import Store
from lossbook.store.records import Manifest, Note
from lossbook.store.results import Results


class Published:
    """A published version of a month, as `run` and `open_results` return it.

    Attributes:
        month: The as-of month, as its first day.
        version: 1, and one more for each time that the month was published again.
        summary: summary.json, as a dict.
        report: The path of the report's page.
        notes: The assumptions, fallbacks and warnings, each with a `kind` and a `text`.
        checks: The checks, each with a `name`, a `message` and whether it `passed`.
        tables: The names of its tables, with those of your own assets.
    """

    def __init__(self, store: Store, manifest: Manifest) -> None:
        self._results = results = Results.published(store, manifest, own=True)
        self._name = f"{version_name(manifest)} in {store.root}"
        self.month, self.version = results.month, manifest.version
        self.summary, self.notes, self.checks = results.summary, results.notes, results.checks
        self.tables = sorted({t for record in results.records.values() for t in record.tables})
        folder = store.version_folder(manifest.month, manifest.version)
        latest = manifest.version == store.versions(manifest.month)[-1]
        self.report = (store.report_folder(manifest.month) if latest else folder) / "index.html"

    def has(self, table: str, case: str | None = None) -> bool:
        """Whether the month has this table."""
        return self._results.has(table, case)

    def frame(
        self, table: str, columns: Iterable[str] | None = None, case: str | None = None
    ) -> pd.DataFrame:
        """A table, by default with all its columns and for the base case.

        Raises `Skipped`, with the reason, if the month lacks the table or a column.
        """
        if case not in (None, *self._results.cases):
            raise InputError(f"There is no case {case}, only {', '.join(self._results.cases)}.")
        return _sound(self._results, table, columns, case)

    def __repr__(self) -> str:
        return f"<Published {self._name}: {len(self.tables)} tables>"


class Tape:
    """A tape that has passed the quality gate, as `read_tape` returns it.

    Its tables are frames, under their own names: `tape.loans`, `tape.performance`,
    `tape.cashflows` and `tape.macro`. So is any table that the pipeline derives from them, such
    as `tape.loan_months`, which is computed when it is first asked for.
    """

    def __init__(self, path: Path, month: dt.date | None, config: Config) -> None:
        from lossbook.store.graph import TAPE_TABLES

        folder = tempfile.mkdtemp(prefix="lossbook-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        project = Project(Path(folder), path.absolute())
        self.month = project.month_to_run(config, month)
        self._run = project.run(self.month, config)
        self._run.make(TAPE_TABLES).close()
        self._run.given = self._run.results().records  # The files are not read again.

    @property
    def notes(self) -> list[Note]:
        """How the files were read, and what the tables computed so far assumed."""
        return self._run.results().notes

    def frame(self, table: str, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """Any table of the pipeline. Raises `Skipped` if the tape lacks what it needs."""
        if table not in self._tables():
            raise InputError(f"lossbook has no table called {table}.")
        return _sound(self._run.make([table]), table, columns, None)

    def __getattr__(self, table: str) -> pd.DataFrame:
        if table.startswith("_") or table not in self._tables():
            raise AttributeError(f"A tape has no table called {table}.")
        return self.frame(table)

    def __repr__(self) -> str:
        loans, rows = (self._run.results().stored(t).rows for t in ("loans", "performance"))
        return f"<Tape as of {self.month:%Y-%m}: {loans:,} loans, {rows:,} loan-months>"

    def _tables(self) -> list[str]:
        return [t for stage in self._run.graph.stages if not stage.publishes for t in stage.tables]


def run(
    tape: str | Path,
    *,
    as_of: str | dt.date | None = None,
    config: str | Path | None = None,
    out: str | Path = RUN_OUT,
    defs: str | Path | None = None,
    restate: str | None = None,
    by: str | None = None,
) -> Published:
    """Recalibrate, simulate and publish a month, as `lossbook run` does.

    Args:
        tape: The tape's folder, or its one file.
        as_of: The month, as `YYYY-MM`. By default it is the tape's last.
        config: The settings file. By default it is the lossbook.toml with the tape, if any.
        out: The output folder.
        defs: A Python file with Dagster assets of your own, which run after the report.
        restate: The reason for making a new, unapproved version of an approved month.
        by: The name recorded as having run it. By default it is your account's.
    """
    from lossbook.pipelines._monthly import run_month

    if not isinstance(config, str | Path | None):
        raise InputError("config is the path of a TOML file, as later runs and the UI read it too.")
    files = (Path(file) if file else None for file in (config, defs))
    project = Project.remembered(Path(out), existing_tape(tape), *files).signed(by, restate)
    month = run_month(project, None if as_of is None else month_option(as_of), headline=False)
    return open_results(out, f"{month:%Y-%m}")


def open_results(out: str | Path = RUN_OUT, as_of: str | dt.date | None = None) -> Published:
    """Open a published month. Nothing is computed or written.

    Args:
        out: The output folder.
        as_of: `YYYY-MM`, or `YYYY-MM@2` for its version 2. By default it is the latest.
    """
    store = Store(Path(out))
    name = f"{as_of:%Y-%m}" if isinstance(as_of, dt.date) else as_of
    return Published(store, find_version(store, name))


def read_tape(
    tape: str | Path,
    *,
    as_of: str | dt.date | None = None,
    config: str | Path | Mapping[str, Any] | Config | None = None,
) -> Tape:
    """Read a tape through the quality gate, with no output folder.

    Args:
        tape: The tape's folder, or its one file.
        as_of: The last month to read, as `YYYY-MM`. By default it is the tape's last.
        config: A settings file, or the settings as nested dicts or a `Config`. By default it is
            the lossbook.toml with the tape, if any.
    """
    path = existing_tape(tape)
    return Tape(path, None if as_of is None else month_option(as_of), config_for(path, config))


def _sound(
    results: Results, table: str, columns: Iterable[str] | None, case: str | None
) -> pd.DataFrame:
    results.require_sound(table, case)
    try:
        return results.frame(table, columns, case)
    finally:
        results.close()
