"""Whether a driver is distributed as it was."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lossbook.validation._binary import ChiSquared
from lossbook.validation._inputs import Floats, as_floats, quantile_edges

_MOST_CATEGORIES = 25


@dataclass(frozen=True, eq=False)
class Stability:
    """`bins` has a `bin` label and the counts in the `reference` and `current` samples."""

    index: float
    chi_squared: ChiSquared
    bins: pd.DataFrame


def stability(reference: ArrayLike, current: ArrayLike, bins: int = 10) -> Stability:
    """The stability index, and the chi-squared test that both samples share one distribution.

    Bins come from the reference sample. Missing values have their own, as do new categories. A bin
    that is empty in one sample counts half a case there, which keeps the index finite.
    """
    samples = pd.Series(reference), pd.Series(current)
    numeric = all(pd.api.types.is_any_real_numeric_dtype(s) or s.isna().all() for s in samples)
    labels, codes = _by_value(samples, bins) if numeric else _by_category(samples)
    counts = np.array([np.bincount(each, minlength=len(labels)) for each in codes], dtype=float)
    table = pd.DataFrame({"bin": labels, "reference": counts[0], "current": counts[1]})
    used = counts.any(axis=0)
    table = table[used].astype({"reference": int, "current": int}).reset_index(drop=True)
    counts = counts[:, used]
    if not counts.sum(axis=1).all():
        return Stability(math.nan, ChiSquared.of(math.nan, 0), table)
    return Stability(stability_index(counts), homogeneity(counts), table)


def stability_index(counts: Floats) -> float:
    """The index of two rows of counts."""
    before, after = np.maximum(counts, 0.5) / counts.sum(axis=1, keepdims=True)
    return float(np.sum((after - before) * np.log(after / before)))


def _by_value(samples: tuple[pd.Series, ...], bins: int) -> tuple[list[str], list[np.ndarray]]:
    values = [as_floats(sample) for sample in samples]
    edges = quantile_edges(values[0][np.isfinite(values[0])], bins)
    labels = [f"up to {edge:,.6g}" for edge in edges]
    for i in np.flatnonzero(np.nextafter(edges[:-1], np.inf) == edges[1:]):
        labels[i : i + 2] = f"below {edges[i + 1]:,.6g}", f"{edges[i + 1]:,.6g}"
    labels += [f"above {edges[-1]:,.6g}" if len(edges) else "any value", "(missing)"]
    codes = [np.where(np.isfinite(v), np.searchsorted(edges, v), len(edges) + 1) for v in values]
    return labels, codes


def _by_category(samples: tuple[pd.Series, ...]) -> tuple[list[str], list[np.ndarray]]:
    texts = [sample.astype("string") for sample in samples]
    sizes = texts[0].value_counts().sort_index().sort_values(ascending=False, kind="stable")
    known = sizes.index[:_MOST_CATEGORIES]
    codes = []
    for text in texts:
        each, distinct = text.factorize()  # A missing value is -1, and so takes the last code.
        found = known.get_indexer(distinct)
        codes.append(np.append(np.where(found < 0, len(known), found), len(known) + 1)[each])
    return [*known, "(other)", "(missing)"], codes


def homogeneity(counts: Floats) -> ChiSquared:
    """Pearson's test on two rows of counts. The smallest columns merge until each expects five."""
    totals = counts.sum(axis=1)
    if not totals.all():
        return ChiSquared.of(math.nan, 0)
    least = 5 * totals.sum() / totals.min()
    columns = sorted((column for column in counts.T if column.any()), key=sum)
    while len(columns) > 1 and columns[0].sum() < least:
        columns = sorted([columns[0] + columns[1], *columns[2:]], key=sum)
    observed = np.column_stack(columns)
    expected = np.outer(totals, observed.sum(axis=0)) / totals.sum()
    return ChiSquared.of(np.sum((observed - expected) ** 2 / expected), len(columns) - 1)
