"""Carries a month through its three jobs in this process, for `run` and `demo`."""

import datetime as dt
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from lossbook.assets import pipeline
from lossbook.assets._runtime import Results, Stage
from lossbook.config import Config, on_scheduler
from lossbook.errors import InputError
from lossbook.pipelines._assistant import assisting
from lossbook.pipelines._headline import print_headline
from lossbook.pipelines._hook import notify
from lossbook.pipelines._instance import open_instance
from lossbook.pipelines._project import Project
from lossbook.store import month_key

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
_SLOW_SECONDS = 1.0


class _Display:
    """A bar in a terminal, and a line for each slow stage in a log."""

    def __init__(self, progress: Progress) -> None:
        self.after: dict[str, Callable[[], None]] = {}
        self._progress = progress
        self._task = progress.add_task("Reading the tape", total=None)

    def begin(self, stages: int) -> None:
        self._progress.update(self._task, total=stages)

    def say(self, text: str) -> None:
        self._progress.update(self._task, description=text)

    def tell(self, text: str) -> None:
        self._progress.console.print(text)

    @contextmanager
    def stage(self, stage: Stage, case: str | None) -> Iterator[None]:
        name, started = stage.name + (f" ({case})" if case else ""), time.perf_counter()
        self.say(name)
        yield
        self._progress.advance(self._task)
        seconds = time.perf_counter() - started
        if seconds >= _SLOW_SECONDS and not self._progress.console.is_terminal:
            self.tell(f"  {name}: {seconds:.1f} s")
        if stage.name in self.after:
            self.after[stage.name]()


def run_month(project: Project, month: dt.date | None, scheduler: str | None = None) -> Path:
    """Run and publish a month, by default the tape's last, and print the results."""
    config = on_scheduler(project.config(), scheduler) if scheduler else project.config()
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    label = TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns, label, console=console, transient=True, disable=not console.is_terminal
    )
    try:
        with bar:
            month = _run(project, config, month, _Display(bar))
    except Exception as error:
        partition = month_key(month) if month else None
        facts = {"job": "run", "partition": partition, "run_id": None, "error": str(error)}
        for problem in notify(config.operations, facts):
            console.print(problem)
        raise
    store, key = project.store(), month_key(month)
    manifest = store.manifest(key, store.published()[key])
    print_headline(Results.published(store, manifest), manifest.version)
    page = store.report_folder(key) / "index.html"
    print(f"Report: {page}")
    return page


def _run(project: Project, config: Config, month: dt.date | None, display: _Display) -> dt.date:
    store = project.store()
    first, last = project.tape_months(config)
    month = month or last
    if not first <= month <= last:
        raise InputError(
            f"The tape runs from {month_key(first)} to {month_key(last)}, so it cannot be run as "
            f"of {month_key(month)}. Choose one of its months with --as-of."
        )
    key, before = month_key(month), Project.remembered(project.out).tape
    if before not in (None, project.tape) and store.published():
        display.tell(
            f"Warning: {project.out} was last used for the tape {before}. Months in one folder "
            "are compared with each other, so give each book its own --out."
        )
    display.tell(f"Running {key}, with {project.config_file or 'the default settings'}")
    display.begin(sum(len(config.cases) if s.by_case else 1 for s in pipeline().stages))
    with store.lock(key, lambda: display.tell(f"Waiting for another run of {key} to finish")):
        project.remember((first, last))
        with ExitStack() as stack:
            assistant = assisting(store, month, config)
            display.after["typed_tape"] = lambda: stack.enter_context(assistant)
            _execute(project, config, key, display)
    return month


def _execute(project: Project, config: Config, month: str, display: _Display) -> None:
    import dagster as dg

    from lossbook.assets._dagster import CASE, MONTH
    from lossbook.pipelines._resource import Book
    from lossbook.pipelines.definitions import _definitions

    book = Book(project, config, display)
    definitions = _definitions(book)
    cases = [dg.MultiPartitionKey({MONTH: month, CASE: case}) for case in config.cases]
    plan = [("calibrate", month), *(("simulate", case) for case in cases), ("publish", month)]
    with open_instance(project.store(), config) as instance:
        book.fail_dead_runs(instance)
        instance.add_dynamic_partitions(CASE, list(config.cases))
        for job, partition in plan:
            try:
                definitions.resolve_job_def(job).execute_in_process(
                    _QUIET, instance, partition, tags={"dagster/max_retries": "0"}
                )
            except dg.Failure as failure:
                raise failure.__cause__ or failure from None
