"""A share of the work, which carries all it needs and can run in any process."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from lossbook.simulation._chunks import Chunk
from lossbook.simulation._dependence import Dependence
from lossbook.simulation._hand_backs import Prices
from lossbook.simulation._paths import Paths
from lossbook.simulation._pool import Pool
from lossbook.simulation._samplers import CopulaSampler, PathSampler
from lossbook.simulation._scenarios import Scenarios
from lossbook.simulation._sums import Sums, Units


@dataclass(frozen=True)
class Shard:
    pool: Pool
    chunks: list[Chunk]
    dependence: Dependence  # without its matrices and its cycle
    correlations: np.ndarray
    scenarios: Scenarios | Paths
    prices: Prices | None  # if the pool has hand-backs
    by_loan: bool  # `scenarios.default` has a row for each loan
    units: Units
    seed: int

    def divide(self, count: int) -> list["Shard"]:
        """At most `count` shards of like cost, each with its own loans and curves alone."""
        ranked = sorted(self.chunks, key=lambda chunk: -chunk.events)
        shards = []
        for chunks in (ranked[at::count] for at in range(min(count, len(ranked)))):
            rows = np.concatenate([chunk.rows for chunk in chunks])
            ends = np.cumsum([len(chunk.rows) for chunk in chunks])
            own = [
                replace(chunk, rows=np.arange(end - len(chunk.rows), end))
                for chunk, end in zip(chunks, ends, strict=True)
            ]
            scenarios = self.scenarios
            if self.by_loan and isinstance(scenarios, Scenarios):
                scenarios = replace(scenarios, default=scenarios.default[rows])
            shards.append(
                replace(self, pool=self.pool.select(rows), chunks=own, scenarios=scenarios)
            )
        return shards

    def run(self, threads: int = 1, done: Callable[[int], None] | None = None) -> Sums:
        """Simulate every chunk, the dearest first. `done` hears the loans of each."""
        waiting = sorted(self.chunks, key=lambda chunk: chunk.events)
        lock = threading.Lock()

        def work() -> Sums:
            draws = self.scenarios
            worker = (
                PathSampler(self, draws) if isinstance(draws, Paths) else CopulaSampler(self, draws)
            )
            while True:
                with lock:
                    if not waiting:
                        return worker.sums
                    chunk = waiting.pop()
                worker.simulate(chunk)
                if done:
                    with lock:
                        done(len(chunk.rows))

        with ThreadPoolExecutor(threads) as executor:
            others = [executor.submit(work) for _ in range(min(threads, len(waiting)) - 1)]
            try:
                sums = work()
            finally:  # on an interrupt, the other threads stop after their chunk
                with lock:
                    waiting.clear()
            for other in others:
                sums.add(other.result())
        return sums
