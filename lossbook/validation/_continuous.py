"""Accuracy of a predicted amount or share, such as LGD."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from lossbook.validation._inputs import Floats, as_floats, pairs

# The prior share of the variance of one case's severity that is common to its year.
COMMON_SHARE = 0.03


@dataclass(frozen=True)
class Accuracy:
    """`mse_of_mean` and `mad_of_mean` are the errors of predicting the realised mean for all."""

    observations: int
    mse: float = math.nan
    mad: float = math.nan
    mse_of_mean: float = math.nan
    mad_of_mean: float = math.nan
    r_squared: float = math.nan
    spearman: float = math.nan


@dataclass(frozen=True)
class TTest:
    """`difference` is the mean of realised less predicted. `p_value` is two-sided."""

    observations: int
    difference: float = math.nan
    error: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan


class CommonError(NamedTuple):
    """A standard deviation, and the degrees of freedom with which it is known."""

    size: float = 0.0
    freedom: float = math.inf


def _varies(values: Floats) -> bool:
    return bool(np.ptp(values) > 1e-12 * max(1.0, np.abs(values).max()))


def accuracy(predicted: ArrayLike, realised: ArrayLike) -> Accuracy:
    """R² is 1 − MSE ÷ the MSE of the mean, so it is negative for a model worse than the mean."""
    x, y = pairs(predicted, realised)
    if len(y) < 2:
        return Accuracy(len(y))
    mse, spread = float(np.mean((y - x) ** 2)), float(y.var())
    spearman = math.nan
    if _varies(x) and _varies(y):
        spearman = float(np.corrcoef(pd.Series(x).rank(), pd.Series(y).rank())[0, 1])
    return Accuracy(
        observations=len(y),
        mse=mse,
        mad=float(np.abs(y - x).mean()),
        mse_of_mean=spread,
        mad_of_mean=float(np.abs(y - y.mean()).mean()),
        r_squared=1 - mse / spread if _varies(y) else math.nan,
        spearman=spearman,
    )


def common_error(misses: ArrayLike, years: ArrayLike) -> CommonError:
    """How far a year's mean miss strays for reasons that its cases share.

    It is the spread between past `years`, net of sampling noise, with the prior as one more year.
    The model's level rests on those years too, which adds to the error.
    """
    values = pd.Series(as_floats(misses)).dropna()
    if len(values) < 2:
        return CommonError()
    groups = values.groupby(np.asarray(years)[values.index])
    sizes, variance, freedom = groups.size(), values.var(), groups.ngroups - 1
    between = 0.0
    if 0 < freedom < len(values) - 1:  # One-way analysis of variance, with random effects.
        within = ((values - groups.transform("mean")) ** 2).sum() / (len(values) - len(sizes))
        spread = sizes @ (groups.mean() - values.mean()) ** 2 - freedom * within
        between = max(spread, 0) / (len(values) - sizes @ sizes / len(values))
    measured, assumed = freedom * between, COMMON_SHARE * variance
    blended = (measured + assumed) / (freedom + 1) * (1 + sizes @ sizes / len(values) ** 2)
    certainty = freedom * (1 + assumed / measured) ** 2 if measured else math.inf
    return CommonError(math.sqrt(blended), certainty)


def t_test(predicted: ArrayLike, realised: ArrayLike, calibration_error: float = 0.0) -> TTest:
    """The paired t-test. `calibration_error` is the standard error of the mean prediction."""
    x, y = pairs(predicted, realised)
    if len(y) < 2:
        return TTest(len(y))
    misses = y - x
    difference = float(misses.mean())
    variance = misses.var(ddof=1) / len(y) if _varies(misses) else 0.0
    error = math.sqrt(variance + calibration_error**2)
    if not error:
        return TTest(len(y), difference)
    statistic = difference / error
    p_value = 2 * float(special.stdtr(len(y) - 1, -abs(statistic)))
    return TTest(len(y), difference, error, statistic, p_value)
