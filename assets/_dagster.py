"""Each stage as Dagster assets and checks."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import dagster as dg

from lossbook.assets._metadata import table_metadata
from lossbook.assets._runtime import Stage
from lossbook.core.months import parse_month
from lossbook.errors import LossbookError, QualityError
from lossbook.store.basis import code_version
from lossbook.store.graph import TAPE_TABLES
from lossbook.store.records import Record
from lossbook.store.run import CannotWrite, Run

RESOURCE = "book"
MONTH, CASE = "month", "stress_case"


@dataclass(frozen=True)
class Partitions:
    months: dg.MonthlyPartitionsDefinition
    cases = dg.DynamicPartitionsDefinition(name=CASE)

    def of(self, stage: Stage) -> dg.PartitionsDefinition:
        if stage.by_case:
            return dg.MultiPartitionsDefinition({MONTH: self.months, CASE: self.cases})
        return self.months


def settings_key(section: str) -> dg.AssetKey:
    return dg.AssetKey(["settings", section])


def tape_key(table: str) -> dg.AssetKey:
    return dg.AssetKey(["tape", table])


def stage_assets(
    stage: Stage, partitions: Partitions, retries: dg.RetryPolicy | None
) -> dg.AssetsDefinition:
    shared = [*map(dg.AssetKey, stage.reads), *map(settings_key, stage.settings)]
    shared += [settings_key("stress")] if stage.by_case else []

    @dg.multi_asset(
        name=stage.name,
        description=stage.description,
        specs=[
            dg.AssetSpec(
                table,
                description=description,
                deps=[*shared, *([tape_key(table)] if table in TAPE_TABLES else [])],
                group_name=stage.group,
                code_version=code_version(),
                partitions_def=partitions.of(stage),
                skippable=True,
            )
            for table, description in stage.tables.items()
        ],
        check_specs=[
            dg.AssetCheckSpec(
                name,
                asset=check.table,
                description=check.description,
                blocking=check.blocking,
                partitions_def=partitions.of(stage),
            )
            for name, check in stage.checks.items()
        ],
        can_subset=True,
        required_resource_keys={RESOURCE},
        retry_policy=retries,
    )
    def assets(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
        key = context.partition_key
        parts = key.keys_by_dimension if isinstance(key, dg.MultiPartitionKey) else {MONTH: key}
        book, started = getattr(context.resources, RESOURCE), time.perf_counter()
        try:
            run = book.open_run(parse_month(parts[MONTH]), context.log.info)
            with book.watching(stage, parts.get(CASE)):
                record, ran = run.materialise(stage, parts.get(CASE))
        except LossbookError as error:
            raise dg.Failure(str(error), allow_retries=isinstance(error, CannotWrite)) from error
        if not record.failure:
            ahead = None if ran else run.seconds_ahead(stage, parts.get(CASE))
            seconds = ahead or time.perf_counter() - started
            facts = {"recomputed": ran or ahead is not None, "seconds": round(seconds, 3)}
            yield from _materialisations(context, run, stage, record, facts)
        yield from _check_results(context, record)
        if record.failure:
            raise dg.Failure(record.failure, allow_retries=False) from QualityError(record.failure)

    return assets


def _materialisations(
    context: dg.AssetExecutionContext, run: Run, stage: Stage, record: Record, facts: dict
) -> Iterator[dg.MaterializeResult]:
    for table in stage.tables:
        if dg.AssetKey(table) in context.selected_asset_keys:
            # Given with the result, it would be stored in a second event too.
            context.add_asset_metadata(table_metadata(run.store, record, table) | facts, table)
            version = dg.DataVersion(record.version_of(table))
            yield dg.MaterializeResult(asset_key=table, data_version=version)


def _check_results(
    context: dg.AssetExecutionContext, record: Record
) -> Iterator[dg.AssetCheckResult]:
    for check in record.checks:
        key = dg.AssetCheckKey(dg.AssetKey(check.table), check.name)
        # A check with nothing to go on shows as not run, never as passed.
        if check.passed is not None and key in context.selected_asset_check_keys:
            severity = dg.AssetCheckSeverity.ERROR if check.blocking else dg.AssetCheckSeverity.WARN
            facts = {
                name: dg.MetadataValue.text(value) if isinstance(value, str) else value
                for name, value in {**check.facts, "result": check.message}.items()
            }
            yield dg.AssetCheckResult(
                asset_key=check.table,
                check_name=check.name,
                passed=check.passed,
                severity=severity,
                metadata=facts,
            )
