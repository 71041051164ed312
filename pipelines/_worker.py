"""Two worker processes that compute a month's stages ahead of Dagster.

Most models use one core, and so does Dagster's bookkeeping. So each stale stage is handed to a
worker as soon as its inputs are made. When Dagster reaches the stage it waits for the worker,
finds the stage up to date, and records it. If a worker fails, nothing more is handed out: the run
does the rest itself, and meets and reports the error in the usual way.
"""

import datetime as dt
import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from graphlib import TopologicalSorter
from queue import SimpleQueue
from typing import Any

from lossbook.assets import pipeline
from lossbook.config import Config
from lossbook.core.announce import announcing
from lossbook.core.months import add_months
from lossbook.errors import LossbookError
from lossbook.store import Store
from lossbook.store.graph import DATED_BY
from lossbook.store.hindsight import Hindsight, kept_folder
from lossbook.store.records import record_key
from lossbook.store.restated import stale_stages
from lossbook.store.run import Run
from lossbook.store.stage import Stage

# In a smaller book, starting Python again costs more than it saves. In a larger one, SQL keeps
# the cores busy and memory is what runs short.
LOAN_MONTHS = range(20_000, 20_000_000)
# One job is a part of the month, so its workers have less time in which to repay their start.
LOAN_MONTHS_FOR_A_JOB = range(1_000_000, LOAN_MONTHS.stop)
_WORKERS = 2
_SIZED_BY = "typed_performance"
_BACKTEST, _EARLIER_MONTH = "backtest_tests", "the backtest's earlier month"


class Processes:
    """Started when first needed, and kept until closed, so that several months can share them."""

    def __init__(self) -> None:
        self._started: list[subprocess.Popen] = []

    def take(self, count: int) -> list[subprocess.Popen]:
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        while len(self._started) < count:
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            self._started.append(process)
        return self._started[:count]

    def kill(self) -> None:
        for process in self._started:
            process.kill()

    def close(self) -> None:
        while self._started:
            with suppress(OSError), self._started.pop() as process:
                process.kill()


class Workers:
    """The run's side, for the holder of the month's lock. `job` confines it to these stages."""

    def __init__(
        self,
        run: Run,
        tell: Callable[[str], None],
        processes: Processes,
        job: Sequence[Stage] | None = None,
    ) -> None:
        from lossbook.simulation._engine import cores

        self._run, self._tell, self._processes = run, tell, processes
        self._stages = run.graph.stages if job is None else job
        self._sizes = LOAN_MONTHS if job is None else LOAN_MONTHS_FOR_A_JOB
        self._reading = run.graph.needed_for([_SIZED_BY])
        self._to_start = run.config.operations.second_process and cores() > 1
        self._threads: list[threading.Thread] = []
        self._order: TopologicalSorter[str] = TopologicalSorter()
        self._changed = threading.Condition()
        self._waiting: list[str] = []
        self._ready: set[str] = set()
        self._running: set[str] = set()
        self._seconds: dict[str, float] = {}

    def start(self) -> None:
        """Read the tape now, so that the workers are busy while Dagster loads."""
        with suppress(LossbookError):
            for stage in self._reading if self._to_start else ():
                self._seconds[stage.name] = _compute(self._run, stage.name)
            self._hand_out()

    def _hand_out(self) -> None:
        """Once the tape is read, as its size says whether workers would pay."""
        if not self._to_start:
            return
        self._to_start, run = False, replace(self._run)  # It then reads the records afresh.
        try:
            if run.results().stored(_SIZED_BY).rows not in self._sizes:
                return
            tasks = _tasks(run, [stage for stage in self._stages if stage not in self._reading])
        except LossbookError:
            return
        self._waiting, self._order = list(tasks), TopologicalSorter(tasks)
        self._order.prepare()
        for process in self._processes.take(min(_WORKERS, len(tasks))):
            self._threads.append(threading.Thread(target=self._feed, args=(process,), daemon=True))
            self._threads[-1].start()

    def wait_for(self, stage: Stage, case: str | None) -> float | None:
        """The seconds that the stage took, if it has been computed ahead of Dagster."""
        if stage not in self._reading:
            self._hand_out()
        task = record_key(stage.name, case)
        needed = {task, _EARLIER_MONTH} if _BACKTEST in stage.tables else {task}
        with self._changed:
            self._changed.wait_for(lambda: needed.isdisjoint((*self._waiting, *self._running)))
        return self._seconds.get(task) or None

    def close(self) -> None:
        with self._changed:
            self._waiting.clear()
            self._changed.notify_all()
            if self._running:  # None may write once the month's lock is let go.
                self._processes.kill()
        for thread in self._threads:
            thread.join()

    def _feed(self, process: subprocess.Popen) -> None:
        while task := self._next():
            seconds = None
            try:
                seconds = self._ask(process, task)
            finally:
                self._finished(task, seconds)

    def _finished(self, task: str, seconds: float | None) -> None:
        with self._changed:
            self._running.remove(task)
            if seconds is None:
                self._waiting.clear()
            else:
                self._seconds[task] = seconds
                self._order.done(task)
            self._changed.notify_all()

    def _next(self) -> str | None:
        """The first task whose inputs are made, or None when there are no more."""
        with self._changed:
            while self._waiting:
                self._ready.update(self._order.get_ready())
                if task := next((t for t in self._waiting if t in self._ready), None):
                    self._waiting.remove(task)
                    self._running.add(task)
                    return task
                self._changed.wait()
        return None

    def _ask(self, process: subprocess.Popen, task: str) -> float | None:
        run = self._run
        assert process.stdin and process.stdout
        # It may have been killed, for want of memory say.
        with suppress(OSError, EOFError, pickle.PickleError):
            process.stdin.write(pickle.dumps((run.store, run.month, run.config, run.restate, task)))
            process.stdin.flush()
            while isinstance(answer := pickle.load(process.stdout), str):
                self._tell(answer)
            return answer
        return None


def _tasks(run: Run, stages: Sequence[Stage]) -> dict[str, set[str]]:
    """The stale ones of these stages in running order, each with those that it waits for.

    The report is left to the run, which makes it when it is this month's turn to publish. If an
    earlier month has changed by then, the run finds the stages that read it stale again.
    """
    graph, stale = run.graph, stale_stages(run, ())
    tasks: dict[str, set[str]] = {}
    for stage in (stage for stage in stages if not stage.publishes):
        for case in run.partitions(stage):
            if (task := record_key(stage.name, case)) in stale:
                parents = {record_key(maker.name, at) for _, maker, at in run.parents(stage, case)}
                tasks[task] = parents & tasks.keys()
        if _BACKTEST in stage.tables and stage.name in tasks:
            tasks[stage.name].add(_EARLIER_MONTH)
            dated = {graph.maker(table).name for table in DATED_BY}
            tasks = {_EARLIER_MONTH: dated & tasks.keys(), **tasks}  # It is the longest.
    return tasks


def _compute(run: Run, task: str) -> float:
    """The seconds that it took, or 0 if it was up to date."""
    started = time.perf_counter()
    if task == _EARLIER_MONTH:
        _calibrate_earlier_month(run)
        return time.perf_counter() - started
    name, _, case = task.partition("@")
    [stage] = (stage for stage in run.graph.stages if stage.name == name)
    with run.writing():
        ran = run.bring_up_to_date(stage, case or None)[1]
    return time.perf_counter() - started if ran else 0.0


def _calibrate_earlier_month(run: Run) -> None:
    then = add_months(run.month, -run.config.backtest.months)
    stage = run.graph.maker(_BACKTEST)
    earlier = Hindsight(run, stage, then, kept_folder(run, then))
    if then < run.month and earlier.has_values("loan_months", "month"):
        for needed in run.graph.needed_for(stage.hindsight, given=DATED_BY):
            # A published provision is tested as it stands.
            if not (needed.history and then in run.history()):
                earlier.has(next(iter(needed.tables)))
    earlier.close()


def _serve() -> None:
    """A worker's side. Tasks come on standard input. Announcements and answers go to its output."""
    tasks: SimpleQueue[tuple[Store, dt.date, Config, str | None, str]] = SimpleQueue()
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Whatever a library prints is no answer.

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:  # The pipe closes when the run ends, even by a kill.
            os._exit(0)

    def answer(value: Any) -> None:
        answers.write(pickle.dumps(value))

    threading.Thread(target=listen, daemon=True).start()
    gc.set_threshold(100_000)
    with announcing(answer):
        while True:
            store, month, config, restate, task = tasks.get()
            try:
                answer(_compute(Run(pipeline(), store, month, config, restate=restate), task))
            except Exception:
                answer(None)


if __name__ == "__main__":
    _serve()
