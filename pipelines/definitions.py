"""The Dagster definitions. LOSSBOOK_OUT, LOSSBOOK_TAPE and LOSSBOOK_CONFIG say where things are."""

import datetime as dt
import warnings
from pathlib import Path

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._dagster import RESOURCE, Partitions, stage_assets
from lossbook.pipelines._automation import monthly_schedule, sensors
from lossbook.pipelines._jobs import phase_jobs, restatement_job
from lossbook.pipelines._project import Project
from lossbook.pipelines._resource import Book
from lossbook.pipelines._sources import source_assets

__all__ = ["build_definitions", "definitions"]

warnings.filterwarnings("ignore", category=dg.PreviewWarning)
warnings.filterwarnings("ignore", category=dg.BetaWarning)


def build_definitions(
    out: str | Path, tape: str | Path | None = None, config: str | Path | None = None
) -> dg.Definitions:
    """Assets, jobs, schedule and sensors. The tape defaults to the one last run into `out`."""
    paths = (Path(path) if path else None for path in (tape, config))
    return _definitions(Book(Project.remembered(Path(out), *paths)))


@dg.definitions
def definitions() -> dg.Definitions:
    return _definitions(Book(Project.from_environment()))


def _definitions(book: Book) -> dg.Definitions:
    project = book.project
    settings = (book.config or project.config()).operations
    partitions = Partitions(_months(project))
    # Someone is waiting at the command line, and would rather hear of a failure at once.
    tries = 0 if book.watcher else settings.retries
    retries = dg.RetryPolicy(tries, settings.retry_seconds, dg.Backoff.EXPONENTIAL)
    on_time = dg.FreshnessPolicy.cron(
        f"59 23 {settings.deadline_day} * *", dt.timedelta(settings.deadline_day), settings.timezone
    )
    assets = [stage_assets(s, partitions, retries if tries else None) for s in pipeline().stages]
    assets[-1] = assets[-1].map_asset_specs(
        lambda s: s.replace_attributes(freshness_policy=on_time)
    )
    jobs = {job.name: job for job in (*phase_jobs(), restatement_job(project))}
    return dg.Definitions(
        assets=[*source_assets(project, partitions), *assets],
        jobs=jobs.values(),
        schedules=[monthly_schedule(project, settings)],
        sensors=sensors(project, settings, jobs),
        resources={RESOURCE: book.resource()},
        # A process for each stage costs far more than most stages do.
        executor=dg.in_process_executor,
    )


def _months(project: Project) -> dg.MonthlyPartitionsDefinition:
    """From the tape's first month to the present one, or to the tape's last if that is later."""
    today = dt.datetime.now(dt.UTC).date()
    first, last = project.remembered_months() or (dt.date(2000, 1, 1), today)
    ahead = 12 * (last.year - today.year) + last.month - today.month
    return dg.MonthlyPartitionsDefinition(
        f"{min(first, today):%Y-%m}", fmt="%Y-%m", end_offset=1 + max(ahead, 0)
    )
