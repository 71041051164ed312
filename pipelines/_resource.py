"""The resource through which assets, jobs and sensors reach the project."""

import datetime as dt
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Protocol

import dagster as dg
from filelock import FileLock, Timeout

from lossbook.assets._runtime import Stage
from lossbook.config import Config
from lossbook.errors import LossbookError
from lossbook.pipelines._instance import kept_connections
from lossbook.pipelines._jobs import JOBS
from lossbook.pipelines._project import Project
from lossbook.pipelines._sources import PARTITION_TAG, observe_first_reading, observe_settings
from lossbook.store.run import Run


class Watcher(Protocol):
    def stage(self, stage: Stage, case: str | None) -> AbstractContextManager[None]: ...
    def say(self, text: str) -> None: ...


@dataclass(frozen=True)
class Book:
    """Without a fixed `config` the file is read for each stage, so an edit needs no reload."""

    project: Project
    config: Config | None = None
    watcher: Watcher | None = None

    def open_run(self, month: dt.date, log: Callable[[str], None]) -> Run:
        return self.project.run(month, self.config, self.watcher.say if self.watcher else log)

    def watching(self, stage: Stage, case: str | None) -> AbstractContextManager[None]:
        return self.watcher.stage(stage, case) if self.watcher else nullcontext()

    def resource(self) -> dg.ResourceDefinition:
        @dg.resource(description="The tape, its config and its output folder.")
        def book(context: dg.InitResourceContext) -> Iterator[Book]:
            assert context.instance is not None and context.run is not None
            with suppress(LossbookError):  # The first stage meets it again, and reports it.
                observe_settings(context.instance, self.project, self.config)
            observe_first_reading(context.instance, context.run)
            with (
                self._alive(context.run.run_id),
                self._turn_to_publish(context.run),
                kept_connections(context.instance.event_log_storage),
            ):
                yield self

        return book

    def fail_dead_runs(self, instance: dg.DagsterInstance) -> None:
        """A killed process cannot report its own end, and its run would hold up the queue."""
        for path in (self.project.out / "store" / "locks").glob("run-*.lock"):
            with suppress(Timeout), FileLock(path, blocking=False):
                run = instance.get_run_by_id(path.stem.removeprefix("run-"))
                if run is not None and not run.is_finished:
                    instance.report_run_failed(run, "The run's process was killed.")
                path.unlink(missing_ok=True)

    @contextmanager
    def _turn_to_publish(self, run: dg.DagsterRun) -> Iterator[None]:
        """One month at a time, so that the earlier months do not change under a report."""
        if run.job_name != JOBS["report"]:
            yield
            return
        store = self.project.store()
        # The month's lock first, as `lossbook run` takes them.
        with store.lock(run.tags[PARTITION_TAG]), store.lock("publishing"):
            yield

    @contextmanager
    def _alive(self, run_id: str) -> Iterator[None]:
        path = self.project.store().inner / "locks" / f"run-{run_id}.lock"
        with FileLock(path):
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
