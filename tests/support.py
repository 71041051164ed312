"""Helpers that several test modules share."""

import tempfile
from pathlib import Path

from lossbook.assets import pipeline
from lossbook.config import Config, load_config, parse_config
from lossbook.core.months import parse_month
from lossbook.store import Store
from lossbook.store.run import Run

_FOLDERS = []  # Held so that they last until the interpreter ends.


def as_config(config):
    if isinstance(config, Config):
        return config
    return parse_config(config) if isinstance(config, dict) else load_config(config)


def compute(tape, tables, config=None, as_of=None, out=None):
    """Run the stages that `tables` need, without Dagster, and return the month's Results.

    `config` is a Config, a dict or a file. Asking for "report" publishes the month in `out`.
    """
    from lossbook.assets.tape import tape_months

    if out is None:
        _FOLDERS.append(tempfile.TemporaryDirectory(prefix="lossbook-test-"))
        out = _FOLDERS[-1].name
    store, config = Store(Path(out), create=True), as_config(config)
    month = parse_month(as_of or tape_months(Path(tape), config, store.cache)[1])
    tables = [tables] if isinstance(tables, str) else tables
    return Run(pipeline(), store, month, config, Path(tape)).make(tables)
