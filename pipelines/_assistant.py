"""A second process that runs stages ahead of the first, since most models use only one core.

It stores what the first would have, and nothing relies on it: a stage that it leaves undone, or
that fails in it, is run by the first, which reports the error.
"""

import datetime as dt
import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lossbook.assets import pipeline
from lossbook.assets.backtest import out_of_time
from lossbook.config import Config
from lossbook.core.months import add_months
from lossbook.store import Store
from lossbook.store.graph import DATED_BY
from lossbook.store.hindsight import Hindsight, kept_folder
from lossbook.store.run import Run

# In a smaller book, starting Python again costs more than it saves. In a larger one, SQL keeps
# the cores busy and memory is what runs short.
LOAN_MONTHS = range(500_000, 20_000_000)
_PAUSE_SECONDS = 0.3


@contextmanager
def assisting(store: Store, month: dt.date, config: Config) -> Iterator[None]:
    """To be entered with the month's lock held, once its tape is typed."""
    from lossbook.simulation._engine import cores

    rows = Run(pipeline(), store, month, config).results().stored("typed_performance").rows
    if not (config.operations.second_process and cores() > 1 and rows in LOAN_MONTHS):
        yield
        return
    command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as process:
        try:
            assert process.stdin is not None
            with suppress(BrokenPipeError):
                process.stdin.write(pickle.dumps((gc.get_threshold(), (store, month, config))))
            yield
        finally:
            process.kill()


def assist(run: Run) -> None:
    """Takes the longest chain first, then the last stage that is ready, until none is left."""
    while not run.try_ahead(pipeline().maker("book_months"), None):  # It follows the panel.
        time.sleep(_PAUSE_SECONDS)
    _recalibrate_earlier_month(run)
    waiting = [
        (stage, case)
        for stage in pipeline().stages
        for case in run.partitions(stage)
        # Earlier months may change until it is this month's turn to publish.
        if not (stage.volatile or stage.history or stage.publishes) and stage.group != "tape"
    ]
    while waiting:
        if taken := next((task for task in reversed(waiting) if run.try_ahead(*task)), None):
            waiting.remove(taken)
        else:
            time.sleep(_PAUSE_SECONDS)


def _recalibrate_earlier_month(run: Run) -> None:
    then = add_months(run.month, -run.config.backtest.months)
    if then == run.month:  # The backtest is off.
        return
    earlier = Hindsight(run, out_of_time, then, kept_folder(run, then))
    if earlier.has_values("loan_months", "month"):
        for stage in pipeline().needed_for(out_of_time.hindsight, given=DATED_BY):
            earlier.has(next(iter(stage.tables)))


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # Returns when the pipe closes, as it does on a kill too.
    os._exit(0)


if __name__ == "__main__":
    thresholds, given = pickle.load(sys.stdin.buffer)
    gc.set_threshold(*thresholds)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    assist(Run(pipeline(), *given))
