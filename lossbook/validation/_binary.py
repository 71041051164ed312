"""Calibration and discrimination of a probability: of default, of VT, of cure.

A statistic that the data cannot support is NaN, which the traffic lights read as too little data.
An outcome that is still open may be given as its probability.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from lossbook.errors import InputError
from lossbook.validation._inputs import binary_pairs, check_probabilities, quantile_edges


@dataclass(frozen=True)
class ChiSquared:
    statistic: float
    degrees_of_freedom: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, degrees_of_freedom: int) -> "ChiSquared":
        if degrees_of_freedom < 1:
            return cls(math.nan, 0, math.nan)
        p_value = special.chdtrc(degrees_of_freedom, statistic)
        return cls(float(statistic), degrees_of_freedom, float(p_value))


@dataclass(frozen=True, eq=False)
class Discrimination:
    """`curve` holds the ROC and CAP curves, from the highest prediction down: `share_of_cases`,
    `share_of_non_events` and `share_of_events`. Tied predictions are joined by a straight line."""

    observations: int
    events: float
    auc: float
    auc_error: float
    gini: float
    ks: float
    curve: pd.DataFrame


def _check_counts(cases: int, events: int, probability: float) -> None:
    check_probabilities(probability)
    if not 0 <= events <= cases:
        raise InputError(f"There cannot be {events} events among {cases} cases.")


def binomial_test(cases: int, events: int, probability: float) -> float:
    """The chance of this many events or more among independent cases. Small: predicted too low."""
    _check_counts(cases, events, probability)
    if not cases:
        return math.nan
    return float(special.betainc(events, cases - events + 1, probability)) if events else 1.0


def jeffreys_test(cases: int, events: int, probability: float) -> float:
    """The posterior chance that the true rate is below `probability`. Small: predicted too low."""
    _check_counts(cases, events, probability)
    if not cases:
        return math.nan
    return float(special.betainc(events + 0.5, cases - events + 0.5, probability))


def grades(
    predicted: ArrayLike, outcome: ArrayLike, bins: int = 10, least: float = 5
) -> pd.DataFrame:
    """Cases grouped by prediction: `cases`, `expected` and `events`.

    Neighbours merge until each grade expects `least` events and as many non-events.
    """
    p, y = binary_pairs(predicted, outcome)
    check_probabilities(p)
    grade = np.searchsorted(quantile_edges(p, bins), p)
    sums = [np.bincount(grade, weights) for weights in (None, p, y)]
    merged, open_grade = [], np.zeros(3)
    for row in np.column_stack(sums):
        open_grade = open_grade + row
        if open_grade[0] and min(open_grade[1], open_grade[0] - open_grade[1]) >= least:
            merged.append(open_grade)
            open_grade = np.zeros(3)
    if open_grade[0]:
        merged.append(open_grade + (merged.pop() if merged else 0))
    frame = pd.DataFrame(merged, columns=["cases", "expected", "events"], dtype=float)
    return frame.astype({"cases": int})


def hosmer_lemeshow(predicted: ArrayLike, outcome: ArrayLike, bins: int = 10) -> ChiSquared:
    """The out-of-sample test, with a degree of freedom for each of the `grades`."""
    table = grades(predicted, outcome, bins)
    expected = table["expected"]
    if table.empty or min(expected.min(), (table["cases"] - expected).min()) < 5:
        return ChiSquared.of(math.nan, 0)
    terms = (table["events"] - expected) ** 2 / (expected * (1 - expected / table["cases"]))
    return ChiSquared.of(terms.sum(), len(table))


def discrimination(predicted: ArrayLike, outcome: ArrayLike) -> Discrimination:
    """Concordance (AUC, ties at a half) with DeLong's standard error, Gini and KS."""
    score, y = binary_pairs(predicted, outcome)
    names = ["share_of_cases", "share_of_non_events", "share_of_events"]
    events, others = float(y.sum()), float(len(y) - y.sum())
    if min(events, others) < 1:
        nan = math.nan
        return Discrimination(len(y), events, nan, nan, nan, nan, pd.DataFrame(columns=names))
    _, level = np.unique(-score, return_inverse=True)
    hits, misses = np.bincount(level, y) / events, np.bincount(level, 1 - y) / others
    hit_rate, false_rate = np.cumsum(hits), np.cumsum(misses)
    outranked, outranking = 1 - false_rate + misses / 2, hit_rate - hits / 2
    auc = float(np.sum(hits * outranked))
    error = math.nan
    if min(events, others) > 1:
        error = math.sqrt(
            np.sum(hits * (outranked - auc) ** 2) / (events - 1)
            + np.sum(misses * (outranking - auc) ** 2) / (others - 1)
        )
    shares = np.cumsum(np.bincount(level)) / len(y), false_rate, hit_rate
    curve = pd.DataFrame({name: np.r_[0, s] for name, s in zip(names, shares, strict=True)})
    ks = float(np.abs(hit_rate - false_rate).max())
    return Discrimination(len(y), events, auc, error, 2 * auc - 1, ks, curve)
