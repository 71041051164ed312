"""The resource through which assets, jobs and sensors reach the project."""

import datetime as dt
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dagster as dg
from filelock import FileLock, Timeout

from lossbook.assets import pipeline
from lossbook.config import Config
from lossbook.core.announce import announcing
from lossbook.core.months import parse_month
from lossbook.errors import LossbookError
from lossbook.pipelines._backfill import publish_earlier_months
from lossbook.pipelines._jobs import JOBS, covers, stages_of
from lossbook.pipelines._progress import RunProgress
from lossbook.pipelines._project import Project
from lossbook.pipelines._sources import (
    PARTITION_TAG,
    month_of,
    observe_first_reading,
    observe_settings,
)
from lossbook.pipelines._sqlite import reusing_connections
from lossbook.pipelines._worker import Processes, Workers
from lossbook.store import Store
from lossbook.store.records import Record
from lossbook.store.stage import Stage


@dataclass(frozen=True)
class Book:
    """Without a fixed `config` the file is read for each stage, so an edit needs no reload.

    `in_process` says that every run, and not only those of our own jobs, stays in one process.
    """

    project: Project
    config: Config | None = None
    progress: RunProgress | None = None
    workers: Workers | None = None
    in_process: bool = False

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
                    with self._with_workers(context) as ready:
                        yield ready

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
    def _with_workers(self, context: dg.InitResourceContext) -> Iterator["Book"]:
        """For a run of the UI or the schedule. `lossbook run` brings its own."""
        assert context.run is not None and context.log is not None
        stages, run = stages_of(context.run), None
        in_process = self.in_process or context.run.job_name in JOBS.values()
        if in_process and self.workers is None and month_of(context.run) and len(stages) > 1:
            with suppress(LossbookError):  # The first stage meets it again, and reports it.
                run = self.project.run(parse_month(month_of(context.run)), self.config)
        if run is None:
            yield self
            return
        with (
            run.store.lock(run.key),
            closing(Processes()) as processes,
            closing(Workers(run, context.log.info, processes, stages)) as workers,
        ):
            yield replace(self, workers=workers)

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
