"""The exact chance of each outcome in each month, under the simulation's own copula."""

import numpy as np
from scipy import special

from lossbook.simulation._dependence import Dependence
from lossbook.simulation._nodes import average, quadrature

_FAR = 38.0  # no normal variable lies beyond it in double precision


def default_thresholds(cumulative: np.ndarray, freedom: float | None) -> np.ndarray:
    """The latent variable's quantiles."""
    if freedom is None:
        return special.ndtri(cumulative)
    inner = special.stdtrit(freedom, cumulative.clip(1e-100, 1 - 1e-16))
    return np.where(cumulative <= 0, -np.inf, np.where(cumulative >= 1, np.inf, inner))


def monthly_chances(
    curves: np.ndarray, correlation: float, dependence: Dependence, apart: bool = False
) -> np.ndarray:
    """(cohort, kind, month) from seasoned curves of shape (event, cohort, month from 0).

    The kinds are: default; VT; E[LGD shock, in defaults alone]; no event before settlement's turn;
    no event by the month's end. With `apart`, only loans with neither event can settle.
    """
    default, vt, settled = curves
    # Within a month default comes first, then VT, then settlement.
    ends, end_tilt = _neither(default, vt, correlation, dependence)
    between, tilt = _neither(default[:, 1:], vt[:, :-1], correlation, dependence)
    unsettled = 1.0 if apart else 1 - settled[:, :-1]
    open_ = ends[:, 1:] * (1 - settled[:, 1:])
    reached = (
        np.maximum(ends[:, 1:] - ends[:, :-1] * settled[:, :-1], open_)
        if apart
        else ends[:, 1:] * unsettled
    )
    shock = -dependence.lgd_volatility * np.sqrt(dependence.lgd_correlation)
    kinds = [
        (ends[:, :-1] - between).clip(0) * unsettled * (default[:, 1:] > default[:, :-1]),
        (between - ends[:, 1:]).clip(0) * unsettled * (vt[:, 1:] > vt[:, :-1]),
        shock * (end_tilt[:, :-1] - tilt) * unsettled,
        reached,
        open_,
    ]
    return np.stack(kinds, axis=1)


def hazards_of(curves: np.ndarray) -> np.ndarray:
    """(event, month, cohort), for default and VT, from seasoned curves."""
    left = (1 - curves[:-1]).transpose(0, 2, 1)
    steps = np.ascontiguousarray(left[:, :-1] - left[:, 1:])
    return np.divide(steps, left[:, :-1], out=steps, where=steps > 0)


def chances_on_paths(
    curves: np.ndarray, correlation: float, dependence: Dependence, apart: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`monthly_chances` when the factors are AR(1), and the level of each hazard's probit."""
    hazards, own = hazards_of(curves), np.array([correlation, dependence.vt_correlation])
    nodes = quadrature(dependence, correlation, hazards.shape[1])
    spreads = np.repeat(1 / np.sqrt(1 - own[:, None]), hazards.shape[1], axis=1)
    moving = (own > 0) | [dependence.lgd_correlation > 0, False]
    levels, means, falls, _ = average(nodes, hazards, spreads, moving, solve=False)
    # Each mean hazard is among the loans with no earlier event, so they compete as if independent.
    curves = curves.copy()
    curves[:-1, :, 1:] = 1 - np.cumprod(1 - means, axis=1).transpose(0, 2, 1)
    chances = monthly_chances(curves, 0, Dependence(), apart)
    chances[:, 2] = chances[:, 0] * falls[0].T
    return chances, levels


def _neither(
    default: np.ndarray, vt: np.ndarray, correlation: float, dependence: Dependence
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of neither event, and the mean of the default factor times its indicator."""
    chance, tilt = (1 - default) * (1 - vt), np.zeros_like(default)
    on_default = np.sqrt(correlation)
    on_vt = np.sqrt(dependence.vt_correlation) * dependence.vt_default_correlation
    link = float(np.clip(on_default * on_vt, -1 + 1e-12, 1 - 1e-12))
    if not link and not dependence.lgd_correlation:
        return chance, tilt
    thresholds = default_thresholds(default, dependence.degrees_of_freedom)
    v = special.ndtri(vt).clip(-_FAR, _FAR)
    nodes, node_weights = special.roots_legendre(6 if abs(link) < 0.3 else 48)
    angle, rest = np.arcsin(link), np.sqrt(1 - link**2)
    for divisor, weight in zip(*_divisors(dependence.degrees_of_freedom), strict=True):
        d = (thresholds * divisor).clip(-_FAR, _FAR)
        if link:  # Plackett's identity: the bivariate normal, less the product of its margins
            squares, product = (d * d + v * v) / 2, d * v
            for sine, share in zip(np.sin(angle * (nodes + 1) / 2), node_weights, strict=True):
                density = np.exp((sine * product - squares) / (1 - sine**2))
                chance += weight * share * angle / (4 * np.pi) * density
        if dependence.lgd_correlation:  # Stein's lemma
            edges = on_default * np.exp(-d * d / 2) * special.ndtr((link * d - v) / rest)
            edges += on_vt * np.exp(-v * v / 2) * special.ndtr((link * v - d) / rest)
            tilt += weight / np.sqrt(2 * np.pi) * edges
    return chance, tilt


def _divisors(freedom: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for √(χ²/ν): the trapezium rule in its logarithm."""
    if freedom is None:
        return np.ones(1), np.ones(1)
    high, low = np.log(special.chdtri(freedom, [1e-9, 1 - 1e-9]))
    logs = np.linspace(low, high, max(20, int((high - low) / 0.55)))
    density = freedom / 2 * logs - np.exp(logs) / 2
    weights = np.exp(density - density.max())
    return np.sqrt(np.exp(logs) / freedom), weights / weights.sum()
