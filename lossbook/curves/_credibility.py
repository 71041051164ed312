"""Monthly rates of one event by age, steadied where the data are thin.

Arrays have the shape (bands, ages).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

_NEIGHBOURS = 3
_POOLED_AGES = 12


@dataclass(frozen=True)
class Rates:
    rate: np.ndarray
    # The standard error of the running sum of the rates.
    error: np.ndarray
    # The weight of each band's own experience in its overall level, shape (bands,).
    credibility: np.ndarray


def book_rates(
    events: np.ndarray, at_risk: np.ndarray, min_at_risk: int, flat: bool, first_age: int | None
) -> Rates:
    """Events ÷ loans at risk. An age with too few loans is topped up from the ages around it."""
    own = _ratio(at_risk, np.maximum(at_risk, min_at_risk), 0)
    own[0, 0] = 1  # The month of origination is not like the ones after it.
    pooled = _pooled_rates(events[0], at_risk[0], min_at_risk)
    observed = np.flatnonzero(at_risk[0])
    if observed.size:
        pooled[observed[-1] + 1 :] = pooled[observed[-1]] if flat else 0
        pooled[: observed[0] if first_age is None else min(observed[0], first_age)] = 0
    rate = own * _ratio(events, at_risk, 0) + (1 - own) * pooled
    borrowed_variance = 1 / np.maximum(np.cumsum(at_risk * rate, axis=1), 1)
    return Rates(rate, _error(rate, at_risk, own, borrowed_variance), np.ones(1))


def band_rates(
    events: np.ndarray,
    at_risk: np.ndarray,
    parents: Rates,
    parent: np.ndarray,
    label: np.ndarray,
    prior_events: float,
) -> Rates:
    """Each band's rates, drawn towards those of `parents[parent]`.

    The parent's curve is scaled by (observed + k) ÷ (expected + k): over all bands with the same
    `label` (all diesels, say), then over the band's ages, its neighbouring ages, and each age. So
    a band needs few events to set its level and more to set its shape, and one with plenty keeps
    its own rates.
    """

    def over_label(values: np.ndarray) -> np.ndarray:
        # Without this step, an effect spread over many thin bands would be shrunk away in each.
        shared = np.bincount(label, values.sum(axis=1))[label]
        return np.where(at_risk.any(axis=1), shared, 0)[:, None]

    inherited = parents.rate[parent]
    expected = (at_risk * inherited).sum(axis=1)
    rate = inherited
    # On the first split a label has one band, whose events must not count twice.
    totals: list[Callable[[np.ndarray], np.ndarray]] = [
        _over_all_ages,
        _over_neighbours,
        np.asarray,
    ]
    for total in [over_label, *totals] if len(np.unique(label)) < len(label) else totals:
        scale = _ratio(total(events) + prior_events, total(at_risk * rate) + prior_events, 1)
        rate = np.minimum(rate * scale, 1)
    # Together, the bands of one parent must expect as many events as it does at each age.
    wanted, reached = np.zeros((2, *parents.rate.shape))
    np.add.at(wanted, parent, at_risk * inherited)
    np.add.at(reached, parent, at_risk * rate)
    if prior_events:
        rate = np.minimum(rate * np.where(at_risk > 0, _ratio(wanted, reached, 1)[parent], 1), 1)

    so_far = np.cumsum(at_risk * rate, axis=1)
    parent_variance = _ratio(parents.error, np.cumsum(parents.rate, axis=1), 0)[parent] ** 2
    borrowed_variance = 1 / np.maximum(so_far + prior_events, 1)
    borrowed_variance += _ratio(prior_events, so_far + prior_events, 1) ** 2 * parent_variance
    own = _ratio(at_risk * rate, at_risk * rate + prior_events, 0)
    credibility = _ratio(expected, expected + prior_events, 0)
    return Rates(rate, _error(rate, at_risk, own, borrowed_variance), credibility)


def _error(
    rate: np.ndarray, at_risk: np.ndarray, own: np.ndarray, borrowed_variance: np.ndarray
) -> np.ndarray:
    """Greenwood's error for the band's own part, plus that of the borrowed part.

    The two rest partly on the same events, so the errors are added and not their squares.
    """
    greenwood = np.cumsum(own**2 * _ratio(rate, at_risk * (1 - rate), 0), axis=1)
    return np.sqrt(greenwood) + np.cumsum((1 - own) * rate, axis=1) * np.sqrt(borrowed_variance)


def _pooled_rates(events: np.ndarray, at_risk: np.ndarray, min_at_risk: int) -> np.ndarray:
    """At each age, the rate over the fewest surrounding ages that hold enough loan-months."""
    ages = np.arange(len(events))
    pooled, done = np.zeros(len(ages)), np.zeros(len(ages), bool)
    sums = np.cumsum(np.pad([events, at_risk, at_risk > 0], ((0, 0), (1, 0))), axis=1)
    enough = np.minimum([0, _POOLED_AGES * min_at_risk, _POOLED_AGES], sums[:, -1])[:, None]
    for reach in ages:
        last, first = np.minimum(ages + reach + 1, len(ages)), np.maximum(ages - reach, 0)
        within = sums[:, last] - sums[:, first]
        ready = ~done & (within >= enough).all(axis=0)
        pooled[ready] = _ratio(within[0], within[1], 0)[ready]
        done |= ready
    return pooled


def _over_all_ages(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=1, keepdims=True)


def _over_neighbours(values: np.ndarray) -> np.ndarray:
    return convolve1d(values, np.ones(2 * _NEIGHBOURS + 1), axis=1, mode="constant")


def _ratio(top: np.ndarray | float, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(bottom.shape, float(otherwise)), where=bottom > 0)
