"""Whether the latest published month is the one that is owed.

Dagster's own freshness policies ask when an asset last ran, so a rerun of an old month passes them.
"""

import datetime as dt
import time
from typing import Any
from zoneinfo import ZoneInfo

import dagster as dg

from lossbook.pipelines._calendar import month_owed
from lossbook.pipelines._project import Project
from lossbook.store import month_key
from lossbook.store._settings import OperationSettings

ON_TIME = dg.AssetCheckKey(dg.AssetKey("report"), "published_on_time")


def freshness(project: Project, settings: OperationSettings) -> dg.Definitions:
    def verdict() -> dict[str, Any]:
        owed = month_key(month_owed(dt.datetime.now(ZoneInfo(settings.timezone)), settings))
        latest = max(project.store().published(), default="")
        said = f"The latest published month is {latest or 'none'}, and {owed} is owed."
        return {"passed": latest >= owed, "description": said}

    @dg.asset_check(asset=ON_TIME.asset_key, name=ON_TIME.name)
    def check() -> dg.AssetCheckResult:
        """The last month whose deadline has passed is published."""
        return dg.AssetCheckResult(**verdict())

    @dg.sensor(
        name="watch_deadline",
        minimum_interval_seconds=settings.sensor_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def watch(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        """Checks the report again when a deadline passes with no run."""
        # The UI hides a check that is not in a later second than the report, so one always follows.
        made = context.instance.fetch_materializations(ON_TIME.asset_key, limit=1).records
        if made and int(time.time()) <= made[0].timestamp:
            return dg.SensorResult(cursor=context.cursor)
        found = verdict()
        seen = f"{found['description']} {made[0].storage_id if made else ''}"
        event = dg.AssetCheckEvaluation(ON_TIME.asset_key, ON_TIME.name, **found)
        return dg.SensorResult(asset_events=[] if seen == context.cursor else [event], cursor=seen)

    return dg.Definitions(asset_checks=[check], sensors=[watch])
