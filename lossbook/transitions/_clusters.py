"""Subgroups found by clustering cells of loans on their default experience."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy


def _likelihood(defaults: NDArray, at_risk: NDArray) -> NDArray:
    survivors = at_risk - defaults
    return (xlogy(defaults, defaults) + xlogy(survivors, survivors) - xlogy(at_risk, at_risk)).sum(
        axis=-1
    )


def cluster(defaults: NDArray, at_risk: NDArray, clusters: int) -> NDArray:
    """Number each cell's cluster, from 1 for the lowest default rate.

    Both arrays are (cells, periods). The two clusters whose default rates, period by period,
    a likelihood-ratio test tells apart least are merged until `clusters` remain. So cells share
    a cluster when they share both a level and a cycle, and a thin cell cannot stand alone.
    """
    defaults, at_risk = defaults.astype(float), at_risk.astype(float)
    cells = len(defaults)
    label, alive = np.arange(cells), np.ones(cells, bool)
    own = _likelihood(defaults, at_risk)

    def costs(i: int) -> NDArray:
        cost = own + own[i] - _likelihood(defaults + defaults[i], at_risk + at_risk[i])
        return np.where(alive & (np.arange(cells) != i), cost, np.inf)

    cost = np.array([costs(i) for i in range(cells)])
    for _ in range(cells - clusters):
        keep, drop = divmod(int(cost.argmin()), cells)
        defaults[keep] += defaults[drop]
        at_risk[keep] += at_risk[drop]
        own[keep] = _likelihood(defaults[keep], at_risk[keep])
        label[label == drop], alive[drop] = keep, False
        cost[drop] = cost[:, drop] = np.inf
        cost[keep] = cost[:, keep] = costs(keep)
    rate = np.where(alive, defaults.sum(axis=1) / np.maximum(at_risk.sum(axis=1), 1), np.inf)
    return np.argsort(np.argsort(rate, kind="stable"))[label] + 1
