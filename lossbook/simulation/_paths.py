"""The economy's monthly paths: stratified on their loss-weighted sum, and denser in its tail."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from lossbook.simulation._chunks import seasoned_curves
from lossbook.simulation._copula import hazards_of
from lossbook.simulation._dependence import Cycle, Dependence, Process
from lossbook.simulation._expectation import expect
from lossbook.simulation._hand_backs import Prices
from lossbook.simulation._kernel import YEAR
from lossbook.simulation._nodes import Nodes, clusters
from lossbook.simulation._path_kernel import INTERCEPTS, SLOPES
from lossbook.simulation._pool import EVENTS, Pool
from lossbook.simulation._scenarios import draw_strata

# One sum of a path says less about a loss than a single factor does, so more strata get extras.
_TAIL = ((0.0025, 24), (0.025, 4))
_SAMPLE = 500
_LEAST_OWN_SHARE = 0.25
# Later months do not steer the draws, so a longer horizon only continues the same paths.
_STEERING_MONTHS = 36


@dataclass(frozen=True)
class Paths:
    """Draws in stratum order, worst first. Each path is (factor, month, scenario), by event."""

    weight: np.ndarray
    plain: np.ndarray  # one scenario of each stratum, shuffled: an equally weighted sample
    shifts: dict[int, np.ndarray]  # added to the probit of the monthly hazard
    falls: dict[int, np.ndarray]  # in recoveries, or in a plain AR(1) what is added to LGD
    severity: np.ndarray  # (event, scenario): multiplies every loss
    bounds: dict[int, np.ndarray]  # (factor, month, slope), for the sampler
    nodes: Nodes | None  # those that hold a cycle's mean to each loan's own chances
    prices: Prices | None  # a cycle's, if the pool has hand-backs


def draw_paths(
    pool: Pool,
    dependence: Dependence,
    factors: tuple[np.ndarray, np.ndarray, np.ndarray | None],
    count: int,
    seed: int,
    stratify: bool,
) -> Paths:
    """`factors` has the root of their correlation matrix, their loadings and their direction."""
    hazard, sensitivity, pull = _typical_loan(pool)
    worst, weight, plain = draw_strata(count, _stream(seed, 0), _TAIL if stratify else ())
    plain, months, size = _stream(seed, 1).permutation(plain), pool.horizon, len(weight)
    severity, nodes, prices = np.ones((len(EVENTS), size), np.float32), None, None
    # Threaded linear algebra rounds differently with the number of threads.
    with threadpool_limits(1):
        if cycle := dependence.cycle:
            pull[:YEAR] += 2 * pull[:YEAR] / pull[:YEAR].sum()  # Capital is for the first year.
            pull[_STEERING_MONTHS:] = 0
            series, fall = _series(cycle, pool, seed, (pull, worst))
            shifts = {
                event: (series[name] / sensitivity[event, :, None]).astype(np.float32)
                for event, name in enumerate(EVENTS)
                if name in series
            }
            shares = (pool._prices.default_share, pool._prices.vt_share) if pool._prices else ()
            falls = {e: -np.float32(share) * np.expm1(-fall) for e, share in enumerate(shares)}
            nodes, groups = clusters(weight, shifts, falls, hazard)
            prices = Prices.of(fall, weight, groups) if pool._hand_backs[:, 2:3].any() else None
            shifts, falls = ({e: path[None] for e, path in x.items()} for x in (shifts, falls))
            for event, name in enumerate(EVENTS):
                spread = cycle.severity_doubt.get(name, 0)
                doubt = np.exp(spread * _stream(seed, 2, event).normal(size=size))
                severity[event] = doubt / (doubt * weight).sum()
        else:
            ar1 = autoregression(dependence.persistence or 0.0, months)
            process = Process(np.ones(1), lambda _, __: {"default": ar1})
            leading = -_draw(process, months, size, _stream(seed, 3), (pull, worst))["default"]
            shifts, falls = _factors(dependence, *factors, leading, _stream(seed, 4))
    bounds = {event: _bounds(path[..., plain[:500]]) for event, path in shifts.items()}
    return Paths(weight, plain, shifts, falls, severity, bounds, nodes, prices)


def prices_alone(pool: Pool, weight: np.ndarray, seed: int) -> Prices | None:
    """Where there is no cycle to tie them to, prices move hand-backs and nothing else."""
    if not pool._hand_backs[:, 2:3].any():
        return None
    step = pool._prices.volatility / np.sqrt(YEAR) if pool._prices else 0.0
    fall = step * _random_walk(seed, pool.horizon, len(weight))
    return Prices.of(fall, weight, [np.arange(len(weight))])


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3, *key)))


def _random_walk(seed: int, months: int, size: int) -> np.ndarray:
    return _stream(seed, 5).standard_normal((months, size), np.float32).cumsum(axis=0)


def _typical_loan(pool: Pool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a sample of the pool, by month: each event's hazard, what a unit added to every loan's
    probit adds to its logarithm, and the share of the credit loss."""
    sample = pool._sample(_SAMPLE)
    cohort, curves = seasoned_curves(sample, np.arange(len(sample)))
    hazards = hazards_of(curves)[..., cohort]
    left = (1 - curves[:-1, cohort, :-1]).prod(axis=0).T * (hazards > 0) + 1e-9
    # A month in which the sample has no risk takes that of a rate of one in a thousand.
    hazards = np.where(hazards > 0, hazards, 1e-3)
    slopes = np.exp(-(special.ndtri(hazards) ** 2) / 2) / np.sqrt(2 * np.pi)
    events = (left * hazards).sum(axis=2)
    months = expect(sample).by_month
    pull = months["credit_loss" if months["credit_loss"].any() else "defaults"].abs().to_numpy()
    sensitivity = np.maximum((left * slopes).sum(axis=2) / events, 1)
    return events / left.sum(axis=2), sensitivity, pull / (pull.sum() or 1) + 1e-9


def _series(
    cycle: Cycle, pool: Pool, seed: int, steer: tuple[np.ndarray, np.ndarray]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The paths of the log rates, and of the fall in log prices, each by (month, scenario)."""
    shape = pool.horizon, len(steer[1])
    series: dict[str, np.ndarray] = {}
    for number, process in enumerate(cycle.processes):
        drawn = _draw(process, *shape, _stream(seed, 6, number), None if number else steer)
        series |= {name: series.get(name, 0) + path for name, path in drawn.items()}
    if not (prices := pool._prices):
        return series, np.zeros(shape, np.float32)
    link = prices.correlation if "news" in series else 0.0
    steps = np.sqrt(1 - link**2) * _random_walk(seed, *shape) - link * series.get("news", 0)
    fall = (prices.volatility / np.sqrt(YEAR) * steps).astype(np.float32)
    if prices.vt_slope:
        # The VT rate's own history already holds what prices did to it, so count that once.
        by_price, own = prices.vt_slope * fall, series.get("vt", 0 * fall)
        explained = by_price[:YEAR].mean(axis=0).var() / (own[:YEAR].mean(axis=0).var() + 1e-12)
        series["vt"] = by_price + np.sqrt(max(1 - explained, _LEAST_OWN_SHARE)) * own
    return series, fall


def autoregression(persistence: float, months: int) -> np.ndarray:
    """The loadings on independent shocks of a stationary AR(1) with unit variance."""
    lags = np.subtract.outer(np.arange(months), np.arange(months))
    loadings = np.tril(float(persistence) ** lags.clip(0))
    loadings[:, 1:] *= np.sqrt(1 - persistence**2)
    return loadings


def _draw(
    process: Process,
    months: int,
    size: int,
    rng: np.random.Generator,
    steer: tuple[np.ndarray, np.ndarray] | None,
) -> dict[str, np.ndarray]:
    """Each series by (month, scenario).

    `steer` is a weight for each month, and for each scenario the chance that the weighted sum of
    the `default` series is higher. The sum is drawn first, and the rest given the sum.
    """
    choice, chances = rng.random(size), process.weights[:, None] / process.weights.sum()
    laws = range(len(chances))
    if steer:
        axes = np.array([steer[0] @ process.loadings(law, months)["default"] for law in laws])
        spreads = np.maximum(np.linalg.norm(axes, axis=1), 1e-12)[:, None]
        sums = -_mixture_quantile(steer[1], chances, spreads)
        chances = special.softmax(np.log(chances / spreads + 1e-300) - (sums / spreads) ** 2 / 2, 0)
    drawn = (chances.cumsum(axis=0)[:-1] < choice).sum(axis=0)
    series: dict[str, np.ndarray] = {}
    for law in np.unique(drawn):
        loadings, rows = process.loadings(int(law), months), np.flatnonzero(drawn == law)
        if not series:
            series = {name: np.empty((months, size), np.float32) for name in loadings}
            every = rng.standard_normal((next(iter(loadings.values())).shape[1], size), np.float32)
        shocks = every[:, rows] if len(laws) > 1 else every
        if steer:
            axis = (axes[law] / spreads[law]).astype(np.float32)
            shocks += np.outer(axis, (sums[rows] / spreads[law]).astype(np.float32) - axis @ shocks)
        for name, matrix in loadings.items():
            series[name][:, rows] = matrix.astype(np.float32) @ shocks
    return series


def _mixture_quantile(level: np.ndarray, weights: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Quantiles of a mixture of normal laws with mean 0."""
    grid = -np.geomspace(9 * spreads.max(), 1e-3 * spreads.min(), 2000)
    probits = special.ndtri((weights * special.ndtr(grid / spreads)).sum(axis=0).clip(1e-300))
    normal = special.ndtri(level)
    return -np.sign(normal) * np.interp(-np.abs(normal), [*probits, 0], [*grid, 0])


def _factors(
    dependence: Dependence,
    root: np.ndarray,
    correlations: np.ndarray,
    direction: np.ndarray | None,
    leading: np.ndarray,
    rng: np.random.Generator,
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """The shifts and falls of AR(1) factors, whose parts follow `leading` along `direction`."""
    along = np.eye(len(root))[0] if direction is None else direction[:-1]
    ar1 = autoregression(dependence.persistence or 0.0, len(leading)).astype(np.float32)

    def independent() -> np.ndarray:
        return ar1 @ rng.standard_normal((len(root), *leading.shape), np.float32)

    parts = leading[None]
    if len(root) > 1:
        parts = independent()
        parts += along[:, None, None] * (leading - np.tensordot(along, parts, 1))
        parts = np.tensordot(root, parts, 1)
    shifts, falls = {}, {}
    if correlations.any():
        shifts[0] = -np.sqrt(correlations / (1 - correlations))[:, None, None] * parts
    if vt := dependence.vt_correlation:
        link, own = dependence.vt_default_correlation, np.tensordot(root, independent(), 1)
        shifts[1] = -np.sqrt(vt / (1 - vt)) * (link * parts + np.sqrt(1 - link**2) * own)
    if dependence.lgd_correlation:
        falls[0] = -dependence.lgd_volatility * np.sqrt(dependence.lgd_correlation) * parts
    return tuple({e: path.astype(np.float32) for e, path in x.items()} for x in (shifts, falls))  # type: ignore[return-value]


def _bounds(shifts: np.ndarray) -> np.ndarray:
    return np.exp(shifts[..., None] * SLOPES + INTERCEPTS).mean(axis=2)
