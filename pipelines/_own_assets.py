"""The user's own assets and checks, from the file given to `--defs`."""

import sys
import traceback
from importlib import util
from pathlib import Path

import dagster as dg

from lossbook.assets import pipeline
from lossbook.assets._dagster import IO_MANAGER
from lossbook.errors import AssetError
from lossbook.pipelines._io_manager import table_name
from lossbook.pipelines._jobs import EXECUTOR

OWN_JOB = "own_assets"
_MODULE = "lossbook_defs"


@dg.io_manager(required_resource_keys={IO_MANAGER})
def _same_manager(context: dg.InitResourceContext) -> dg.IOManager:
    """The very one that loads an asset's inputs, as it records what each output was made from."""
    return getattr(context.resources, IO_MANAGER)


def own_definitions(file: Path, months: dg.MonthlyPartitionsDefinition) -> dg.Definitions:
    """The file's definitions with every asset partitioned by month, and a job that runs them."""
    found = _load(file)
    everything = [*(found.assets or ()), *(found.asset_checks or ())]
    runnable = [a for a in everything if isinstance(a, dg.AssetsDefinition) and a.is_executable]
    keys = [key for each in runnable for key in each.keys]
    checks = [key for each in runnable for key in each.check_keys]
    if not runnable:
        raise AssetError(f"{file} defines no asset or check. Mark a function with @dagster.asset.")
    _check_names(file, keys)

    def monthly(spec: dg.AssetSpec) -> dg.AssetSpec:
        if not isinstance(spec.partitions_def, dg.MonthlyPartitionsDefinition | None):
            raise AssetError(
                f"{table_name(spec.key)} in {file} has partitions other than months. Declare none, "
                "or merge lossbook into a Dagster project of your own with build_definitions."
            )
        group = OWN_JOB if spec.group_name in (None, "default") else spec.group_name
        return spec.replace_attributes(partitions_def=months, group_name=group)

    selection = dg.AssetSelection.assets(*keys) | dg.AssetSelection.checks(*checks)
    return dg.Definitions(
        assets=[a.map_asset_specs(monthly) if a in runnable else a for a in everything],  # type: ignore[union-attr]
        jobs=[
            *(found.jobs or ()),
            dg.define_asset_job(
                OWN_JOB,
                selection,
                description=f"The assets and checks of {file.name}.",
                partitions_def=months,
                executor_def=EXECUTOR,
            ),
        ],
        schedules=found.schedules,
        sensors=found.sensors,
        resources={"io_manager": _same_manager, **(found.resources or {})},
    )


def require_loadable(definitions: dg.Definitions, file: Path) -> None:
    """An input that names no table, say, is found before the month is run."""
    try:
        dg.Definitions.validate_loadable(definitions)
    except dg.DagsterError as error:
        raise AssetError(f"Cannot load {file}: {error}") from error


def failures(result: dg.ExecuteInProcessResult, file: Path) -> list[str]:
    """A line for each step that failed, with the place in the user's file."""
    lines = []
    for event in result.all_events:
        if event.is_step_failure and (error := event.step_failure_data.error):
            while error.cause and (error.cls_name or "").startswith(("Dagster", "Retry")):
                error = error.cause
            frames = [frame for frame in error.stack if f'"{file}"' in frame]
            place = f" at {frames[-1].split(',')[1].strip()}" if frames else ""
            said = error.message.strip()
            said = said.split(": ", 1)[-1] if said.startswith(("dagster", "lossbook")) else said
            lines.append(f"{event.step_key} failed{place}: {said}")
    return lines


def _load(file: Path) -> dg.Definitions:
    spec = util.spec_from_file_location(_MODULE, file)
    if not (file.is_file() and spec and spec.loader):
        raise AssetError(f"There is no Python file at {file}. Give --defs a .py file of assets.")
    module = sys.modules[_MODULE] = util.module_from_spec(spec)
    if str(file.parent) not in sys.path:  # So that it can import the modules beside it.
        sys.path.append(str(file.parent))
    try:
        # From its text: cached bytecode can miss an edit made within the second.
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
        if whole := [d for d in vars(module).values() if isinstance(d, dg.Definitions)]:
            return whole[-1]
        return dg.load_definitions_from_module(module)
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        place = f", line {lines[-1]}" if lines else ""
        raise AssetError(f"Cannot load {file}{place}: {type(error).__name__}: {error}") from error


def _check_names(file: Path, keys: list[dg.AssetKey]) -> None:
    """Each becomes a view in the warehouse, where capitals make no difference."""
    names = [table_name(key).lower() for key in keys]
    for name in names:
        if pipeline().knows(name) or names.count(name) > 1:
            raise AssetError(f"{file} has an asset called {name}, which is taken. Rename it.")
