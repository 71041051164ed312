"""The resource through which assets, jobs and sensors reach the project."""

import datetime as dt
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dagster as dg
from filelock import FileLock, Timeout

from lossbook.assets import pipeline
from lossbook.config import Config
from lossbook.core.announce import announcing
from lossbook.errors import LossbookError
from lossbook.pipelines._backfill import publish_earlier_months
from lossbook.pipelines._jobs import covers
from lossbook.pipelines._progress import RunProgress
from lossbook.pipelines._project import Project
from lossbook.pipelines._sources import PARTITION_TAG, observe_first_reading, observe_settings
from lossbook.pipelines._sqlite import reusing_connections
from lossbook.pipelines._worker import Workers
from lossbook.store import Store
from lossbook.store.records import Record
from lossbook.store.stage import Stage


@dataclass(frozen=True)
class Book:
    """Without a fixed `config` the file is read for each stage, so an edit needs no reload."""

    project: Project
    config: Config | None = None
    progress: RunProgress | None = None
    workers: Workers | None = None

    def materialise(
        self, stage: Stage, month: dt.date, case: str | None, log: Callable[[str], None]
    ) -> tuple[Store, Record, dict[str, Any]]:
        """Bring a stage up to date. Also says whether it was computed, and in how long."""
        started = time.perf_counter()
        run = self.project.run(month, self.config, self.progress.say if self.progress else log)
        with self.progress.stage(stage.name, case) if self.progress else announcing(log):
            ahead = self.workers.wait_for(stage, case) if self.workers else None
            record, ran = run.materialise(stage, case)
        seconds = round(ahead or time.perf_counter() - started, 3)
        return run.store, record, {"recomputed": ran or ahead is not None, "seconds": seconds}

    def resource(self) -> dg.ResourceDefinition:
        @dg.resource(description="The tape, its config and its output folder.")
        def book(context: dg.InitResourceContext) -> Iterator[Book]:
            assert context.instance is not None and context.run is not None
            with reusing_connections(self.project.out.absolute() / "dagster"):
                with suppress(LossbookError):  # The first stage meets it again, and reports it.
                    observe_settings(context.instance, self.project, self.config)
                observe_first_reading(context.instance, context.run)
                with self._alive(context.run.run_id), self._turn_to_publish(context.run):
                    publish_earlier_months(context.instance, context.run, self.project, self.config)
                    yield self

        return book

    def fail_dead_runs(self, instance: dg.DagsterInstance) -> None:
        """A killed process cannot report its own end, and its run would hold up the queue."""
        for sign in (self.project.out / "store" / "locks").glob("run-*.running"):
            lock = sign.with_suffix(".lock")
            with suppress(Timeout):
                with FileLock(lock, blocking=False):
                    run = instance.get_run_by_id(sign.name.removeprefix("run-").split(".")[0])
                    if sign.exists() and run is not None and not run.is_finished:
                        instance.report_run_failed(run, "The run's process was killed.")
                _remove(sign, lock)

    @contextmanager
    def _turn_to_publish(self, run: dg.DagsterRun) -> Iterator[None]:
        """One month at a time, so that the earlier months do not change under a report."""
        if not covers(run, [pipeline().maker("report")]):
            yield
            return
        store = self.project.store()
        # The month's lock first, as `lossbook run` takes them.
        with store.lock(run.tags[PARTITION_TAG]), store.lock("publishing"):
            yield

    @contextmanager
    def _alive(self, run_id: str) -> Iterator[None]:
        """The sign stands only while the lock is held, unless the process is killed."""
        locks = self.project.store().inner / "locks"
        sign, lock = (locks / f"run-{run_id}.{os.getpid()}.{kind}" for kind in ("running", "lock"))
        try:
            with FileLock(lock):
                sign.touch()
                try:
                    yield
                finally:
                    _remove(sign)
        finally:
            _remove(lock)


def _remove(*files: Path) -> None:
    for file in files:
        with suppress(OSError):  # Windows refuses while another process has it open.
            file.unlink()
