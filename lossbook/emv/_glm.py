"""Binomial regression on categorical factors.

No design matrix is built: the information matrix is a set of cross-tabulations, so a step costs a
few passes over the cells however many levels there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lossbook.core.regression import Newton, maximise
from lossbook.emv._links import Floats, Ints, Link

TINY = 1e-13


def collapse(codes: Sequence[Ints], *counts: Floats) -> tuple[list[Ints], list[Floats]]:
    """Adds up `counts` over rows with the same codes, which must not be negative."""
    shape = [int(code.max()) + 1 for code in codes]
    key = np.ravel_multi_index(tuple(codes), shape)
    if np.prod(shape, dtype=float) <= 8 * len(key):
        keys = np.flatnonzero(np.bincount(key))
        sums = [np.bincount(key, count)[keys] for count in counts]
    else:
        keys, row = np.unique(key, return_inverse=True)
        sums = [np.bincount(row, count) for count in counts]
    return list(np.unravel_index(keys, shape)), [np.asarray(total, float) for total in sums]


def log_likelihood(rate: Floats, at_risk: Floats, events: Floats) -> float:
    """That of the ungrouped rows, so models compare however their cells are grouped."""
    rate = np.clip(rate, TINY, 1 - TINY)
    return float(np.sum(events * np.log(rate) + (at_risk - events) * np.log1p(-rate)))


@dataclass
class Regression:
    """Coefficients are the intercept, then each factor's levels, in the span of `basis`."""

    codes: Sequence[Ints]
    sizes: Sequence[int]
    at_risk: Floats
    events: Floats
    link: Link
    basis: Floats
    offset: Floats | float = 0.0

    @property
    def blocks(self) -> list[slice]:
        ends = 1 + np.cumsum(self.sizes)
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    def predictor(self, beta: Floats) -> Floats:
        eta = np.full(len(self.at_risk), beta[0]) + self.offset
        for code, block in zip(self.codes, self.blocks, strict=True):
            eta += beta[block][code]
        return eta

    def cross_products(self, weight: Floats) -> Floats:
        blocks = self.blocks
        matrix = np.zeros((len(self.basis), len(self.basis)))
        matrix[0, 0] = weight.sum()
        for i, (code, size) in enumerate(zip(self.codes, self.sizes, strict=True)):
            matrix[0, blocks[i]] = total = np.bincount(code, weight, size)
            matrix[blocks[i], blocks[i]] = np.diag(total)
            for j in range(i):
                table = np.bincount(self.codes[j] * size + code, weight, self.sizes[j] * size)
                matrix[blocks[j], blocks[i]] = table.reshape(self.sizes[j], size)
        return matrix + np.triu(matrix, 1).T

    def identified(self) -> bool:
        matrix = self.basis.T @ self.cross_products(np.ones(len(self.at_risk))) @ self.basis
        values = linalg.eigvalsh(matrix)
        return bool(values[0] > 1e-11 * values[-1])

    def derivatives(self, eta: Floats, rate: Floats) -> tuple[Floats, Floats]:
        """The score and the Fisher information."""
        rate = np.clip(rate, TINY, 1 - TINY)
        slope = np.maximum(self.link.slope(eta), TINY)
        ratio = slope / (rate * (1 - rate))
        residual = (self.events - self.at_risk * rate) * ratio
        parts = [np.bincount(c, residual, n) for c, n in zip(self.codes, self.sizes, strict=True)]
        score = np.concatenate([[residual.sum()], *parts])
        return score, self.cross_products(self.at_risk * slope * ratio)

    def step(self, beta: Floats, precision: Floats | None = None) -> tuple[Floats, Floats]:
        """One step of Fisher scoring from `beta`, and the covariance of the coefficients."""
        eta = self.predictor(beta)
        score, information = self.derivatives(eta, self.link.rate(eta))
        if precision is not None:
            score, information = score - precision * beta, information + np.diag(precision)
        inverse = linalg.pinvh(self.basis.T @ information @ self.basis, rtol=1e-14)
        covariance = self.basis @ inverse @ self.basis.T
        return beta + covariance @ score, covariance

    def fit(
        self, start: Floats, precision: Floats | None = None, tolerance: float = 1e-9
    ) -> Floats:
        """Maximum likelihood, or the posterior mode under normal priors of the given precision."""
        ridge = np.zeros(len(start)) if precision is None else precision

        def newton(beta: Floats) -> Newton:
            eta = self.predictor(beta)
            rate = self.link.rate(eta)
            value = log_likelihood(rate, self.at_risk, self.events) - float(ridge @ beta**2) / 2
            score, information = self.derivatives(eta, rate)
            score = self.basis.T @ (score - ridge * beta)
            information = self.basis.T @ (information + np.diag(ridge)) @ self.basis
            move = np.linalg.solve(information + 1e-10 * np.eye(len(score)), score)
            settled = bool(move @ score < tolerance)
            # A long step that gains nothing runs along a flat ridge, and is not taken.
            wanted = not settled or np.abs(move).max() < 0.1
            return Newton(self.basis @ move * wanted, settled, information, value)

        failure = "The EMV model did not converge. Fit fewer components."
        beta, last = maximise(newton, start, 1.5, failure)
        return beta + last.step
