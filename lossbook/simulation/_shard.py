"""A share of the work, which carries all it needs and can run in any process."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from lossbook.simulation import _kernel
from lossbook.simulation._amortisation import tabulate
from lossbook.simulation._chunks import Chunk, seasoned_curves
from lossbook.simulation._copula import default_thresholds, monthly_chances
from lossbook.simulation._dependence import Dependence
from lossbook.simulation._pool import Pool
from lossbook.simulation._scenarios import Scenarios
from lossbook.simulation._simd import LANES

_NOTHING = np.zeros((0, 0), np.float32)


@dataclass(frozen=True)
class Units:
    """Money is summed in whole units, powers of two as small as 64 bits allow."""

    loss: float
    exposure: float
    count_bits: int  # the count of events lies in the low bits of their exposure

    @classmethod
    def of(cls, pool: Pool, dependence: Dependence) -> "Units":
        most = max(pool.balance.sum() + pool._schedules.max(axis=1).sum(), 1e-6)
        if pool._profile is not None:
            most *= 1 + pool._apr.max() / 12 * pool._profile[..., 1].max()
        severity = max(1, -pool._lgd.min(), pool._lgd.max(), np.abs(pool._lgvt).max())
        severity += 20 * dependence.lgd_volatility
        bits = len(pool).bit_length()
        loss = 2.0 ** (int(np.frexp(most * severity)[1]) - 61)
        return cls(loss, 2.0 ** (int(np.frexp(most)[1]) + bits - 61), bits)


@dataclass
class Sums:
    """What some chunks add to the result."""

    paths: np.ndarray  # (scenario, event, month, [loss, exposure and count])
    segments: dict[int, np.ndarray]  # (scenario, event) for each segment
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
        self.paths = np.zeros((self.count + 1, 2, horizon, 2), np.int64)
        self.sums = Sums(self.paths, {}, {})
        self.scratch = (_kernel.scratch(), _kernel.scratch())
        self.calendar = _kernel.calendar()
        self.factors: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _factor(self, factor: int, typical: float) -> tuple[np.ndarray, np.ndarray]:
        """The scenario at each place, and by place: two shifts, two spreads, the LGD shift."""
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
        chances = monthly_chances(curves, rho, dependence, pool._settles_apart)
        by_month, by_loan, owed = tabulate(pool, chunk.rows, cohort, chances, shard.units.exposure)
        self.sums.means[chunk.number] = by_month, by_loan
        if chunk.factor not in self.factors:
            typical = float(default_thresholds(np.array(0.03), freedom))
            self.factors[chunk.factor] = self._factor(chunk.factor, typical)
        order, rows = self.factors[chunk.factor]

        latent = _NOTHING
        if shard.by_loan:
            places = np.minimum(order, self.count - 1)
            latent = shard.scenarios.default[chunk.rows].take(places, axis=1)
            latent *= shard.scenarios.scale[places].astype(np.float32)
        independent = (not (rho or freedom or shard.by_loan), not dependence.vt_correlation)
        terms = {name: np.float32(value) for name, value in vars(pool.exposure).items()}
        if pool._profile is not None:  # `owed` is already by month of event.
            terms = dict.fromkeys(terms, np.float32(0))
        severities = (pool._lgd[chunk.rows], pool._lgvt[chunk.rows, None])
        noise = dependence.lgd_volatility * np.sqrt(1 - dependence.lgd_correlation)
        events, reach = [], []
        for event, name in enumerate(("default", "vt")):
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
                    latent=_NOTHING if event else latent,
                    owed=owed[event % len(owed)],
                    severity=np.ascontiguousarray(severities[event], np.float32),
                    lags=(terms[f"{name}_clean_lag"], terms[f"{name}_dirty_lag"]),
                    dirty_share=terms[f"{name}_dirty_share"],
                    severity_shift=rows[4]
                    if dependence.lgd_volatility and not event
                    else rows[4, :0],
                    severity_noise=np.float32(noise),
                )
            )
        if chunk.segment not in self.sums.segments:
            self.sums.segments[chunk.segment] = np.zeros((self.count + 1, 2), np.int64)
        stream = np.random.SeedSequence(shard.seed, spawn_key=(1, chunk.number))
        competes = curves[2].any() and not pool._settles_apart
        unsettled = (1 - curves[2, :, :-1]).astype(np.float32) if competes else _NOTHING
        _kernel.sample(
            stream.generate_state(1, np.uint64)[0],
            tuple(events),
            _kernel.Loans(cohort.astype(np.uint32), unsettled),
            np.array(reach, float),
            self.scratch,
            self.calendar,
            _kernel.Sums(
                self.paths.ravel(),
                self.sums.segments[chunk.segment].ravel(),
                order,
                pool.horizon,
                np.float32(shard.units.exposure / shard.units.loss),
                shard.units.count_bits,
            ),
        )


def _padded(levels: np.ndarray) -> np.ndarray:
    """Thresholds on cache-line boundaries, with the last repeated to fill whole vectors."""
    cohorts, months = levels.shape
    width = months + -months % LANES
    memory = np.empty(cohorts * width + LANES, np.float32)
    start = -memory.ctypes.data % 64 // 4
    thresholds = memory[start : start + cohorts * width].reshape(cohorts, width)
    thresholds[:, :months] = levels
    thresholds[:, months:] = levels[:, -1:]
    # The sampler relies on rows that never fall, whatever a quantile function's rounding.
    return np.maximum.accumulate(thresholds, axis=1, out=thresholds)
