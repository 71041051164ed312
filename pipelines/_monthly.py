"""Carries a month through its three jobs in this process, for `run` and `demo`."""

import datetime as dt
import logging
from collections.abc import Sequence
from contextlib import closing

from lossbook.assets import pipeline
from lossbook.config import Config, on_scheduler
from lossbook.core.announce import announcing
from lossbook.errors import AssetError, InputError, QualityError
from lossbook.pipelines._headline import print_headline
from lossbook.pipelines._hook import notify
from lossbook.pipelines._instance import open_instance
from lossbook.pipelines._options import was_interrupted
from lossbook.pipelines._progress import RunProgress
from lossbook.pipelines._project import Project
from lossbook.pipelines._worker import Processes, Workers
from lossbook.store import month_key
from lossbook.store.run import Run

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def run_month(
    project: Project,
    month: dt.date | None,
    scheduler: str | None = None,
    headline: bool = True,
    history: Sequence[dt.date] = (),
) -> dt.date:
    """Run and publish a month, by default the tape's last, and then the user's own assets.

    The months of `history` are published first, and are not recorded in Dagster: on a small book
    that takes as long as the models do.
    """
    config = on_scheduler(project.config(), scheduler) if scheduler else project.config()
    progress = RunProgress()
    try:
        with progress.bar, announcing(progress.tell), closing(Processes()) as processes:
            month = project.month_to_run(config, month)
            for earlier in history:
                _run(project, config, earlier, progress, processes, recorded=False)
            failed = _run(project, config, month, progress, processes)
        if headline:
            print_headline(project.store(), month_key(month))
        if failed:
            lead = f"{month_key(month)} is published whole, but not all of {project.defs} ran."
            raise AssetError("\n  ".join((lead, *failed)))
    except Exception as error:
        partition = month_key(month) if month else None
        facts = {"job": "run", "partition": partition, "run_id": None, "error": str(error)}
        for problem in () if was_interrupted(error) else notify(config.operations, facts):
            progress.tell(problem)
        raise
    return month


def _run(
    project: Project,
    config: Config,
    month: dt.date,
    progress: RunProgress,
    processes: Processes,
    recorded: bool = True,
) -> list[str]:
    store = project.store()
    key, before = month_key(month), Project.remembered(project.out).tape
    if before not in (None, project.tape) and store.published():
        progress.tell(
            f"Warning: {project.out} was last used for the tape {before}. Months in one folder "
            "are compared with each other, so give each book its own --out."
        )
    if project.restate and not store.versions(key):
        raise InputError(f"{key} is not published, so it cannot be restated. Leave --restate out.")
    progress.tell(f"Running {key}, with {project.config_file or 'the default settings'}")
    run = project.run(month, config)
    progress.begin(stage.name for stage in pipeline().stages for _ in run.partitions(stage))
    with store.lock(key, lambda: progress.tell(f"Waiting for another run of {key} to finish")):
        project.remember(project.tape_months(config))
        with closing(Workers(run, progress.tell, processes)) as workers:
            workers.start()
            if recorded:
                return _execute(project, config, key, progress, workers)
            _publish_unrecorded(project, run, progress, workers)
            return []


def _publish_unrecorded(
    project: Project, run: Run, progress: RunProgress, workers: Workers
) -> None:
    from lossbook.pipelines._resource import Book

    book = Book(project, run.config, progress, workers)
    with run.store.lock("publishing"):
        for stage in run.graph.stages:
            for case in run.partitions(stage):
                _, record, _ = book.materialise(stage, run.month, case, progress.say)
                if record.failure:
                    raise QualityError(record.failure)


def _execute(
    project: Project, config: Config, month: str, progress: RunProgress, workers: Workers
) -> list[str]:
    """Returns what failed among the user's own assets."""
    import dagster as dg

    from lossbook.assets._dagster import CASE, MONTH
    from lossbook.pipelines._own_assets import OWN_JOB, failures
    from lossbook.pipelines._resource import Book
    from lossbook.pipelines.definitions import _definitions

    # It warns of each check that had nothing to check, which the report lists anyway.
    logging.getLogger("dagster._core.execution.plan.active").setLevel(logging.ERROR)
    book = Book(project, config, progress, workers)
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
            progress.say(project.defs.name)
            result = execute(OWN_JOB, month, strict=False)
        except dg.Failure as failure:
            raise failure.__cause__ or failure from None
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
    for check in result.get_asset_check_evaluations():
        if not check.passed:
            progress.tell(f"Your check {check.check_name} failed. {check.description or ''}")
    return failures(result, project.defs) or ([] if result.success else ["Its run failed."])
