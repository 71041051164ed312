"""Checks on the arrays that the statistics take."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from lossbook.errors import InputError

Floats = NDArray[np.float64]


def as_floats(values: ArrayLike) -> Floats:
    try:
        return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected one column of numbers: {error}") from error


def pairs(predicted: ArrayLike, realised: ArrayLike) -> tuple[Floats, Floats]:
    """The cases that have both values. Results give their number, as `observations`."""
    x, y = as_floats(predicted), as_floats(realised)
    if len(x) != len(y):
        raise InputError(f"There are {len(x)} predictions for {len(y)} outcomes.")
    known = np.isfinite(x) & np.isfinite(y)
    return x[known], y[known]


def binary_pairs(predicted: ArrayLike, outcome: ArrayLike) -> tuple[Floats, Floats]:
    x, y = pairs(predicted, outcome)
    if np.any((y < 0) | (y > 1)):
        raise InputError("Outcomes must be 0 or 1, or a probability where they are still open.")
    return x, y


def check_probabilities(values: ArrayLike) -> None:
    array = np.asarray(values, dtype=float)
    if not np.all((array >= 0) & (array <= 1)):
        raise InputError("Probabilities must be fractions between 0 and 1.")


def quantile_edges(values: Floats, bins: int) -> Floats:
    """Upper edges, inclusive, of about `bins` equal bins that never split tied values.

    A value that fills a bin by itself gets one, so a move away from it shows in either direction.
    """
    if not len(values):
        return np.array([])
    edges = np.quantile(values, np.arange(1, bins) / bins, method="inverted_cdf")
    distinct, counts = np.unique(values, return_counts=True)
    heavy = distinct[(counts > 1) & (counts >= len(values) / bins)]
    return np.unique(np.r_[edges, heavy, np.nextafter(heavy, -np.inf)])
