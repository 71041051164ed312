"""Subgroups of like loans: by the values of their columns, or by clustering on defaults."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import xlogy

from lossbook.curves._bands import band_labels
from lossbook.errors import ConfigError
from lossbook.transitions._matrix import WHOLE_BOOK
from lossbook.transitions._settings import TransitionSettings

USUAL_COLUMNS = ("portfolio", "vehicle_type", "product")
_MOST_SUBGROUPS, _MOST_CELLS = 100, 2000


def combinations(columns: pd.DataFrame, settings: TransitionSettings) -> tuple[NDArray, list[str]]:
    """Each loan's position among the combinations of the columns' values, and their names."""
    cell, parts = np.zeros(len(columns), np.int64), list[list[str]]([[]])
    for column in columns.columns:
        values, edges = columns[column], settings.edges
        numeric = pd.api.types.is_numeric_dtype(values)
        if column in edges and not numeric:
            raise ConfigError(f"[transitions] edges are given for {column}, which is not numeric.")
        if pd.api.types.is_datetime64_any_dtype(values):
            values = values.dt.strftime("%Y")
        bands = band_labels(values, edges.get(column))
        labels = [
            f"{column} {label}" if numeric or label == WHOLE_BOOK else label
            for label in bands.categories
        ]
        seen, cell = np.unique(cell * len(labels) + bands.codes, return_inverse=True)
        parts = [[*parts[key // len(labels)], labels[key % len(labels)]] for key in seen]
    limit = _MOST_CELLS if settings.clusters else _MOST_SUBGROUPS
    if len(parts) > limit:
        remedy = "" if settings.clusters else ", or set clusters"
        raise ConfigError(
            f"[transitions] subgroups gives {len(parts):,} combinations, and the limit is "
            f"{limit:,}. Name fewer or coarser columns{remedy}."
        )
    return cell, [" | ".join(part) or WHOLE_BOOK for part in parts]


def cluster_names(counts: pd.DataFrame, cells: int, clusters: int) -> list[str]:
    """Each cell's cluster, from its `defaults` and loans `at_risk` by `cell` and `year`."""
    if not counts["defaults"].any():
        raise ConfigError(
            "[transitions] clusters needs a history of defaults, and the calibration window has "
            "none. Remove it, and the columns in subgroups are used as they are."
        )
    defaults, at_risk = (
        counts.pivot(index="cell", columns="year", values=name).reindex(range(cells)).fillna(0)
        for name in ("defaults", "at_risk")
    )
    numbers = cluster(defaults.to_numpy(), at_risk.to_numpy(), clusters)
    return [f"cluster {number:0{len(str(clusters))}}" for number in numbers]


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
