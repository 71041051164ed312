"""The economy's monthly paths: stratified on their loss-weighted sum, and denser in its tail."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from lossbook.simulation._dependence import Dependence, Process
from lossbook.simulation._expectation import expect
from lossbook.simulation._kernel import YEAR
from lossbook.simulation._nodes import Nodes, clusters
from lossbook.simulation._path_kernel import INTERCEPTS, SLOPES
from lossbook.simulation._pool import EVENTS, Pool
from lossbook.simulation._scenarios import draw_strata

# One sum of a path says less about a loss than a single factor does, so more strata get extras.
_TAIL = ((0.0025, 24), (0.025, 4))
_SAMPLE = 500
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


def typical_loan(pool: Pool) -> tuple[np.ndarray, np.ndarray]:
    """From a sample of the pool: each event's hazard by month, and the credit loss by month."""
    months = expect(pool.select(np.arange(0, len(pool), 1 + len(pool) // _SAMPLE))).by_month
    events = months[[f"{event}s" for event in EVENTS]].to_numpy().T
    at_risk = months["loans"].to_numpy() + events.sum(axis=0) + 1e-9
    loss = months["credit_loss"].abs().to_numpy()
    return events / at_risk, loss if loss.any() else events[0]


def draw_paths(
    pool: Pool,
    dependence: Dependence,
    root: np.ndarray,
    correlations: np.ndarray,
    direction: np.ndarray | None,
    count: int,
    seed: int,
    stratify: bool,
) -> Paths:
    """`root` correlates the factors, and `direction` is that in which they move loss fastest."""

    def stream(*key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3, *key)))

    months, cycle, (hazard, pull) = pool.horizon, dependence.cycle, typical_loan(pool)
    worst, weight, plain = draw_strata(count, stream(0), _TAIL if stratify else ())
    plain = stream(4).permutation(plain)
    pull = pull / (pull.sum() or 1) + 1e-9
    if cycle:  # Capital is for the first year, so its months count for more.
        pull[:YEAR] += 2 * pull[:YEAR] / pull[:YEAR].sum()
        pull[_STEERING_MONTHS:] = 0
    size, nodes = len(weight), None
    severity = np.ones((len(EVENTS), size), np.float32)
    # Threaded linear algebra rounds differently with the number of threads.
    with threadpool_limits(1):
        if cycle:
            series: dict[str, np.ndarray] = {}
            for number, process in enumerate(cycle.processes):
                steer = None if number else (pull, worst)
                for name, path in _draw(process, months, size, stream(1, number), steer).items():
                    series[name] = series.get(name, 0) + path
            shifts = {e: series[name] for e, name in enumerate(EVENTS) if name in series}
            falls = {
                e: -np.expm1(series[f"{name}_recovery"])
                for e, name in enumerate(EVENTS)
                if f"{name}_recovery" in series
            }
            nodes = clusters(weight, shifts, falls, hazard)
            shifts, falls = ({e: path[None] for e, path in x.items()} for x in (shifts, falls))
            for e, name in enumerate(EVENTS):
                doubt = np.exp(cycle.severity_doubt.get(name, 0) * stream(2, e).normal(size=size))
                severity[e] = doubt / (doubt * weight).sum()
        else:
            ar1 = autoregression(dependence.persistence or 0.0, months)
            process = Process(np.ones(1), lambda _, __: {"default": ar1})
            leading = -_draw(process, months, size, stream(1), (pull, worst))["default"]
            along = np.eye(len(root))[0] if direction is None else direction[:-1]
            shifts, falls = _factors(dependence, root, correlations, along, leading, stream(2))
    bounds = {event: _bounds(path[..., plain[:500]]) for event, path in shifts.items()}
    return Paths(weight, plain, shifts, falls, severity, bounds, nodes)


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
    along: np.ndarray,
    leading: np.ndarray,
    rng: np.random.Generator,
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """The shifts and falls of AR(1) factors, whose independent parts are `leading` on `along`."""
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
