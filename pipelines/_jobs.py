"""One job a phase, since a job cannot mix monthly partitions with month-by-case ones."""

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._dagster import tape_key
from lossbook.pipelines._project import Project
from lossbook.pipelines._sources import observe, restatements
from lossbook.store.graph import PHASES

JOBS = dict(zip(PHASES, ("calibrate", "simulate", "publish"), strict=True))
FIND_RESTATEMENTS = "find_restatements"

_DESCRIPTIONS = {
    "calibrate": "Reads and checks the tape and fits every model. The other two jobs follow it.",
    "simulate": "Simulates one stress case of a month.",
    "publish": "Provisions, tranches and backtests, then the report, as a new version.",
}


def phase_jobs() -> list:
    graph = pipeline()
    return [
        dg.define_asset_job(
            job,
            dg.AssetSelection.assets(
                *(t for s in graph.stages if graph.phase(s) == phase for t in s.tables)
            ),
            description=_DESCRIPTIONS[job],
        )
        for phase, job in JOBS.items()
    ]


def restatement_job(project: Project) -> dg.JobDefinition:
    @dg.op
    def compare_tape(context: dg.OpExecutionContext) -> None:
        for (table, month), digest in restatements(project).items():
            context.log.info(f"{table} is restated for {month}.")
            observe(context.instance, tape_key(table), month, digest)

    @dg.job(name=FIND_RESTATEMENTS, executor_def=dg.in_process_executor)
    def job() -> None:
        """Marks as stale each month's table whose rows have changed in the source files."""
        compare_tape()

    return job
