"""The size and persistence of the exogenous component, net of sampling noise.

The estimated effects are z = Xβ + e + noise. The noise's covariance is known from the fit. The
cycle e has variance σ², of which a share follows a first-order autoregression and the rest is
independent from month to month.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from lossbook.emv._links import Floats, Ints

# (autoregressive coefficient, the share of variance that follows it). The first is independence.
SHAPES = [(0.0, 0.0)] + [(p, s) for p in (0.5, 0.8, 0.92, 0.97) for s in (0.35, 0.7, 0.9, 1.0)]
SIGMAS = np.concatenate([[0], np.geomspace(0.004, 2.5, 70)])
HALF_CHI2_95 = 1.920729


def _autocorrelation(shape: tuple[float, float], lags: Ints) -> Floats:
    return np.where(lags == 0, 1.0, shape[1] * shape[0] ** lags)


@dataclass(frozen=True)
class Exogenous:
    """Each month's estimated effect, and the covariance of its sampling noise."""

    months: Ints
    effect: Floats
    noise: Floats

    @classmethod
    def centred(cls, months: Ints, effect: Floats, noise: Floats) -> "Exogenous":
        """From effects that sum to zero, whose level the thinnest months would otherwise set."""
        raw = cls(months, effect, noise + np.diag(noise).mean())
        weight = np.linalg.solve(
            raw.noise + raw.sigma() ** 2 * np.eye(len(months)), np.ones(len(months))
        )
        centre = np.eye(len(months)) - weight / weight.sum()
        noise = centre @ noise @ centre.T
        # Centring takes away the noise of the mean. Putting it back makes the matrix invertible.
        return cls(months, centre @ effect, noise + 1 / np.sum(1 / np.diag(noise)))

    def within(self, kept: np.ndarray) -> "Exogenous":
        if kept.all():
            return self
        return Exogenous(self.months[kept], self.effect[kept], self.noise[np.ix_(kept, kept)])

    @property
    def lags(self) -> Ints:
        return np.abs(self.months[:, None] - self.months)

    def _spectrum(self, shape: tuple[float, float]) -> tuple[Floats, Floats]:
        # In this basis the covariance of z is diagonal for every σ: 1 + σ² × the eigenvalue.
        values, vectors = linalg.eigh(_autocorrelation(shape, self.lags), self.noise)
        return np.maximum(values, 0), vectors

    @cached_property
    def _independent(self) -> tuple[Floats, Floats]:
        return self._spectrum(SHAPES[0])

    @cached_property
    def _spectra(self) -> list[tuple[Floats, Floats]]:
        return [self._independent, *map(self._spectrum, SHAPES[1:])]

    def moments(self, terms: Floats, sigmas: Floats, independent: bool = False) -> "Moments":
        """Weighted cross-products of (1, terms, z), for each shape and σ."""
        data = np.column_stack([np.ones(len(self.months)), terms, self.effect])
        grams, determinants = [], []
        for values, vectors in [self._independent] if independent else self._spectra:
            rotated, variance = vectors.T @ data, 1 + np.outer(sigmas**2, values)
            grams.append((rotated.T / variance[:, None, :]) @ rotated)
            determinants.append(np.log(variance).sum(axis=1))
        return Moments(np.array(grams), np.array(determinants))

    def sigma(self, terms: Floats | None = None) -> float:
        """The standard deviation of the months seen, by restricted maximum likelihood."""
        given = np.empty((len(self.months), 0)) if terms is None else terms

        def loss(sigmas: Floats) -> Floats:
            return -self.moments(given, np.atleast_1d(sigmas), True).likelihood()[0]

        best = int(np.argmin(loss(SIGMAS)))
        if best == 0:
            return 0.0
        bounds = SIGMAS[best - 1], SIGMAS[min(best + 1, len(SIGMAS) - 1)]
        found = optimize.minimize_scalar(lambda s: loss(s)[0], bounds=bounds, method="bounded")
        return float(found.x)


@dataclass(frozen=True)
class Moments:
    gram: Floats
    log_determinant: Floats

    def of(self, terms: list[int]) -> "Moments":
        kept = np.array([0, *(term + 1 for term in terms), -1])
        return Moments(self.gram[..., kept[:, None], kept], self.log_determinant)

    def coefficients(self) -> Floats:
        solved = np.linalg.solve(self.gram[..., :-1, :-1], self.gram[..., :-1, -1:])
        return np.asarray(solved[..., 0], float)

    def likelihood(self, restricted: bool = True) -> Floats:
        """The log-likelihood at the best β, up to a constant: shapes by σs."""
        explained = np.sum(self.coefficients() * self.gram[..., :-1, -1], axis=-1)
        deviance = self.log_determinant + self.gram[..., -1, -1] - explained
        if restricted:
            deviance += np.linalg.slogdet(self.gram[..., :-1, :-1])[1]
        return -deviance / 2


@dataclass(frozen=True)
class Cycle:
    """σ with its 95% interval, and the weight of each of `SHAPES`."""

    sigma: float
    low: float
    high: float
    shape_weights: Floats

    def autocorrelation(self, lags: Ints) -> Floats:
        by_lag = np.array([_autocorrelation(s, np.arange(lags.max() + 1)) for s in SHAPES])
        return (self.shape_weights @ by_lag)[lags]

    def forecast(self, seen: Exogenous, residual: Floats, months: Ints) -> tuple[Floats, Floats]:
        """The mean and variance of the cycle in `months`, given its noisy past."""
        past = self.sigma**2 * self.autocorrelation(seen.lags) + seen.noise
        cross = self.sigma**2 * self.autocorrelation(np.abs(months[:, None] - seen.months))
        gain = np.linalg.solve(past, cross.T).T
        return gain @ residual, np.maximum(self.sigma**2 - np.sum(gain * cross, axis=1), 0)


def fit_cycle(exogenous: Exogenous, terms: Floats | None = None) -> Cycle:
    """The cycle that is left once `terms` (months by regressors) have explained what they can."""
    terms = np.empty((len(exogenous.months), 0)) if terms is None else terms
    sigma = exogenous.sigma(terms)
    grid = np.unique(np.append(SIGMAS, sigma))
    likelihood = exogenous.moments(terms, grid).likelihood()
    margin = likelihood.max(axis=0) - likelihood.max() + HALF_CHI2_95
    first, last = np.flatnonzero(margin >= 0)[[0, -1]]

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(grid):
            return float(grid[inside])
        return float(np.interp(0, margin[[outside, inside]], grid[[outside, inside]]))

    # Averaging the shapes by their likelihood keeps forecasts from jumping between runs.
    at_sigma = likelihood[:, np.searchsorted(grid, sigma)]
    weights = np.exp(at_sigma - at_sigma.max())
    low, high = min(crossing(first, first - 1), sigma), max(crossing(last, last + 1), sigma)
    return Cycle(sigma, low, high, weights / weights.sum())
