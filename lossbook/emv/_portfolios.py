"""How closely the economies of different portfolios move together."""

from collections.abc import Sequence

import numpy as np

from lossbook.core.correlation import LEAST_VARIANCE, repaired, root
from lossbook.emv._cycle import Exogenous
from lossbook.emv._links import Floats

YEAR = 12


def _yearly_correlation(one: Exogenous, other: Exogenous) -> float:
    """Of 12-month means, as capital is held for a year. 1 where the data cannot tell."""
    months = np.intersect1d(one.months, other.months)
    if len(months) < 3 * YEAR:
        return 1.0
    since = np.arange(len(months)) - np.arange(len(months) - YEAR + 1)[:, None]
    pair = [part.within(np.isin(part.months, months)) for part in (one, other)]
    # A month at either portfolio's start can hold a handful of loans, and next to no information.
    noise = np.diag(pair[0].noise) + np.diag(pair[1].noise)
    mean = ((since >= 0) & (since < YEAR)) / np.maximum(noise, np.median(noise))
    mean /= mean.sum(axis=1, keepdims=True)
    mean -= mean.mean(axis=0)
    series = [mean @ part.effect for part in pair]
    # The portfolios' noises are independent, so they add to each variance but not the covariance.
    net = [x @ x - np.trace(mean @ p.noise @ mean.T) for x, p in zip(series, pair, strict=True)]
    if min(net) <= 0:
        return 1.0
    return float(np.clip(series[0] @ series[1] / np.sqrt(net[0] * net[1]), -1, 1))


def factor_correlations(portfolios: Sequence[Exogenous | None]) -> Floats:
    """A valid correlation matrix. Portfolios given as None move with the sum of the others."""
    known = [i for i, part in enumerate(portfolios) if part is not None]
    parts = [part for part in portfolios if part is not None]
    if not parts:
        return np.ones((len(portfolios), len(portfolios)))
    matrix = np.eye(len(parts))
    for i in range(len(parts)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = _yearly_correlation(parts[i], parts[j])
    roots = root(repaired(matrix), LEAST_VARIANCE)
    loadings = np.tile(roots.sum(axis=0), (len(portfolios), 1))
    loadings[known] = roots
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return np.clip(loadings @ loadings.T, -1, 1)
