"""Vasicek's law for the default rate of a large pool, and its fit to counts."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, on first use
from numpy.typing import ArrayLike, NDArray
from scipy import special

from lossbook.core.regression import Newton, maximise
from lossbook.errors import InputError

Floats = NDArray[np.float64]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_ANGLES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_CHI_SQUARED_95 = 3.841458820694124
_MAX_SIGMA = 3.0  # an asset correlation of 0.9


def _checked(pd: ArrayLike, rho: ArrayLike) -> tuple[Floats, Floats]:
    p, r = np.asarray(pd, float), np.asarray(rho, float)
    if not np.all((p >= 0) & (p <= 1)):
        raise InputError(f"A probability of default must lie in [0, 1], not {p}.")
    if not np.all((r >= 0) & (r < 1)):
        raise InputError(f"An asset correlation must lie in [0, 1), not {r}.")
    return p, r


def conditional_pd(pd: ArrayLike, rho: ArrayLike, factor: ArrayLike) -> Floats:
    """The default rate given a standard normal factor. A high factor is a bad outcome."""
    p, r = _checked(pd, rho)
    return special.ndtr((special.ndtri(p) + np.sqrt(r) * np.asarray(factor)) / np.sqrt(1 - r))


def vasicek_quantile(pd: ArrayLike, rho: ArrayLike, level: ArrayLike) -> Floats:
    """The default rate that a large pool stays within with probability `level`.

    >>> round(float(vasicek_quantile(pd=0.08, rho=0.05, level=0.999)), 4)
    0.2319
    """
    levels = np.asarray(level, float)
    if not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"A quantile's level must lie strictly between 0 and 1, not {levels}.")
    return conditional_pd(pd, rho, special.ndtri(levels))


def default_covariance(pd: float, rho: ArrayLike) -> Floats:
    """Φ₂(c, c; ρ) − pd², as Plackett's integral, which keeps its precision at a tiny PD."""
    half = np.arcsin(np.asarray(rho, float)) / 2
    angles = half[..., None] * (_ANGLES + 1)
    density = np.exp(-(special.ndtri(pd) ** 2) / (1 + np.sin(angles)))
    return half * (density @ _ANGLE_WEIGHTS) / (2 * np.pi)


def asset_correlation(pd: float, correlation: float) -> float:
    """The asset correlation that gives this correlation of default indicators."""
    if not (0 < pd < 1 and 0 <= correlation < 1):
        raise InputError(
            "An asset correlation needs a PD in (0, 1) and a default correlation in [0, 1), "
            f"not {pd} and {correlation}."
        )
    target = correlation * pd * (1 - pd)
    return float(scipy.optimize.brentq(lambda rho: default_covariance(pd, rho) - target, 0, 1))


@dataclass(frozen=True)
class Fit:
    """The PD and asset correlation of one period, with a 95% interval for the correlation."""

    pd: float
    rho: float
    rho_lower: float
    rho_upper: float


def _binomial(eta: Floats, hits: Floats, misses: Floats) -> tuple[Floats, Floats, Floats]:
    """The probit log-likelihood, its slope, and its curvature with the sign turned."""
    low, high = special.log_ndtr(eta), special.log_ndtr(-eta)
    density = -0.5 * eta**2 - _LOG_ROOT_TWO_PI
    up, down = np.exp(density - low), np.exp(density - high)
    return (
        hits * low + misses * high,
        hits * up - misses * down,
        hits * up * (up + eta) + misses * down * (down - eta),
    )


def _profile(sigma: float, hits: Floats, misses: Floats) -> tuple[float, float]:
    """The highest log-likelihood at this sigma, and the probit mean that reaches it."""
    total = hits + misses
    mean = special.ndtri(hits.sum() / total.sum()) * np.hypot(1, sigma)
    factor = np.zeros_like(hits)

    def towards_mode(factor: Floats) -> Newton:
        _, slope, bend = _binomial(mean + sigma * factor, hits, misses)
        move = (sigma * slope - factor) / (1 + sigma**2 * bend)
        return Newton(move, np.abs(move).max() < 1e-6, bend)

    for _ in range(50):
        # A large book's likelihood is a spike, so centre the nodes on each period's own mode.
        factor, last = maximise(towards_mode, factor, np.inf, "The Vasicek fit did not converge.")
        factor, bend = factor + last.step, last.curvature
        precision = 1 + sigma**2 * bend
        nodes = factor + _NODES[:, None] / np.sqrt(precision)
        value, slope, _ = _binomial(mean + sigma * nodes, hits, misses)
        terms = value + (_NODES[:, None] ** 2 - nodes**2) / 2 + np.log(_WEIGHTS)[:, None]
        top = terms.max(axis=0)
        mass = np.exp(terms - top)
        step = ((mass * slope).sum(axis=0) / mass.sum(axis=0)).sum() / (bend / precision).sum()
        if abs(step) < 1e-6:
            break
        mean += step
        factor = factor - step * sigma * bend / precision
    return float((top + np.log(mass.sum(axis=0)) - np.log(precision) / 2).sum()), float(mean)


def fit(defaults: ArrayLike, at_risk: ArrayLike, *, design_effect: float = 1.0) -> Fit:
    """Fit PD and ρ to counts by period, by maximum likelihood and so net of binomial noise.

    Period t's defaults are binomial with probability Φ(μ + σ·Z_t), and
    ρ = σ² ÷ (1 + σ²). The profile-likelihood interval takes the periods as independent:
    where they are not, `design_effect` is how many are worth one.
    """
    hits, total = np.asarray(defaults, float), np.asarray(at_risk, float)
    if hits.ndim != 1 or hits.shape != total.shape or not np.all((hits >= 0) & (hits <= total)):
        raise InputError("Give one count a period, with defaults between 0 and the loans at risk.")
    seen = total > 0
    hits, misses = hits[seen], (total - hits)[seen]
    if len(hits) < 2 or not hits.any() or not misses.any():
        raise InputError("A correlation needs two periods or more, with defaults and survivors.")

    def loss(sigma: float) -> float:
        return -_profile(sigma, hits, misses)[0]

    best = scipy.optimize.minimize_scalar(loss, bounds=(0, _MAX_SIGMA), options={"xatol": 1e-5})
    sigma = 0.0 if loss(0.0) <= best.fun + 1e-7 else float(best.x)
    limit = best.fun + design_effect * _CHI_SQUARED_95 / 2
    lower, upper = (
        end
        if loss(end) <= limit
        else scipy.optimize.brentq(lambda s: loss(s) - limit, sigma, end, xtol=1e-5)
        for end in (0.0, _MAX_SIGMA)
    )
    pd = special.ndtr(_profile(sigma, hits, misses)[1] / np.hypot(1, sigma))
    return Fit(float(pd), *(s**2 / (1 + s**2) for s in (sigma, lower, upper)))
