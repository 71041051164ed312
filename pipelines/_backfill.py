"""Keeps the months of a backfill in order.

A month's provision reads the months published before it. Dagster cannot be told so: the report
already depends on the provision, and it refuses a cycle even between different partitions.
"""

import dagster as dg

from lossbook.assets import pipeline
from lossbook.config import Config
from lossbook.core.months import parse_month
from lossbook.errors import LossbookError
from lossbook.pipelines._project import Project
from lossbook.pipelines._sources import month_of
from lossbook.store.run import OutOfDate, Run

BACKFILL_TAG = "dagster/backfill"
_REPORT = dg.AssetKey("report")


def publish_earlier_months(
    instance: dg.DagsterInstance, run: dg.DagsterRun, project: Project, config: Config | None
) -> None:
    """Dagster's own runs for those months follow, and find their results already stored."""
    for month in _earlier_months(instance, run):
        try:
            with project.store().lock(month), project.store().lock("publishing"):
                _publish(project.run(parse_month(month), config))
        except LossbookError as error:
            raise dg.Failure(
                f"Refused: {month} comes earlier in this backfill, and cannot be published. {error}"
            ) from error


def _earlier_months(instance: dg.DagsterInstance, run: dg.DagsterRun) -> list[str]:
    selected = run.asset_selection or set()
    recalled = {dg.AssetKey(t) for s in pipeline().stages if s.history for t in s.tables}
    # Dagster itself holds a report back until the one before it is made.
    if BACKFILL_TAG not in run.tags or _REPORT in selected or not selected & recalled:
        return []
    backfill = instance.get_backfill(run.tags[BACKFILL_TAG])
    if backfill is None or _REPORT not in (backfill.asset_selection or ()):
        return []
    siblings = instance.get_runs(dg.RunsFilter(tags={BACKFILL_TAG: run.tags[BACKFILL_TAG]}))
    return sorted(month for month in set(map(month_of, siblings)) if "" < month < month_of(run))


def _publish(run: Run) -> None:
    try:
        run.materialise(run.graph.maker("report"))
    except OutOfDate:
        for stage in run.graph.in_phase("report"):
            run.materialise(stage)
