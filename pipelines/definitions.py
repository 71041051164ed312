"""The Dagster definitions. LOSSBOOK_OUT, _TAPE, _CONFIG and _DEFS say where things are."""

import datetime as dt
import warnings
from pathlib import Path

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._dagster import IO_MANAGER, RESOURCE, Partitions, stage_assets
from lossbook.pipelines._automation import monthly_schedule, sensors
from lossbook.pipelines._freshness import freshness
from lossbook.pipelines._io_manager import io_manager
from lossbook.pipelines._jobs import EXECUTOR, phase_jobs, restatement_job
from lossbook.pipelines._own_assets import own_definitions, require_loadable
from lossbook.pipelines._project import Project
from lossbook.pipelines._resource import Book
from lossbook.pipelines._sources import source_assets

__all__ = ["build_definitions", "definitions"]

warnings.filterwarnings("ignore", category=dg.PreviewWarning)
warnings.filterwarnings("ignore", category=dg.BetaWarning)


def build_definitions(
    out: str | Path,
    tape: str | Path | None = None,
    config: str | Path | None = None,
    defs: str | Path | None = None,
) -> dg.Definitions:
    """lossbook's assets, jobs, schedule and sensors, to merge with `Definitions.merge`.

    Args:
        out: The output folder.
        tape: The tape. By default it is the one last run into `out`.
        config: The settings file. By default it is the one that goes with the tape.
        defs: A file of your own assets, as for `--defs`. Only with this is the default I/O
            manager set.
    """
    paths = (Path(path) if path else None for path in (tape, config, defs))
    return _definitions(Book(Project.remembered(Path(out), *paths)))


@dg.definitions
def definitions() -> dg.Definitions:
    """What `lossbook ui` and workspace.yaml load."""
    ours = _definitions(Book(Project.from_environment(), in_process=True))
    return dg.Definitions.merge(ours, dg.Definitions(executor=EXECUTOR))


def _definitions(book: Book) -> dg.Definitions:
    project = book.project
    settings = (book.config or project.config()).operations
    partitions = Partitions(_months(project))
    # Someone is waiting at the command line, and would rather hear of a failure at once.
    tries = 0 if book.progress else settings.retries
    retries = dg.RetryPolicy(tries, settings.retry_seconds, dg.Backoff.EXPONENTIAL)
    assets = [stage_assets(s, partitions, retries if tries else None) for s in pipeline().stages]
    own = own_definitions(project.defs, partitions.months) if project.defs else dg.Definitions()
    jobs = [*phase_jobs(), restatement_job(project)]
    ours = dg.Definitions(
        assets=[*source_assets(project, partitions), *assets],
        jobs=jobs,
        schedules=[monthly_schedule(project, settings)],
        sensors=sensors(project, settings, {job.name: job for job in (*jobs, *(own.jobs or ()))}),
        resources={RESOURCE: book.resource(), IO_MANAGER: io_manager(book)},
    )
    merged = dg.Definitions.merge(ours, freshness(project, settings), own)
    if project.defs:
        require_loadable(merged, project.defs)
    return merged


def _months(project: Project) -> dg.MonthlyPartitionsDefinition:
    """From the tape's first month to the present one, or to the tape's last if that is later."""
    today = dt.datetime.now(dt.UTC).date()
    first, last = project.remembered_months() or (dt.date(2000, 1, 1), today)
    ahead = 12 * (last.year - today.year) + last.month - today.month
    return dg.MonthlyPartitionsDefinition(
        f"{min(first, today):%Y-%m}", fmt="%Y-%m", end_offset=1 + max(ahead, 0)
    )
