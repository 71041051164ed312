"""The tape and the settings as source assets. Their versions are what marks an asset as stale."""

import datetime as dt

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._dagster import CASE, Partitions, flow_group, settings_key, tape_key
from lossbook.config import Config
from lossbook.core.months import parse_month
from lossbook.errors import LossbookError
from lossbook.pipelines._project import Project
from lossbook.store import month_key
from lossbook.store.graph import TAPE_TABLES
from lossbook.store.restated import restated_tables

PARTITION_TAG = "dagster/partition"

# A source's name and partition, and its version.
Versions = dict[tuple[str, str | None], str]


def source_assets(project: Project, partitions: Partitions) -> list[dg.SourceAsset]:
    def tape(table: str) -> dg.SourceAsset:
        return dg.observable_source_asset(
            key=tape_key(table),
            group_name=flow_group(pipeline().stages[0]),
            partitions_def=partitions.months,
            description=f"The source files' rows of {table}, up to a month.",
        )(lambda: _observed(restatements(project), table))

    def settings(section: str) -> dg.SourceAsset:
        return dg.observable_source_asset(
            key=settings_key(section),
            group_name=min(flow_group(s) for s in pipeline().stages if section in s.settings),
            partitions_def=partitions.cases if section == "stress" else None,
            description=f"The config's [{section}] section, with the files that it names.",
        )(lambda: _observed(_settings_versions(project, None), section))

    return [*map(tape, TAPE_TABLES), *map(settings, _sections())]


def restatements(project: Project) -> Versions:
    try:
        config = project.config()
        latest = project.run(project.tape_months(config)[1], config)
        months = map(parse_month, latest.store.started_months())
        changed = restated_tables(latest, (project.run(m, config).results() for m in months))
    except LossbookError as error:
        raise dg.Failure(str(error)) from error
    return {(table, month_key(month)): digest for (month, table), digest in changed.items()}


def observe_settings(
    instance: dg.DagsterInstance, project: Project, config: Config | None = None
) -> None:
    """Tell Dagster of new stress cases and changed settings."""
    versions = _settings_versions(project, config)
    instance.add_dynamic_partitions(CASE, [case for _, case in versions if case])
    for (section, case), version in versions.items():
        observe(instance, settings_key(section), case, version)


def month_of(run: dg.DagsterRun) -> str:
    """The month of its partition, without any stress case. Empty if it has no partition."""
    return run.tags.get(PARTITION_TAG, "").split("|")[0]


def observe_first_reading(instance: dg.DagsterInstance, run: dg.DagsterRun) -> None:
    """Dagster sees a restatement only as a change from some earlier observation."""
    if month := month_of(run):
        for key in map(tape_key, TAPE_TABLES):
            if _last_version(instance, key, month) is None:
                observe(instance, key, month, "as first read")


def observe(
    instance: dg.DagsterInstance, key: dg.AssetKey, partition: str | None, version: str
) -> None:
    if _last_version(instance, key, partition) != version:
        tags = {"dagster/data_version": version, "dagster/data_version_is_user_provided": "true"}
        observation = dg.AssetObservation(key, partition=partition, tags=tags)
        instance.report_runless_asset_event(observation)


def _last_version(
    instance: dg.DagsterInstance, key: dg.AssetKey, partition: str | None
) -> str | None:
    wanted = dg.AssetRecordsFilter(key, asset_partitions=[partition] if partition else None)
    found = (each.asset_observation for each in instance.fetch_observations(wanted, 1).records)
    return next((observation.data_version for observation in found if observation), None)


def _sections() -> list[str]:
    return sorted({section for stage in pipeline().stages for section in stage.settings})


def _settings_versions(project: Project, config: Config | None) -> Versions:
    run = project.run(dt.date.min, config)
    versions: Versions = {(s, None): run.settings_digest(s) for s in _sections() if s != "stress"}
    return versions | {("stress", case): run.case_digest(case) for case in run.config.cases}


def _observed(versions: Versions, name: str) -> dg.DataVersion | dg.DataVersionsByPartition:
    if (name, None) in versions:
        return dg.DataVersion(versions[name, None])
    own = {part: version for (source, part), version in versions.items() if source == name and part}
    return dg.DataVersionsByPartition(own)
