"""Each stage as Dagster assets and checks."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._metadata import table_metadata
from lossbook.assets._runtime import Stage
from lossbook.core.months import parse_month
from lossbook.errors import LossbookError, QualityError
from lossbook.store import Store
from lossbook.store.code import code_version
from lossbook.store.graph import TAPE_TABLES
from lossbook.store.records import Record
from lossbook.store.run import CannotWrite

RESOURCE, IO_MANAGER = "lossbook", "lossbook_tables"
MONTH, CASE = "month", "stress_case"
REPORTS_ADDRESS = "LOSSBOOK_REPORTS_ADDRESS"  # `lossbook ui` sets it.

# The graph's groups, numbered as the UI sorts them by name, with the subjects of each.
_FLOW = {
    "1_raw_history": ("tape",),
    "2_checks": (),
    "3_calibration": (),
    "4_lgd": ("lgd", "recoveries"),
    "5_simulation": ("simulation", "provisions", "securitisation"),
    "6_backtest": ("backtest",),
    "7_report": ("report",),
}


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


@cache
def flow_group(stage: Stage) -> str:
    """Never before the group of a table that it reads, so that every arrow points forwards."""
    own = next((group for group in _FLOW if stage.group in _FLOW[group]), "3_calibration")
    if stage.group == "tape" and stage.checks:
        own = "2_checks"
    return max([own, *(flow_group(pipeline().maker(table)) for table in stage.reads)])


def stage_assets(
    stage: Stage, partitions: Partitions, retries: dg.RetryPolicy | None
) -> dg.AssetsDefinition:
    @dg.multi_asset(
        name=stage.name,
        description=stage.description,
        specs=[_spec(stage, table, partitions) for table in stage.tables],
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
        op_tags={"dagster/priority": -pipeline().stages.index(stage)},  # As the workers go.
    )
    def assets(context: dg.AssetExecutionContext):  # type: ignore[no-untyped-def]
        key = context.partition_key
        parts = key.keys_by_dimension if isinstance(key, dg.MultiPartitionKey) else {MONTH: key}
        month, book = parse_month(parts[MONTH]), getattr(context.resources, RESOURCE)
        try:
            store, record, facts = book.materialise(stage, month, parts.get(CASE), context.log.info)
        except LossbookError as error:
            raise dg.Failure(str(error), allow_retries=isinstance(error, CannotWrite)) from error
        if not record.failure:
            if stage.publishes:
                facts |= _report_links(f"{parts[MONTH]}/")
                facts["page"] = dg.MetadataValue.path(
                    store.report_folder(parts[MONTH]) / "index.html"
                )
            yield from _materialisations(context, store, stage, record, facts)
        yield from _check_results(context, record)
        if record.failure:
            raise dg.Failure(record.failure, allow_retries=False) from QualityError(record.failure)

    return assets


def _spec(stage: Stage, table: str, partitions: Partitions) -> dg.AssetSpec:
    graph = pipeline()
    deps: list = [*stage.reads, *(settings_key(s) for s in stage.settings if s != "stress")]
    if stage.by_case or "stress" in stage.settings:
        # Left to itself, Dagster would look for a stress case with the month's name.
        cases = None if stage.by_case else dg.AllPartitionMapping()
        deps.append(dg.AssetDep(settings_key("stress"), partition_mapping=cases))
    deps += [tape_key(table)] if table in TAPE_TABLES else []
    if stage.history:
        # It reads the months published before, so a backfill leaves it until the last phase.
        deps += {"simulation_summary"} - set(stage.reads)
    if stage.publishes:
        before = dg.TimeWindowPartitionMapping(start_offset=-1, end_offset=-1)
        deps.append(dg.AssetDep(table, partition_mapping=before))
    links = _report_links("latest") if stage.publishes else {}
    return dg.AssetSpec(
        table,
        description=" ".join(
            [
                stage.tables[table],
                *(f"[Open the latest report]({x.value})." for x in links.values()),
            ]
        ),
        deps=deps,
        group_name=flow_group(stage),
        tags={"subject": stage.group},
        metadata=links,
        code_version=code_version(graph, stage),
        partitions_def=partitions.of(stage),
        skippable=True,
    ).with_io_manager_key(IO_MANAGER)


def _report_links(path: str) -> dict[str, dg.MetadataValue]:
    address = os.environ.get(REPORTS_ADDRESS)
    return {"report": dg.MetadataValue.url(f"{address}/{path}")} if address else {}


def _materialisations(
    context: dg.AssetExecutionContext, store: Store, stage: Stage, record: Record, facts: dict
) -> Iterator[dg.MaterializeResult]:
    for table in stage.tables:
        if dg.AssetKey(table) in context.selected_asset_keys:
            # Given with the result, it would be stored in a second event too.
            context.add_asset_metadata(table_metadata(store, record, table) | facts, table)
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
