"""The schedule and sensors that carry a month from the tape to its report."""

import datetime as dt
from collections.abc import Iterator
from zoneinfo import ZoneInfo

import dagster as dg

from lossbook._files import value_digest
from lossbook.assets import pipeline
from lossbook.assets._dagster import CASE, MONTH
from lossbook.core.months import parse_month
from lossbook.errors import LossbookError
from lossbook.pipelines._backfill import BACKFILL_TAG
from lossbook.pipelines._calendar import month_due, month_owed, next_to_run
from lossbook.pipelines._hook import notify
from lossbook.pipelines._jobs import FIND_RESTATEMENTS, JOBS, covers
from lossbook.pipelines._own_assets import OWN_JOB
from lossbook.pipelines._project import Project
from lossbook.pipelines._resource import Book
from lossbook.pipelines._sources import PARTITION_TAG, month_of, observe_settings
from lossbook.store import month_key
from lossbook.store._settings import OperationSettings
from lossbook.store.graph import PHASES

_ATTEMPT = "lossbook/attempt"
_CALIBRATION = "lossbook/calibration"
_ON = dg.DefaultSensorStatus.RUNNING


def monthly_schedule(project: Project, settings: OperationSettings) -> dg.ScheduleDefinition:
    status = dg.DefaultScheduleStatus

    @dg.schedule(
        cron_schedule=f"0 {settings.run_hour} {settings.run_day} * *",
        execution_timezone=settings.timezone,
        job_name="calibrate",
        default_status=status.RUNNING if settings.automatic else status.STOPPED,
    )
    def monthly(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Runs the month before, if the tape has it. If not, the late_tape sensor will."""
        return _start_month(project, context.instance, context.scheduled_execution_time)

    return monthly


def sensors(project: Project, settings: OperationSettings, jobs: dict) -> list:
    pace = settings.sensor_seconds

    @dg.sensor(
        job=jobs["calibrate"],
        minimum_interval_seconds=pace,
        default_status=_ON if settings.automatic else dg.DefaultSensorStatus.STOPPED,
    )
    def late_tape(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Runs a month that is due once the tape has it, and tells of a missed deadline."""
        now = dt.datetime.now(ZoneInfo(settings.timezone))
        request = _start_month(project, context.instance, now)
        owed = month_key(month_owed(now, settings))
        late = max(project.store().published(), default="") < owed
        busy = context.instance.get_runs(dg.RunsFilter(statuses=_UNFINISHED), limit=1)
        if late and not busy and isinstance(request, dg.SkipReason) and context.cursor != owed:
            error = f"{owed} is not published by its deadline. {request.skip_message}"
            _tell(context, project, job="freshness", partition=owed, run_id=None, error=error)
            context.update_cursor(owed)
        return request

    @dg.run_status_sensor(
        run_status=dg.DagsterRunStatus.SUCCESS,
        request_jobs=[jobs[name] for name in ("simulate", "publish", OWN_JOB) if name in jobs],
        minimum_interval_seconds=pace,
        default_status=_ON,
    )
    def next_phase(context: dg.RunStatusSensorContext) -> Iterator[dg.RunRequest]:
        """After calibrate, simulates every case. After the last case, publishes."""
        yield from _follow(project, context.dagster_run, OWN_JOB in jobs)

    @dg.sensor(job=jobs[FIND_RESTATEMENTS], minimum_interval_seconds=pace, default_status=_ON)
    def watch_sources(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Notices changed settings, changed source files and killed runs."""
        if project.tape is None:
            return dg.SkipReason("No tape is set.")
        Book(project).fail_dead_runs(context.instance)
        try:
            observe_settings(context.instance, project)
            signature = project.tape_signature(project.config())
        except LossbookError as error:
            return dg.SkipReason(str(error))
        changed = signature != context.cursor and project.store().started_months()
        context.update_cursor(signature)
        return dg.RunRequest() if changed else dg.SkipReason("The source files are as they were.")

    @dg.run_failure_sensor(minimum_interval_seconds=pace, default_status=_ON)
    def failure_hook(context: dg.RunFailureSensorContext) -> None:
        """Calls the failure command and webhook of the config."""
        run, steps = context.dagster_run, context.get_step_failure_events()
        if not (project.defs or _is_ours(run)):
            return
        errors = [step.step_failure_data.error for step in steps]
        said = [error.message.split(": ", 1)[-1].strip() for error in errors if error]
        error = "\n".join(said) or context.failure_event.message
        partition = run.tags.get(PARTITION_TAG)
        _tell(
            context, project, job=run.job_name, partition=partition, run_id=run.run_id, error=error
        )

    return [late_tape, next_phase, watch_sources, failure_hook]


_UNFINISHED = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
]


def _start_month(
    project: Project, instance: dg.DagsterInstance, now: dt.datetime
) -> dg.RunRequest | dg.SkipReason:
    try:
        config = project.config()
        months = project.tape_months(config)
        inputs = [project.tape_signature(config), config.model_dump(mode="json")]
    except LossbookError as error:
        return dg.SkipReason(f"The tape or the config cannot be read. {error}")
    published = max(map(parse_month, project.store().published()), default=None)
    month = next_to_run(published, months[1], month_due(now, config.operations))
    if month is None:
        return dg.SkipReason(f"The tape ends in {month_key(months[1])}, and has no month to run.")
    # The schedule and the sensor share this tag, so that only one of them starts a month, and a
    # month that failed starts again only when its files or settings change.
    tags = {_ATTEMPT: f"{month_key(month)}-{value_digest(inputs)[:16]}"}
    if instance.get_runs(dg.RunsFilter(tags=tags), limit=1):
        return dg.SkipReason(f"{month_key(month)} has been started with these files and settings.")
    return dg.RunRequest(partition_key=month_key(month), tags=tags)


def _follow(project: Project, finished: dg.DagsterRun, own: bool) -> Iterator[dg.RunRequest]:
    """A run of some assets alone leads to nothing more.

    Nor does a backfill, which Dagster would show as complete while the rest was still to come.
    """
    phase = next((p for p in PHASES if covers(finished, pipeline().in_phase(p))), None)
    if phase is None or BACKFILL_TAG in finished.tags:
        return
    month = month_of(finished)
    calibration = finished.tags.get(_CALIBRATION, finished.run_id)
    run = project.run(parse_month(month))
    if phase == "calibrate":
        for case in run.config.cases:
            yield dg.RunRequest(
                job_name="simulate",
                run_key=f"{calibration}-{case}",
                partition_key=dg.MultiPartitionKey({MONTH: month, CASE: case}),
                tags={_CALIBRATION: calibration},
            )
    elif phase == "simulate":
        stages = pipeline().in_phase(phase)
        if not any(run.out_of_date(stage, case) for stage in stages for case in run.config.cases):
            yield dg.RunRequest(job_name="publish", run_key=calibration, partition_key=month)
    elif own:
        yield dg.RunRequest(job_name=OWN_JOB, run_key=finished.run_id, partition_key=month)


def _is_ours(run: dg.DagsterRun) -> bool:
    """In a team's own project, the sensors see the team's runs too."""
    tables = (key.to_user_string() for key in run.asset_selection or ())
    jobs = (*JOBS.values(), FIND_RESTATEMENTS)
    return run.job_name in jobs or any(map(pipeline().knows, tables))


def _tell(
    context: dg.SensorEvaluationContext | dg.RunStatusSensorContext,
    project: Project,
    **facts: str | None,
) -> None:
    for problem in notify(project.config().operations, facts):
        context.log.error(problem)
