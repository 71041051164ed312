"""Correlation within and between subgroups, from monthly counts, and over a longer horizon."""

import numpy as np
from numpy.typing import NDArray

from lossbook.securitisation import _vasicek as vasicek

_YEAR = 12
_MAX_CORRELATION = 0.99


def _lags(months: NDArray) -> NDArray:
    return np.abs(months[:, None] - months)


def _deviations(events: NDArray, loans: NDArray) -> tuple[NDArray, NDArray]:
    """Each month's rate relative to the mean, less 1, and the binomial variance of that."""
    rate = events.sum() / loans.sum()
    return events / loans / rate - 1, (1 - rate) / (rate * loans)


def _weights(deviation: NDArray, noise: NDArray) -> NDArray:
    """Inverse-variance weights that sum to 1, so that thin months count for little."""
    systematic = max(np.average(deviation**2 - noise, weights=1 / noise), 0.0)
    weights = 1 / (systematic + noise)
    return weights / weights.sum()


def persistence(months: NDArray, events: NDArray, loans: NDArray) -> float:
    """The month-to-month autocorrelation φ of the factor, taken as AR(1).

    It is the φ that reproduces how much years vary against how much months do, net of binomial
    noise and of the estimated mean: a lifetime's variance depends on that, not on lag 1 alone.
    A history cannot show a cycle as long as itself, so φ is at most exp(−4 ÷ months).
    """
    deviation, noise = _deviations(events, loans)
    weights, lags = _weights(deviation, noise), _lags(months)
    centre = np.eye(len(months)) - weights
    deviation = centre @ deviation
    seen = np.outer(deviation, deviation) - (centre * noise) @ centre.T
    window = np.maximum(1 - lags / _YEAR, 0) * np.sqrt(np.outer(weights, weights))

    def ratio(covariance: NDArray) -> float:
        return (window * covariance).sum() / max(weights @ covariance.diagonal(), 1e-300)

    grid = 1 - np.geomspace(1, 1 - np.exp(-4 / len(months)), 25)
    expected = [ratio(centre @ phi**lags @ centre.T) for phi in grid]
    return float(np.interp(ratio(seen), np.maximum.accumulate(expected), grid))


def _design_effect(months: NDArray, phi: float, reliability: float) -> float:
    """How many months are worth one independent one, for a variance or a covariance (Bartlett)."""
    return 1 + reliability * ((phi ** (2 * _lags(months))).sum() / len(months) - 1)


def reliability(events: NDArray, loans: NDArray) -> float:
    """The share of a monthly rate's variance that is not binomial noise."""
    deviation, noise = _deviations(events, loans)
    weights = _weights(deviation, noise)
    return max(0.0, 1 - (weights @ noise) / max(weights @ deviation**2, 1e-300))


def within(months: NDArray, events: NDArray, loans: NDArray, phi: float) -> tuple[float, ...]:
    """The monthly asset correlation and its 95% interval, allowing for a persistent factor."""
    effect = _design_effect(months, phi, reliability(events, loans) ** 2)
    fit = vasicek.fit(events, loans, design_effect=effect)
    # The fitted mean soaks up part of a slow cycle: this is n ÷ (n − 1) for dependent months.
    scale = 1 / (1 - (phi ** _lags(months)).mean())
    variances = (scale * rho / (1 - rho) for rho in (fit.rho, fit.rho_lower, fit.rho_upper))
    return tuple(variance / (1 + variance) for variance in variances)


def between(
    months: NDArray, events: NDArray, loans: NDArray, phi: float
) -> tuple[float, float, float] | None:
    """The correlation of two subgroups' factors, with a 95% interval. Counts are (2, months).

    Binomial noise is independent between subgroups, so it inflates the variances and not the
    covariance. None where nothing is left of a variance once the noise is out.
    """
    if not events.any(axis=1).all():
        return None
    pairs = [_deviations(events[i], loans[i]) for i in (0, 1)]
    weights = np.sqrt(_weights(*pairs[0]) * _weights(*pairs[1]))
    seen = np.cov([deviation for deviation, _ in pairs], aweights=weights, ddof=0)
    net = seen.diagonal() - [np.average(noise, weights=weights) for _, noise in pairs]
    if (net <= 0).any():
        return None
    # Rates are close to log-normal in the factor, which makes their correlation the weaker.
    estimate = np.log1p(max(seen[0, 1], -0.99)) / np.sqrt(np.log1p(net).prod())
    attenuation = np.sqrt((net / seen.diagonal()).prod())
    worth = len(months) / _design_effect(months, phi, attenuation**2)
    centre = np.arctanh(np.clip(np.clip(estimate, -1, 1) * attenuation, -0.9999, 0.9999))
    half = 1.96 / np.sqrt(max(worth - 3, 1))
    lower, upper = np.tanh([centre - half, centre + half]) / attenuation
    return float(np.clip(estimate, -1, 1)), float(max(lower, -1)), float(min(upper, 1))


def extended(matrix: NDArray, measured: NDArray, weights: NDArray) -> NDArray:
    """Correlations of all subgroups, from those of the `measured` ones (a mask).

    The others follow the weighted mean of the measured factors, so they earn no credit for
    diversification that the history does not show. With none measured there is one factor.
    """
    spread = weights @ matrix @ weights
    if spread < 1e-12:
        loadings = np.zeros((len(measured), len(matrix) + 1))
        loadings[measured, :-1] = np.eye(len(matrix))
        loadings[~measured, -1] = 1
        matrix = np.pad(matrix, (0, 1))
        matrix[-1, -1] = 1
    else:
        loadings = np.tile(weights / np.sqrt(spread), (len(measured), 1))
        loadings[measured] = np.eye(len(matrix))
    full = np.clip(loadings @ matrix @ loadings.T, -1, 1)
    np.fill_diagonal(full, 1)
    return full


def over_lifetime(
    rate: float, rho: float, phi: float, lifetime_pd: float, effect: NDArray
) -> float:
    """The one-period asset correlation that gives a lifetime's loss its variance.

    `rate` and `rho` are monthly. `effect` is, for each month ahead, the elasticity of lifetime
    loss to that month's default rate. Good and bad months offset each other unless φ is 1.
    """
    if not (0 < rate < 1 and 0 < lifetime_pd < 1):
        return rho
    ahead = np.arange(len(effect))
    by_lag = vasicek.default_covariance(rate, rho * phi**ahead) / rate**2
    relative_variance = effect @ by_lag[_lags(ahead)] @ effect
    correlation = max(relative_variance, 0.0) * lifetime_pd / (1 - lifetime_pd)
    return min(vasicek.asset_correlation(lifetime_pd, min(correlation, 0.999)), _MAX_CORRELATION)
