"""Estimates and standard errors from weighted scenarios in stratum order."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A simulated figure and its Monte Carlo standard error."""

    value: float
    standard_error: float


def _error(values: np.ndarray, weight: np.ndarray) -> float:
    """The standard error of a weighted sum.

    Neighbours lie in adjacent strata, so half their squared difference estimates the variance
    within one. Without strata that holds too.
    """
    steps = np.diff(values) ** 2 / 2
    variance = (np.append(steps[0], steps) + np.append(steps, steps[-1])) / 2
    return float(np.sqrt((weight**2 * variance).sum()))


def mean(values: np.ndarray, weight: np.ndarray) -> Estimate:
    return Estimate(float((values * weight).sum()), _error(values, weight))


class Distribution:
    """One figure over the scenarios."""

    def __init__(self, values: np.ndarray, weight: np.ndarray) -> None:
        self.values, self.weight = values, weight
        self.order = np.argsort(values, kind="stable")
        self.cumulative = weight[self.order].cumsum()

    def _rank(self, level: float) -> int:
        return min(int(np.searchsorted(self.cumulative, level - 1e-12)), len(self.order) - 1)

    def _at(self, level: float) -> float:
        return float(self.values[self.order[self._rank(level)]])

    def quantile(self, level: float) -> Estimate:
        """The least value with `level` at or below it; its error is from Woodruff's interval."""
        value = self._at(level)
        own = self.weight[self.order[self._rank(level)]]
        error = max(_error((self.values > value).astype(float), self.weight), own / 2)
        return Estimate(value, (self._at(level + 2 * error) - self._at(level - 2 * error)) / 4)

    def shortfall(self, level: float) -> Estimate:
        """The mean of the worst `1 - level` of outcomes."""
        value = self._at(level)
        excess = mean(np.maximum(self.values - value, 0), self.weight)
        return Estimate(value + excess.value / (1 - level), excess.standard_error / (1 - level))

    def tail_weights(self, level: float) -> np.ndarray:
        """The weights, adding up to 1, that give the shortfall. Ties share alike."""
        value = self._at(level)
        above, on = self.weight * (self.values > value), self.weight * (self.values == value)
        return (above + on * (1 - level - above.sum()) / on.sum()) / (1 - level)
