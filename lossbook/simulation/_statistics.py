"""Estimates and standard errors from weighted scenarios in stratum order."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A simulated figure and its Monte Carlo standard error."""

    value: float
    standard_error: float


def _pair_weights(weight: np.ndarray, first: np.ndarray) -> np.ndarray:
    """What the squared step from each `first` to the next adds to the variance of a weighted sum.

    Neighbours lie in adjacent strata, so half their squared difference estimates the variance
    within one. Without strata that holds too.
    """
    at_ends = 1 + (first == 0), 1 + (first == len(weight) - 2)
    return (weight[first] ** 2 * at_ends[0] + weight[first + 1] ** 2 * at_ends[1]) / 4


def mean(values: np.ndarray, weight: np.ndarray) -> Estimate:
    variance = (np.diff(values) ** 2 * _pair_weights(weight, np.arange(len(values) - 1))).sum()
    return Estimate(float((values * weight).sum()), float(np.sqrt(variance)))


class Distribution:
    """One figure over the scenarios. It sorts only what levels from `lowest` up can need."""

    def __init__(self, values: np.ndarray, weight: np.ndarray, lowest: float = 0.0) -> None:
        self.values, self.weight, count, most = values, weight, len(values), weight.max()
        # Twice a level's standard error is below this margin.
        needed = 1 - lowest + 2 * np.sqrt((1 - lowest) * most) + 2 * most
        below = int((1 - needed) / most) if needed < 1 else 0
        upper = values >= np.partition(values, below)[below] if below else np.ones(count, bool)
        rows = np.flatnonzero(upper)
        self.order = rows[np.argsort(values[rows], kind="stable")]
        ranked = weight[self.order].cumsum()
        self.cumulative = ranked + (weight.sum() - ranked[-1])
        pairs = np.flatnonzero(upper[:-1] | upper[1:])
        self._pairs = values[pairs], values[pairs + 1], _pair_weights(weight, pairs)

    def _rank(self, level: float) -> int:
        return min(int(self.cumulative.searchsorted(level - 1e-12)), len(self.order) - 1)

    def _at(self, level: float) -> float:
        return float(self.values[self.order[self._rank(level)]])

    def quantile(self, level: float) -> Estimate:
        """The least value with `level` at or below it; its error is from Woodruff's interval."""
        value, (one, other, weight) = self._at(level), self._pairs
        own = self.weight[self.order[self._rank(level)]]
        error = max(np.sqrt((weight * ((one > value) != (other > value))).sum()), own / 2)
        return Estimate(value, (self._at(level + 2 * error) - self._at(level - 2 * error)) / 4)

    def shortfall(self, level: float) -> Estimate:
        """The mean of the worst `1 - level` of outcomes."""
        value, (one, other, weight) = self._at(level), self._pairs
        beyond = self.order[self._rank(level) :]
        excess = ((self.values[beyond] - value) * self.weight[beyond]).sum()
        error = np.sqrt((weight * (np.maximum(one, value) - np.maximum(other, value)) ** 2).sum())
        return Estimate(float(value + excess / (1 - level)), float(error / (1 - level)))

    def tail_weights(self, level: float) -> np.ndarray:
        """The weights, adding up to 1, that give the shortfall. Ties share alike."""
        value = self._at(level)
        above, on = self.weight * (self.values > value), self.weight * (self.values == value)
        return (above + on * (1 - level - above.sum()) / on.sum()) / (1 - level)
