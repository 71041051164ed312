"""A share of the work, which carries all it needs and can run in any process."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from lossbook.simulation import _kernel
from lossbook.simulation._amortisation import tabulate
from lossbook.simulation._chunks import CHUNK, Chunk, seasoned_curves
from lossbook.simulation._copula import default_thresholds, monthly_chances
from lossbook.simulation._dependence import Dependence
from lossbook.simulation._pool import Pool
from lossbook.simulation._scenarios import Scenarios
from lossbook.simulation._simd import LANES

_NO_LATENT = np.zeros((0, 0), np.float32)


@dataclass(frozen=True)
class Units:
    """Money is summed in whole units, powers of two as small as 64 bits allow."""

    loss: float
    exposure: float
    count_bits: int  # the count of events lies in the low bits of their exposure

    @classmethod
    def of(cls, pool: Pool, dependence: Dependence) -> "Units":
        most = max(pool.balance.sum() + pool._schedules.max(axis=1).sum(), 1e-6)
        severity = max(1, -pool._lgd.min(), pool._lgd.max(), np.abs(pool._lgvt).max())
        severity += 20 * dependence.lgd_volatility
        bits = len(pool).bit_length()
        loss = 2.0 ** (int(np.frexp(most * severity)[1]) - 61)
        return cls(loss, 2.0 ** (int(np.frexp(most)[1]) + bits - 61), bits)


@dataclass
class Sums:
    """What some chunks add to the result."""

    paths: np.ndarray  # (event, scenario, month, [loss, exposure and count])
    segments: dict[int, np.ndarray]  # (event, scenario) for each segment
    means: dict[int, tuple[np.ndarray, np.ndarray]]  # the expectations of each chunk

    def add(self, other: "Sums") -> "Sums":
        self.paths += other.paths
        for segment, losses in other.segments.items():
            self.segments[segment] = self.segments.get(segment, 0) + losses
        self.means |= other.means
        return self


@dataclass(frozen=True)
class Shard:
    pool: Pool
    chunks: list[Chunk]
    dependence: Dependence  # without its matrices
    correlations: np.ndarray
    scenarios: Scenarios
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
            if self.by_loan:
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
            worker = _Worker(self)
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


class _Worker:
    """One thread's sums and working memory."""

    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.count, horizon = len(shard.scenarios.weight), shard.pool.horizon
        # The last tile is filled up with a spare scenario, which is thrown away.
        self.paths = np.zeros((2, self.count + 1, horizon, 2), np.int64)
        self.sums = Sums(self.paths, {}, {})
        self.outcomes = np.zeros((2, min(CHUNK, len(shard.pool)), horizon, 4), np.float32)
        self.scratch = (_kernel.scratch(), _kernel.scratch())
        self.calendar = _kernel.calendar()
        self.factors: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _factor(self, factor: int, typical: float) -> tuple[np.ndarray, np.ndarray]:
        """The scenario at each place, and by place: two shifts, two spreads, two LGD shifts."""
        shard, draws = self.shard, self.shard.scenarios
        dependence, rho = shard.dependence, shard.correlations[factor]
        default = np.zeros(self.count) if shard.by_loan else draws.default[factor].astype(float)
        vt_rho = dependence.vt_correlation
        rows = np.array(
            [
                np.sqrt(rho) * default * draws.scale,
                np.sqrt(vt_rho) * draws.vt[0 if shard.by_loan else factor],
                np.sqrt(max(1 - rho, 1e-14)) * draws.scale,
                np.full(self.count, np.sqrt(max(1 - vt_rho, 1e-14))),
                -dependence.lgd_volatility * np.sqrt(dependence.lgd_correlation) * default,
                np.zeros(self.count),
            ],
            np.float32,
        )
        order = np.argsort((rows[0] - typical) / rows[2], kind="stable")
        spare = -self.count % _kernel.TILE
        rows = rows.take(np.append(order, np.full(spare, order[-1])), axis=1)
        return np.append(order, np.full(spare, self.count)).astype(np.uint32), rows

    def simulate(self, chunk: Chunk) -> None:
        shard, pool, dependence = self.shard, self.shard.pool, self.shard.dependence
        rho, freedom = shard.correlations[chunk.factor], dependence.degrees_of_freedom
        cohort, curves = seasoned_curves(pool, chunk.rows)
        chances = monthly_chances(curves, rho, dependence)
        self.sums.means[chunk.number] = tabulate(
            pool, chunk.rows, cohort, chances, self.outcomes, shard.units.exposure
        )
        if chunk.factor not in self.factors:
            typical = float(default_thresholds(np.array(0.03), freedom))
            self.factors[chunk.factor] = self._factor(chunk.factor, typical)
        order, rows = self.factors[chunk.factor]

        latent = _NO_LATENT
        if shard.by_loan:
            places = np.minimum(order, self.count - 1)
            latent = shard.scenarios.default[chunk.rows].take(places, axis=1)
            latent *= shard.scenarios.scale[places].astype(np.float32)
        independent = (not (rho or freedom or shard.by_loan), not dependence.vt_correlation)
        shares = (pool.exposure.default_dirty_share, pool.exposure.vt_dirty_share)
        noise = dependence.lgd_volatility * np.sqrt(1 - dependence.lgd_correlation)
        events, reach = [], []
        for event in range(2):
            levels = curves[event, :, 1:]
            if not independent[event]:
                levels = default_thresholds(levels, None if event else freedom)
            thresholds = _padded(levels)
            blocks = np.arange(0, len(cohort), _kernel.BLOCK)
            reach.append(np.maximum.reduceat(thresholds[cohort, -1], blocks))
            events.append(
                _kernel.Event(
                    thresholds=thresholds,
                    shift=rows[event],
                    spread=rows[2 + event],
                    independent=independent[event],
                    latent=_NO_LATENT if event else latent,
                    outcomes=self.outcomes[event],
                    dirty_share=np.float32(shares[event]),
                    severity_shift=rows[4 + event],
                    severity_noise=np.float32(0 if event else noise),
                )
            )
        if chunk.segment not in self.sums.segments:
            self.sums.segments[chunk.segment] = np.zeros((2, self.count + 1), np.int64)
        stream = np.random.SeedSequence(shard.seed, spawn_key=(1, chunk.number))
        _kernel.sample(
            stream.generate_state(1, np.uint64)[0],
            tuple(events),
            cohort,
            np.array(reach, float),
            order,
            np.float32(shard.units.exposure / shard.units.loss),
            shard.units.count_bits,
            self.scratch,
            self.calendar,
            self.paths,
            self.sums.segments[chunk.segment],
        )


def _padded(levels: np.ndarray) -> np.ndarray:
    """Thresholds on cache-line boundaries, with the last repeated to fill whole vectors."""
    cohorts, months = levels.shape
    width = months + -months % (4 * LANES)
    memory = np.empty(cohorts * width + LANES, np.float32)
    start = -memory.ctypes.data % 64 // 4
    thresholds = memory[start : start + cohorts * width].reshape(cohorts, width)
    thresholds[:, :months] = levels
    thresholds[:, months:] = levels[:, -1:]
    # The sampler relies on rows that never fall, whatever a quantile function's rounding.
    return np.maximum.accumulate(thresholds, axis=1, out=thresholds)
