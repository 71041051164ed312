"""Traffic lights: how a comparison becomes red, amber, green or too little data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossbook.validation._binary import Discrimination
from lossbook.validation._continuous import CommonError, t_test
from lossbook.validation._inputs import Floats, pairs
from lossbook.validation._settings import BacktestSettings
from lossbook.validation._stability import Stability

RED, AMBER, GREEN, THIN, NOT_RUN = "red", "amber", "green", "too little data", "not run"
AGEING = "ageing"
WORST_FIRST = (RED, AMBER, GREEN, THIN, AGEING, NOT_RUN)


@dataclass(frozen=True)
class Verdict:
    """`low` to `high` is the band outside which the light is amber."""

    light: str
    predicted: float = math.nan
    realised: float = math.nan
    low: float = math.nan
    high: float = math.nan
    p_value: float = math.nan

    @property
    def miss(self) -> float:
        """The outcome's excess over the forecast, as a share of it."""
        return self.excess(self.realised)

    def excess(self, value: float) -> float:
        return (value - self.predicted) / abs(self.predicted) if self.predicted else math.nan


def worst(lights: Iterable[str]) -> str:
    return min(lights, key=WORST_FIRST.index, default=NOT_RUN)


def _light(
    p_value: float,
    predicted: float,
    realised: float,
    settings: BacktestSettings,
    thin: bool = False,
) -> str:
    """On `thin` data a large miss is usual, so only its significance counts."""
    if math.isnan(p_value):
        return THIN
    miss, material = abs(realised - predicted), settings.materiality * abs(predicted)
    if miss >= min(settings.tolerance * abs(predicted), material):
        if p_value < settings.red_level:
            return RED
        if p_value < settings.amber_level:
            return RED if miss > 2 * material and not thin else AMBER
    return THIN if thin else AMBER if miss > material else GREEN


def shared(verdict: Verdict, tests: int, settings: BacktestSettings) -> str:
    """The verdict's light when it is one of several tests that share a light (Bonferroni)."""
    if verdict.light not in (RED, AMBER):
        return verdict.light
    light = _light(verdict.p_value * tests, verdict.predicted, verdict.realised, settings)
    # Not significant is not the same as sound, so a miss on its own test stays amber.
    return AMBER if light == GREEN else light


def band(draws: Floats, level: float) -> Floats:
    """The central band that leaves out the share `level` of the draws."""
    return np.quantile(draws, [level / 2, 1 - level / 2], axis=0, method="inverted_cdf")


def judge_draws(
    predicted: float,
    realised: float,
    draws: Floats,
    events: float,
    settings: BacktestSettings,
    tests: int = 1,
) -> Verdict:
    """Where an outcome falls among draws of what the model allows, on either side.

    `events` is how many were expected. `tests` is how many tests share the light (Bonferroni).
    """
    tail = min(np.mean(draws >= realised), np.mean(draws <= realised))
    p_value = min(1.0, 2 * tests * float(tail)) if math.isfinite(realised) else math.nan
    light = _light(p_value, predicted, realised, settings, events < settings.min_events)
    low, high = band(draws, settings.amber_level / tests)
    return Verdict(light, predicted, realised, low, high, p_value)


def judge_mean(
    predicted: ArrayLike,
    realised: ArrayLike,
    history: float,
    settings: BacktestSettings,
    common: CommonError | None = None,
) -> Verdict:
    """The t-test of a mean that was calibrated on `history` cases (infinity if it was given).

    `common` is what moves all the cases together.
    """
    x, y = pairs(predicted, realised)
    if len(y) < settings.min_cases:
        return Verdict(THIN, *((x.mean(), y.mean()) if len(y) else ()))
    calibration = float((y - x).std(ddof=1)) / math.sqrt(max(history, 1))
    size, known = common or CommonError()
    test = t_test(x, y, math.hypot(calibration, size))
    if not test.error > 0:
        return Verdict(THIN, x.mean(), y.mean())
    # Satterthwaite's degrees of freedom, as the common part rests on few years.
    share = (size / test.error) ** 2
    freedom = 1 / max((1 - share) ** 2 / (len(y) - 1) + share**2 / known, 1e-9)
    p_value = 2 * float(special.stdtr(freedom, -abs(test.statistic)))
    reach = test.error * special.stdtrit(freedom, 1 - settings.amber_level / 2)
    light = _light(p_value, x.mean(), y.mean(), settings)
    return Verdict(light, x.mean(), y.mean(), x.mean() - reach, x.mean() + reach, p_value)


def judge_ranking(found: Discrimination, settings: BacktestSettings, tests: int = 1) -> Verdict:
    fewest = min(found.events, found.observations - found.events)
    if fewest < settings.min_events or math.isnan(found.auc_error):
        return Verdict(THIN)
    score = (found.gini - settings.min_gini) / max(2 * found.auc_error, 1e-12)
    p_value = min(1.0, tests * float(special.ndtr(score)))
    light = GREEN if score >= 0 else RED if p_value < settings.red_level else AMBER
    # A Gini that could as well be zero shows nothing.
    if light == GREEN and found.gini < 2 * found.auc_error * special.ndtri(
        1 - settings.amber_level
    ):
        light = THIN
    return Verdict(light, realised=found.gini, low=settings.min_gini, p_value=p_value)


def judge_stability(found: Stability, settings: BacktestSettings) -> str:
    """A small sample has a high index by chance, so a shift must also be significant."""
    if found.bins[["reference", "current"]].sum().min() < settings.min_cases:
        return THIN
    p_value = found.chi_squared.p_value
    if found.index > settings.stability_red and p_value < settings.red_level:
        return RED
    if found.index > settings.stability_amber:
        return AMBER if p_value < settings.amber_level else THIN
    return GREEN


def judge_drift(change: float, months: int, settings: BacktestSettings) -> str:
    """The thresholds are for one month, and grow as a random walk does over a longer gap."""
    if math.isnan(change):
        return NOT_RUN
    size = abs(change) / math.sqrt(months)
    return RED if size > settings.drift_red else AMBER if size > settings.drift_amber else GREEN
