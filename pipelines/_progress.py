"""How far a run has come: a bar in a terminal, and each slow stage in a log."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_SLOW_SECONDS = 1.0
# Roughly how long these stages take, where any other takes 1.
_WEIGHTS = {"typed_tape": 15, "quality_gate": 5, "panel": 15, "forecast_fit": 10, "forecast": 4}
_WEIGHTS |= {"simulation": 10, "provisions": 10, "out_of_time": 20, "securitisation": 10}
_ENOUGH_TO_JUDGE = 0.15


class RunProgress:
    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.bar = Progress(
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._task = self.bar.add_task("Reading the tape", total=None, left="")
        self._told: set[str] = set()
        self._started, self._done, self._total = time.perf_counter(), 0, 1

    def begin(self, stages: Iterable[str]) -> None:
        self._started, self._done = time.perf_counter(), 0
        self._total = sum(_WEIGHTS.get(stage, 1) for stage in stages)
        self.bar.update(self._task, total=self._total)

    def say(self, text: str) -> None:
        """Beside the bar, until the next thing is said."""
        self.bar.update(self._task, description=text)

    def tell(self, text: str) -> None:
        """On a line of its own, and only once."""
        if text not in self._told:
            self._told.add(text)
            self._console.print(text)

    @contextmanager
    def stage(self, stage: str, case: str | None) -> Iterator[None]:
        name, started = stage + (f" ({case})" if case else ""), time.perf_counter()
        self.say(name)
        yield
        now = time.perf_counter()
        self._done += _WEIGHTS.get(stage, 1)
        left = time_left(now - self._started, self._done / self._total)
        self.bar.update(self._task, completed=self._done, left=left)
        if now - started >= _SLOW_SECONDS and not self._console.is_terminal:
            self.tell(f"  {name}: {now - started:.1f} s" + (f", {left}" if left else ""))


def time_left(elapsed: float, share_done: float) -> str:
    if not _ENOUGH_TO_JUDGE <= share_done < 1:
        return ""
    seconds = elapsed * (1 - share_done) / share_done
    if seconds > 100:
        return f"about {seconds / 60:.0f} min left"
    return f"about {max(5, 5 * round(seconds / 5))} s left"
