"""The sensor that keeps `published_on_time` showing in the UI."""

import math
from types import SimpleNamespace

import dagster as dg

from lossbook.pipelines import _freshness
from lossbook.store._settings import OperationSettings


def test_each_report_is_followed_by_one_verdict_in_a_later_second(monkeypatch):
    project = SimpleNamespace(store=lambda: SimpleNamespace(published=lambda: {"2020-01": 1}))
    [sensor] = _freshness.freshness(project, OperationSettings()).sensors
    instance, cursor = dg.DagsterInstance.ephemeral(), None

    def verdicts(now):
        nonlocal cursor
        monkeypatch.setattr(_freshness, "time", SimpleNamespace(time=lambda: now))
        tick = sensor.evaluate_tick(dg.build_sensor_context(instance, cursor))
        cursor = tick.cursor
        return [event.passed for event in tick.asset_events]

    assert (verdicts(0), verdicts(1)) == ([False], [])
    for _ in range(2):  # The verdict's words stay the same.
        instance.report_runless_asset_event(dg.AssetMaterialization("report"))
        [made] = instance.fetch_materializations(dg.AssetKey("report"), limit=1).records
        second = math.floor(made.timestamp)
        assert [verdicts(second + wait) for wait in (0.999, 1, 2)] == [[], [False], []]
