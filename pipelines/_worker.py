"""A second process for `lossbook run`, since most models use only one core.

The run hands it work that the run itself will not need for a while, one task at a time: first
the backtest's earlier month, then stages whose inputs are made. When Dagster reaches such a stage,
the run takes it back if it has not been started, and otherwise waits for it. Dagster then finds it
up to date. Work that fails in the worker is simply done again by the run, which reports the error.
"""

import datetime as dt
import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from lossbook.assets import pipeline
from lossbook.config import Config
from lossbook.core.months import add_months
from lossbook.store import Store
from lossbook.store.graph import DATED_BY
from lossbook.store.hindsight import Hindsight, kept_folder
from lossbook.store.records import record_key
from lossbook.store.run import Run
from lossbook.store.stage import Stage

# In a smaller book, starting Python again costs more than it saves. In a larger one, SQL keeps
# the cores busy and memory is what runs short.
LOAN_MONTHS = range(500_000, 20_000_000)
_EARLIER_MONTH = "the backtest's earlier month"


class Worker:
    """The run's side. It is told of each stage as it starts and ends, under the month's lock."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._process: subprocess.Popen | None = None
        self._queue = ThreadPoolExecutor(1)
        self._tasks: dict[str, Future[float | None]] = {}
        self._made: set[str] = set()

    def before(self, stage: Stage, case: str | None) -> float | None:
        """Returns the seconds that the worker took over the stage, if it computed it."""
        if stage.hindsight:
            self._take_back(_EARLIER_MONTH)
        return self._take_back(record_key(stage.name, case))

    def after(self, stage: Stage) -> None:
        self._made.update(stage.tables)
        if "typed_performance" in stage.tables and self._worthwhile():
            command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
            self._process = subprocess.Popen(command, 0, None, pipe, pipe, subprocess.DEVNULL)
        if self._process and self._made >= DATED_BY.keys():
            self._hand_over(_EARLIER_MONTH)
            for later in _can_wait():
                if self._made.issuperset(later.reads) and self._made.isdisjoint(later.tables):
                    for case in self._run.partitions(later):
                        self._hand_over(record_key(later.name, case))

    def close(self) -> None:
        self._queue.shutdown(wait=False, cancel_futures=True)
        if self._process:
            with self._process:
                self._process.kill()
                self._queue.shutdown()

    def _worthwhile(self) -> bool:
        from lossbook.simulation._engine import cores

        rows = self._run.results().stored("typed_performance").rows
        return self._run.config.operations.second_process and rows in LOAN_MONTHS and cores() > 1

    def _hand_over(self, task: str) -> None:
        if task not in self._tasks:
            self._tasks[task] = self._queue.submit(self._ask, task)

    def _take_back(self, task: str) -> float | None:
        future = self._tasks.get(task)
        return None if future is None or future.cancel() else future.result()

    def _ask(self, task: str) -> float | None:
        run, process = self._run, self._process
        assert process and process.stdin and process.stdout
        with suppress(OSError, EOFError):  # It may have been killed, for want of memory say.
            process.stdin.write(pickle.dumps((run.store, run.month, run.config, task)))
            return pickle.load(process.stdout)
        return None


def _can_wait() -> list[Stage]:
    """The stages of the later jobs, and those whose tables only the report reads."""
    graph = pipeline()
    read = {table for stage in graph.stages if not stage.publishes for table in stage.reads}
    return [
        stage
        for stage in graph.stages
        if graph.phase(stage) != "calibrate" or read.isdisjoint(stage.tables)
        # Earlier months may change until it is this month's turn to publish.
        if not stage.history and not any(graph.maker(table).by_case for table in stage.reads)
    ]


def _perform(store: Store, month: dt.date, config: Config, task: str) -> float | None:
    run, started = Run(pipeline(), store, month, config), time.perf_counter()
    if task == _EARLIER_MONTH:
        then = add_months(month, -config.backtest.months)
        stage = run.graph.maker("backtest_tests")
        earlier = Hindsight(run, stage, then, kept_folder(run, then))
        if then < month and earlier.has_values("loan_months", "month"):
            for needed in run.graph.needed_for(stage.hindsight, given=DATED_BY):
                earlier.has(next(iter(needed.tables)))
        earlier.close()
        return None
    name, _, case = task.partition("@")
    [stage] = (stage for stage in run.graph.stages if stage.name == name)
    return time.perf_counter() - started if run.bring_up_to_date(stage, case or None)[1] else None


def _serve() -> None:
    """The worker's side: tasks come on standard input, and answers go to standard output."""
    tasks: SimpleQueue[Any] = SimpleQueue()
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Whatever a library prints is no answer.

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:  # The pipe closes when the run ends, even by a kill.
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    gc.set_threshold(100_000)
    pipeline()
    while task := tasks.get():
        seconds = None
        with suppress(Exception):
            seconds = _perform(*task)
        answers.write(pickle.dumps(seconds))


if __name__ == "__main__":
    _serve()
