"""The Dagster instance that the command line and the UI share."""

from pathlib import Path
from typing import TYPE_CHECKING

from lossbook._files import write_atomically
from lossbook.config import Config
from lossbook.errors import ConfigError
from lossbook.store import Store

if TYPE_CHECKING:
    import dagster as dg

_SETTINGS = b"""\
telemetry:
  enabled: false
nux:
  enabled: false
# One run at a time: each uses every core, and months are published in order.
concurrency:
  runs:
    max_concurrent_runs: 1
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
        return home
    home = store.root / "dagster"
    if not (home / "dagster.yaml").exists():
        write_atomically(home / "dagster.yaml", _SETTINGS)
    return home


def open_instance(store: Store, config: Config) -> "dg.DagsterInstance":
    import dagster as dg

    # Two first runs must not both create the tables.
    with store.lock("dagster"):
        instance = dg.DagsterInstance.from_config(str(dagster_home(store, config)))
        instance.get_runs_count()
        instance.all_asset_keys()
        instance.all_instigator_state()
    return instance
