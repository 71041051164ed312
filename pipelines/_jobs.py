"""One job a phase, since a job cannot mix monthly partitions with month-by-case ones."""

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._dagster import tape_key
from lossbook.pipelines._freshness import ON_TIME
from lossbook.pipelines._project import Project
from lossbook.pipelines._sources import observe, restatements
from lossbook.store.graph import PHASES
from lossbook.store.stage import Stage

JOBS = dict(zip(PHASES, ("calibrate", "simulate", "publish"), strict=True))
FIND_RESTATEMENTS = "find_restatements"
# A process for each stage costs far more than most stages do.
EXECUTOR = dg.in_process_executor

_DESCRIPTIONS = {
    "calibrate": "Reads and checks the tape and fits every model. After a run of one month, the "
    "other jobs follow. To publish a range of months, use Lineage → Materialize all.",
    "simulate": "Simulates one stress case of a month.",
    "publish": "Provisions, tranches and backtests, then the report, as a new version.",
}


def phase_jobs() -> list:
    jobs = []
    for phase, job in JOBS.items():
        stages = pipeline().in_phase(phase)
        # Named one by one, so that a user's check on a table cannot stop the month.
        checks = [
            dg.AssetCheckKey(dg.AssetKey(check.table), name)
            for stage in stages
            for name, check in stage.checks.items()
        ]
        checks += [ON_TIME] if phase == "report" else []
        tables = dg.AssetSelection.assets(*(table for stage in stages for table in stage.tables))
        selection = tables.without_checks() | dg.AssetSelection.checks(*checks)
        jobs.append(
            dg.define_asset_job(
                job, selection, description=_DESCRIPTIONS[job], executor_def=EXECUTOR
            )
        )
    return jobs


def covers(run: dg.DagsterRun, stages: list[Stage]) -> bool:
    """Whether a run makes all of these stages, which are of one phase."""
    # A whole job has no selection, or an empty one if it was started from Python.
    if not run.asset_selection and not run.asset_check_selection:
        return run.job_name == JOBS[pipeline().phase(stages[0])]
    tables = {dg.AssetKey(table) for stage in stages for table in stage.tables}
    return tables <= (run.asset_selection or set())


def stages_of(run: dg.DagsterRun) -> list[Stage]:
    """Those that the run makes whole, in running order."""
    return [stage for stage in pipeline().stages if covers(run, [stage])]


def restatement_job(project: Project) -> dg.JobDefinition:
    @dg.op
    def compare_tape(context: dg.OpExecutionContext) -> None:
        for (table, month), digest in restatements(project).items():
            context.log.info(f"{table} is restated for {month}.")
            observe(context.instance, tape_key(table), month, digest)

    @dg.job(name=FIND_RESTATEMENTS, executor_def=EXECUTOR)
    def job() -> None:
        """Marks as stale each month's table whose rows have changed in the source files."""
        compare_tape()

    return job
