"""One thread's sums and working memory, and the sampler's inputs for each chunk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lossbook.simulation import _hand_backs, _kernel, _path_kernel
from lossbook.simulation._chunks import Chunk, seasoned_curves
from lossbook.simulation._copula import (
    chances_on_paths,
    default_thresholds,
    hazards_of,
    monthly_chances,
)
from lossbook.simulation._expectation import chunk_means
from lossbook.simulation._nodes import average
from lossbook.simulation._paths import Paths
from lossbook.simulation._pool import EVENTS, Pool
from lossbook.simulation._scenarios import Scenarios
from lossbook.simulation._simd import LANES
from lossbook.simulation._sums import Sums

if TYPE_CHECKING:
    from lossbook.simulation._shard import Shard

_NOTHING = np.zeros((0, 0), np.float32)


def _lag_terms(pool: Pool, event: str) -> dict[str, Any]:
    """An event's `lags` and `dirty_share`. With a profile, `owed` is already by month of event."""
    clean, dirty, share = (
        np.float32(getattr(pool.exposure, f"{event}_{name}") * (pool._profile is None))
        for name in ("clean_lag", "dirty_lag", "dirty_share")
    )
    return {"lags": (clean, dirty), "dirty_share": share}


def _seed(shard: "Shard", chunk: Chunk, use: int = 1) -> np.uint64:
    stream = np.random.SeedSequence(shard.seed, spawn_key=(use, chunk.number))
    return stream.generate_state(1, np.uint64)[0]


def _hand_back(
    shard: "Shard", chunk: Chunk, masses: np.ndarray, gone: np.ndarray, sums: Sums
) -> None:
    if shard.prices:
        units = shard.units.exposure, shard.units.loss, shard.units.count_bits
        own = sums.paths[:, -1], sums.segments[chunk.segment][:, -1]
        seed = _seed(shard, chunk, 4)
        _hand_backs.sample(seed, shard.pool, chunk.rows, shard.prices, masses, gone, units, own)


class PathSampler:
    """For an economy with a monthly path."""

    def __init__(self, shard: "Shard", draws: Paths) -> None:
        self.shard, self.draws, self.count = shard, draws, len(draws.weight)
        self.paths = np.zeros((shard.pool._kinds, shard.pool.horizon, self.count + 1, 2), np.int64)
        self.sums = Sums(self.paths.transpose(2, 0, 1, 3), {}, {})
        self.scratch = _path_kernel.scratch(self.count)
        self.tables: dict[tuple[int, int], dict[str, np.ndarray]] = {}

    def _of_scenarios(self, event: int, factor: int) -> dict[str, Any]:
        """The fields of an `Event` that every chunk on this factor shares."""
        if (event, factor) not in self.tables:
            draws, units, own = self.draws, self.shard.units, event in self.draws.shifts
            shape = (len(_path_kernel.SLOPES), self.shard.pool.horizon * own)
            still = np.zeros((1, self.count), np.float32)
            tables = {
                "shift": draws.shifts[event][factor] if own else _NOTHING,
                "bounds": draws.bounds[event][factor] if own else np.zeros((0, 0)),
                "alias": np.zeros((*shape, self.count), np.uint32),
                "mass": np.zeros((*shape, self.count // _path_kernel.TILE + 1)),
                "fall": draws.falls[event][factor] if event in draws.falls else still,
                "scale": draws.severity[event] * np.float32(units.exposure / units.loss),
            }
            # Arrays that came over the wire may be read-only, which is another type to numba.
            self.tables[event, factor] = {
                k: np.require(v, None, ["C", "W"]) for k, v in tables.items()
            }
        return self.tables[event, factor]

    def simulate(self, chunk: Chunk) -> None:
        shard, pool, draws = self.shard, self.shard.pool, self.draws
        dependence, rho = shard.dependence, shard.correlations[chunk.factor]
        cohort, curves = seasoned_curves(pool, chunk.rows)
        hazards = hazards_of(curves)
        if nodes := draws.nodes:
            chances = monthly_chances(curves, rho, dependence, pool._settles_apart)
            moving = np.isin(range(len(EVENTS)), [*draws.shifts, *draws.falls])
            variance = ((nodes.shift**2 + nodes.scale**-2) * nodes.weight).sum(axis=2)
            levels, _, centres, masses = average(
                nodes, hazards, np.sqrt(variance), moving, solve=True
            )
        else:
            chances, levels = chances_on_paths(curves, rho, dependence, pool._settles_apart)
            centres, masses = np.zeros_like(levels), np.ones((levels.shape[2], 1))
        by_month, by_loan, owed = chunk_means(
            pool, chunk.rows, cohort, curves, chances, shard.units.exposure
        )
        self.sums.means[chunk.number] = by_month, by_loan

        noise = dependence.lgd_volatility * np.sqrt(1 - dependence.lgd_correlation)
        events = []
        for event, name in enumerate(EVENTS):
            if event not in draws.shifts:
                levels[event] = -np.log1p(-np.minimum(hazards[event], 1 - 1e-15))
            events.append(
                _path_kernel.Event(
                    level=levels[event],
                    owed=owed[event % len(owed)],
                    severity=np.ascontiguousarray(pool._severity(event)[chunk.rows], np.float32),
                    centre=centres[event],
                    of_recovery=np.float32(nodes is not None),
                    noise=np.float32(0 if event else noise),
                    **_lag_terms(pool, name),
                    **self._of_scenarios(event, chunk.factor),
                )
            )
        if chunk.segment not in self.sums.segments:
            totals = np.zeros((pool._kinds, 2, self.count + 1), np.int64)
            self.sums.segments[chunk.segment] = totals.transpose(2, 0, 1)
        totals = self.sums.segments[chunk.segment].transpose(1, 2, 0)
        unsettled = 1 - curves[-1, :, :-1].T * (not pool._settles_apart)
        _path_kernel.sample(
            _seed(shard, chunk),
            tuple(events),
            cohort.astype(np.uint32),
            np.ascontiguousarray(unsettled, np.float32),
            self.scratch,
            _path_kernel.Sums(self.paths, totals, shard.units.count_bits),
        )
        _hand_back(shard, chunk, masses[cohort], self.scratch.gone, self.sums)


class CopulaSampler:
    """For one draw of each factor, which lasts for the whole horizon."""

    def __init__(self, shard: "Shard", draws: Scenarios) -> None:
        self.shard, self.draws = shard, draws
        self.count, horizon = len(draws.weight), shard.pool.horizon
        # The last tile is filled up with a spare scenario, which is thrown away.
        self.paths = np.zeros((self.count + 1, shard.pool._kinds, horizon, 2), np.int64)
        self.sums = Sums(self.paths, {}, {})
        self.scratch = (_kernel.scratch(), _kernel.scratch())
        self.calendar = _kernel.calendar()
        words = (self.count + 1) * _kernel.CHUNK // 64 if shard.prices else 0
        self.gone = np.zeros(words, np.uint64)
        self.factors: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _factor(self, factor: int, typical: float) -> tuple[np.ndarray, np.ndarray]:
        """The scenario at each place, and by place: two shifts, two spreads, the LGD shift."""
        shard, draws = self.shard, self.draws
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
        by_month, by_loan, owed = chunk_means(
            pool, chunk.rows, cohort, curves, chances, shard.units.exposure
        )
        self.sums.means[chunk.number] = by_month, by_loan
        if chunk.factor not in self.factors:
            typical = float(default_thresholds(np.array(0.03), freedom))
            self.factors[chunk.factor] = self._factor(chunk.factor, typical)
        order, rows = self.factors[chunk.factor]

        latent = _NOTHING
        if shard.by_loan:
            places = np.minimum(order, self.count - 1)
            latent = self.draws.default[chunk.rows].take(places, axis=1)
            latent *= self.draws.scale[places].astype(np.float32)
        independent = (not (rho or freedom or shard.by_loan), not dependence.vt_correlation)
        noise = dependence.lgd_volatility * np.sqrt(1 - dependence.lgd_correlation)
        events, reach = [], []
        for event, name in enumerate(EVENTS):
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
                    severity=np.ascontiguousarray(pool._severity(event)[chunk.rows], np.float32),
                    severity_shift=rows[4]
                    if dependence.lgd_volatility and not event
                    else rows[4, :0],
                    severity_noise=np.float32(noise),
                    **_lag_terms(pool, name),
                )
            )
        if chunk.segment not in self.sums.segments:
            self.sums.segments[chunk.segment] = np.zeros((self.count + 1, pool._kinds, 2), np.int64)
        competes = curves[2].any() and not pool._settles_apart
        unsettled = (1 - curves[2, :, :-1]).astype(np.float32) if competes else _NOTHING
        self.gone[:] = 0
        _kernel.sample(
            _seed(shard, chunk),
            tuple(events),
            _kernel.Loans(cohort.astype(np.uint32), unsettled),
            np.array(reach, float),
            self.scratch,
            self.calendar,
            self.gone,
            _kernel.Sums(
                self.paths.ravel(),
                self.sums.segments[chunk.segment].ravel(),
                order,
                pool._kinds,
                pool.horizon,
                np.float32(shard.units.exposure / shard.units.loss),
                shard.units.count_bits,
            ),
        )
        _hand_back(shard, chunk, np.ones((len(cohort), 1)), self.gone, self.sums)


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
