"""Vasicek's law for each subgroup, joined by a Gaussian copula."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from lossbook.core.correlation import root
from lossbook.errors import InputError
from lossbook.securitisation._vasicek import conditional_pd


def loadings(correlation: ArrayLike, size: int) -> NDArray:
    """An L with L·Lᵀ = C, its strongest factor first. Unlike Cholesky's, it allows a singular C."""
    matrix = np.asarray(correlation, float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise InputError(f"{size} subgroups need a {size} by {size} correlation matrix.")
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise InputError("A correlation matrix must be symmetric, with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-8:
        raise InputError(
            "These correlations between subgroups cannot all hold at once: "
            f"their matrix has the eigenvalue {least:.3g}."
        )
    # An eigenvector's sign is the linear algebra library's whim, and must not change the draws.
    factors = root(matrix)
    return (factors * np.where(factors.sum(axis=0) < 0, -1, 1))[:, ::-1]


def simulate_subgroups(
    pd: ArrayLike,
    rho: ArrayLike,
    weight: ArrayLike,
    between: ArrayLike = 1.0,
    *,
    loans: ArrayLike | None = None,
    scenarios: int = 100_000,
    seed: int = 0,
) -> NDArray[np.float64]:
    """Each subgroup's loss in each scenario, as an array (scenarios, subgroups).

    `pd`, `rho` (the asset correlation within it) and `weight` (exposure × LGD) have a value for
    each subgroup, all for the same horizon. `between` correlates the subgroups' factors: a
    matrix, or one number for every pair. `loans` gives each subgroup that many equal loans;
    without it they are infinitely many.

    >>> losses = simulate_subgroups(pd=[0.04, 0.1], rho=0.05, weight=[300, 150], between=0.6)
    >>> losses.mean(axis=0).round().tolist()
    [12.0, 15.0]
    """
    try:
        pd, rho, weight = np.broadcast_arrays(*np.atleast_1d(pd, rho, weight))
        if loans is not None:
            loans = np.broadcast_to(loans, pd.shape)
    except ValueError:
        raise InputError("pd, rho, weight and loans need one value for each subgroup.") from None
    if pd.ndim != 1 or not np.all(np.isfinite(weight) & (weight >= 0)):
        raise InputError("Give each subgroup one weight (exposure × LGD) that is not negative.")
    if scenarios < 1 or (loans is not None and not np.all(np.asarray(loans) >= 1)):
        raise InputError("scenarios and loans must be at least 1.")
    lower = loadings(between, len(pd))
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal((scenarios, len(pd)))
    # One draw from each slice of the strongest factor steadies the tail.
    slices = (rng.permutation(scenarios) + rng.random(scenarios)) / scenarios
    draws[:, 0] = special.ndtri(np.clip(slices, 1e-16, 1 - 1e-16))
    rates = conditional_pd(pd, rho, draws @ lower.T)
    if loans is not None:
        count = np.rint(loans).astype(np.int64)
        rates = rng.binomial(count, rates) / count
    return rates * weight


def herfindahl(amounts: ArrayLike) -> float:
    """The sum of squared shares: 1 ÷ n for n equal parts, and 1 for a single one."""
    values = np.asarray(amounts, float)
    return float((values**2).sum() / values.sum() ** 2)
