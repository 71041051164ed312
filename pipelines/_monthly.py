"""Carries a month through its three jobs in this process, for `run` and `demo`."""

import datetime as dt
import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from lossbook.assets import pipeline
from lossbook.assets._runtime import Stage
from lossbook.config import Config, on_scheduler
from lossbook.errors import AssetError
from lossbook.pipelines._headline import print_headline
from lossbook.pipelines._hook import notify
from lossbook.pipelines._instance import open_instance
from lossbook.pipelines._options import was_interrupted
from lossbook.pipelines._project import Project
from lossbook.pipelines._worker import Worker
from lossbook.store import month_key

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
_SLOW_SECONDS = 1.0


class _Watcher:
    """Shows a bar in a terminal and each slow stage in a log, and keeps the worker informed."""

    def __init__(self, progress: Progress) -> None:
        self.worker: Worker | None = None
        self._progress = progress
        self._task = progress.add_task("Reading the tape", total=None)

    def begin(self, stages: int) -> None:
        self._progress.update(self._task, total=stages)

    def say(self, text: str) -> None:
        self._progress.update(self._task, description=text)

    def tell(self, text: str) -> None:
        self._progress.console.print(text)

    @contextmanager
    def stage(self, stage: Stage, case: str | None) -> Iterator[float | None]:
        assert self.worker
        name, started = stage.name + (f" ({case})" if case else ""), time.perf_counter()
        self.say(name)
        yield self.worker.before(stage, case)
        self._progress.advance(self._task)
        seconds = time.perf_counter() - started
        if seconds >= _SLOW_SECONDS and not self._progress.console.is_terminal:
            self.tell(f"  {name}: {seconds:.1f} s")
        self.worker.after(stage)


def run_month(
    project: Project, month: dt.date | None, scheduler: str | None = None, headline: bool = True
) -> dt.date:
    """Run and publish a month, by default the tape's last, and then the user's own assets."""
    config = on_scheduler(project.config(), scheduler) if scheduler else project.config()
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    label = TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns, label, console=console, transient=True, disable=not console.is_terminal
    )
    try:
        with bar:
            watcher = _Watcher(bar)
            month = project.month_to_run(config, month)
            failed = _run(project, config, month, watcher)
        if headline:
            print_headline(project.store(), month_key(month))
        if failed:
            lead = f"{month_key(month)} is published whole, but not all of {project.defs} ran."
            raise AssetError("\n  ".join((lead, *failed)))
    except Exception as error:
        partition = month_key(month) if month else None
        facts = {"job": "run", "partition": partition, "run_id": None, "error": str(error)}
        for problem in () if was_interrupted(error) else notify(config.operations, facts):
            console.print(problem)
        raise
    return month


def _run(project: Project, config: Config, month: dt.date, watcher: _Watcher) -> list[str]:
    store = project.store()
    key, before = month_key(month), Project.remembered(project.out).tape
    if before not in (None, project.tape) and store.published():
        watcher.tell(
            f"Warning: {project.out} was last used for the tape {before}. Months in one folder "
            "are compared with each other, so give each book its own --out."
        )
    watcher.tell(f"Running {key}, with {project.config_file or 'the default settings'}")
    watcher.begin(sum(len(config.cases) if s.by_case else 1 for s in pipeline().stages))
    with store.lock(key, lambda: watcher.tell(f"Waiting for another run of {key} to finish")):
        project.remember(project.tape_months(config))
        with closing(Worker(project.run(month, config))) as watcher.worker:
            return _execute(project, config, key, watcher)


def _execute(project: Project, config: Config, month: str, watcher: _Watcher) -> list[str]:
    """Returns what failed among the user's own assets."""
    import dagster as dg

    from lossbook.assets._dagster import CASE, MONTH
    from lossbook.pipelines._own_assets import OWN_JOB, failures
    from lossbook.pipelines._resource import Book
    from lossbook.pipelines.definitions import _definitions

    # It warns of each check that had nothing to check, which the report lists anyway.
    logging.getLogger("dagster._core.execution.plan.active").setLevel(logging.ERROR)
    book = Book(project, config, watcher)
    definitions = _definitions(book)
    with open_instance(project.store(), config) as instance:

        def execute(job: str, partition: str, strict: bool = True) -> dg.ExecuteInProcessResult:
            return definitions.resolve_job_def(job).execute_in_process(
                _QUIET, instance, partition, strict, tags={"dagster/max_retries": "0"}
            )

        book.fail_dead_runs(instance)
        instance.add_dynamic_partitions(CASE, list(config.cases))
        try:
            execute("calibrate", month)
            for case in config.cases:
                execute("simulate", dg.MultiPartitionKey({MONTH: month, CASE: case}))
            execute("publish", month)
            if not project.defs:
                return []
            watcher.say(project.defs.name)
            result = execute(OWN_JOB, month, strict=False)
        except dg.Failure as failure:
            raise failure.__cause__ or failure from None
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
    for check in result.get_asset_check_evaluations():
        if not check.passed:
            watcher.tell(f"Your check {check.check_name} failed. {check.description or ''}")
    return failures(result, project.defs) or ([] if result.success else ["Its run failed."])
