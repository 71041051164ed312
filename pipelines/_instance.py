"""The Dagster instance that the command line and the UI share."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
        return home
    home = store.root / "dagster"
    if not (home / "dagster.yaml").exists():
        write_atomically(home / "dagster.yaml", _SETTINGS)
    return home


@contextmanager
def open_instance(store: Store, config: Config) -> Iterator["dg.DagsterInstance"]:
    import dagster as dg

    # It warns of each check that had nothing to check, which the report lists anyway.
    logging.getLogger("dagster._core.execution.plan.active").setLevel(logging.ERROR)
    with ExitStack() as stack:
        with store.lock("dagster"):  # Two first runs must not both create the tables.
            home = str(dagster_home(store, config))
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
        with kept_connections(instance.event_log_storage):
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


@contextmanager
def kept_connections(events: Any) -> Iterator[None]:
    """Dagster opens its SQLite files anew for every event, which can take longer than the models.

    This reaches into the storage class, one more reason why Dagster is held to a minor release.
    """
    import sqlalchemy

    if type(events).__name__ != "SqliteEventLogStorage" or "_connect" in vars(events):
        yield
        return
    first_connect = events._connect

    @cache
    def engine(shard: str) -> sqlalchemy.Engine:
        with first_connect(shard) as connection:  # This creates the tables.
            made = sqlalchemy.create_engine(connection.engine.url, connect_args={"timeout": 60})
        # Sound after a kill. A power cut can lose the last events, but no result is kept here.
        sqlalchemy.event.listen(made, "connect", lambda db, _: db.execute("PRAGMA synchronous = 1"))
        stack.callback(made.dispose)
        return made

    with ExitStack() as stack:
        events._connect = lambda shard: engine(shard).begin()
        stack.callback(delattr, events, "_connect")
        yield
