"""The Dagster instance that the command line and the UI share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from lossbook._files import write_atomically
from lossbook.config import Config
from lossbook.errors import ConfigError
from lossbook.store import Store

if TYPE_CHECKING:
    import dagster as dg

_NO_TELEMETRY = (
    "\n# Added by lossbook, which sends nothing unasked.\ntelemetry:\n  enabled: false\n"
)
_SETTINGS = b"""\
telemetry:
  enabled: false
nux:
  enabled: false
# One run at a time: each uses every core, and months are published in order.
concurrency:
  runs:
    max_concurrent_runs: 1
run_queue:
  dequeue_interval_seconds: 1
# Starts a run again if its process was killed. Stages have their own retries.
run_retries:
  enabled: true
  max_retries: 1
  retry_on_asset_or_op_failure: false
"""


def dagster_home(store: Store, config: Config) -> Path:
    if home := config.operations.dagster_home:
        if not (home / "dagster.yaml").is_file():
            raise ConfigError(f"[operations] dagster_home is {home}, which has no dagster.yaml.")
        _turn_telemetry_off(home / "dagster.yaml")
        return home
    home = store.root / "dagster"
    if not (home / "dagster.yaml").exists():
        write_atomically(home / "dagster.yaml", _SETTINGS)
    return home


def _turn_telemetry_off(file: Path) -> None:
    """Dagster reports usage unless this file says otherwise, and no flag overrules the file."""
    import yaml

    text = file.read_text("utf-8")
    try:
        stated = yaml.safe_load(text)
    except yaml.YAMLError:
        return  # Dagster will not start, and says why.
    with suppress(KeyError, TypeError):
        if stated["telemetry"]["enabled"] is not None:
            return
    with suppress(OSError, TypeError, yaml.YAMLError):
        if "telemetry" not in (stated or {}) and yaml.safe_load(text + _NO_TELEMETRY):
            with file.open("a", encoding="utf-8") as end:
                end.write(_NO_TELEMETRY)
            return
    raise ConfigError(
        f"{file} leaves Dagster's telemetry on, and lossbook cannot change it. "
        "Set `enabled: false` under `telemetry:` there."
    )


@contextmanager
def open_instance(store: Store, config: Config) -> Iterator["dg.DagsterInstance"]:
    import dagster as dg

    from lossbook.pipelines._sqlite import reusing_connections

    with ExitStack() as stack:
        with store.lock("dagster"):  # Two first runs must not both create the tables.
            home = str(dagster_home(store, config))
            stack.enter_context(reusing_connections(Path(home).absolute()))
            try:
                instance = stack.enter_context(dg.DagsterInstance.from_config(home))
                instance.get_runs_count()
                instance.all_asset_keys()
                instance.all_instigator_state()
            except Exception as error:
                if config.operations.dagster_home is None:
                    raise
                raise ConfigError(
                    f"Dagster cannot start with the dagster.yaml in {home}, which is "
                    f"[operations] dagster_home. {_cause(error)}"
                ) from error
        yield instance


def _cause(error: BaseException) -> str:
    """The root of the error, without the schema and stack trace that Dagster adds."""
    import dagster as dg

    while inner := error.__cause__ or error.__context__:
        error = inner
    if isinstance(error, ModuleNotFoundError) and error.name == "dagster_postgres":
        return f"{error}. Postgres needs lossbook's `postgres` extra."
    texts = [str(error)]
    if isinstance(error, dg.DagsterInvalidConfigError):
        texts = [each.message for each in error.errors]
    return " ".join(word for text in texts for word in text.split("Stack Trace:")[0].split())
