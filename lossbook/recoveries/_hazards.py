"""Fits the chances of starting and stopping, by maximum likelihood on debt-months.

Each month of a spell is one trial, so an unfinished spell counts for as long as it was seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from lossbook.core.regression import Newton, maximise
from lossbook.recoveries._curves import Shape, SpellCurve

FLAT_FROM = (3, 4, 6, 9, 12, 18, 24, 36)
_SHAPES: tuple[Shape, ...] = ("power", "linear")
# Weak normal priors on the logit scale keep a thin book's estimates finite.
_CURVE_SD, _EFFECT_SD = 2.5, 1.0
_LONGEST, _FLAT_SUPPORT = 60, 30
_USUAL: tuple[Shape, int] = ("power", 12)

# The logit of the chance in each cell, and its derivative by each parameter.
Baseline = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Trials:
    """`events` of `count` trials, in a `cell` of the baseline, with drivers `x`."""

    cell: np.ndarray
    x: np.ndarray
    events: np.ndarray
    count: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0


def _fit(
    baseline: Baseline, centre: np.ndarray, trials: Trials, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The parameters (the baseline's first), their covariance and the log posterior."""
    cell, x, size = trials.cell, trials.x, len(centre)
    prior = np.concatenate([centre, np.zeros(x.shape[1])])
    precision = np.repeat([_CURVE_SD**-2, _EFFECT_SD**-2], [size, x.shape[1]])

    def newton(theta: np.ndarray) -> Newton:
        base, slopes = baseline(theta[:size])
        eta = base[cell] + x @ theta[size:] + trials.offset
        odds = np.exp(eta)
        value = np.sum(trials.events * eta - trials.count * np.log1p(odds))
        value -= 0.5 * precision @ (theta - prior) ** 2
        chance = odds / (1 + odds)
        residual = trials.events - trials.count * chance
        weight = trials.count * chance * (1 - chance)
        weighted = x * weight[:, None]
        by_cell = np.array([np.bincount(cell, w, len(base)) for w in (weight, *weighted.T)])
        cross = by_cell[1:] @ slopes
        information = np.diag(precision)
        information[:size, :size] += slopes.T * by_cell[0] @ slopes
        information[size:, size:] += x.T @ weighted
        information[size:, :size], information[:size, size:] = cross, cross.T
        score = np.concatenate([np.bincount(cell, residual, len(base)) @ slopes, residual @ x])
        score -= precision * (theta - prior)
        step = np.linalg.solve(information, score)
        return Newton(step, step @ score < 1e-3, information, float(value))

    failure = "The collections model did not converge. Name fewer recoveries.drivers."
    theta, last = maximise(newton, prior if start is None else start, failure=failure)
    return theta, np.linalg.inv(last.curvature), cast(float, last.value)


def fit_logistic(x: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and effects, and their covariance."""
    centre = logit([(events.sum() + 0.5) / (len(events) + 1)])
    trials = Trials(np.zeros(len(events), int), x, events)
    return _fit(lambda theta: (theta, np.ones((1, 1))), centre, trials)[:2]


def _baseline(forms: Sequence[tuple[Shape, int]]) -> Baseline:
    """Curves set by the logits of their first, last and flat chances, so always within 0 and 1."""
    months = np.arange(1, _LONGEST + 1)

    def baseline(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        base, slopes = (
            np.empty((len(forms), _LONGEST)),
            np.zeros((len(forms), _LONGEST, len(theta))),
        )
        for k, (shape, flat_from) in enumerate(forms):
            ends, early = expit(theta[3 * k : 3 * k + 3]), months < flat_from
            along = (
                np.log(months) / np.log(flat_from - 1)
                if shape == "power"
                else (months - 1) / (flat_from - 2)
            )
            mix = np.column_stack([(1 - along) * early, along * early, ~early])
            chance = np.exp(mix @ np.log(ends)) if shape == "power" else mix @ ends
            share = mix if shape == "power" else mix * ends / chance[:, None]
            base[k] = logit(chance)
            slopes[k, :, 3 * k : 3 * k + 3] = share * (1 - ends) / (1 - chance[:, None])
        return base.ravel(), slopes.reshape(-1, len(theta))

    return baseline


@dataclass(frozen=True, eq=False)
class SpellHazard:
    """The curves of first and later spells of one kind, and the drivers' effects on the logit."""

    forms: list[tuple[Shape, int]]
    theta: np.ndarray
    covariance: np.ndarray
    observed: pd.DataFrame
    """By `later` and `duration`: `at_risk`, `ended`, and the `expected` number to end."""

    @property
    def curves(self) -> list[SpellCurve]:
        ends = expit(self.theta[:6]).reshape(2, 3).tolist()
        return [SpellCurve.through(*form, *own) for form, own in zip(self.forms, ends, strict=True)]

    @property
    def effects(self) -> np.ndarray:
        return self.theta[6:]


def _likeliest(
    trials: Trials, centre: np.ndarray, start: np.ndarray, choices: Sequence[int]
) -> tuple[tuple[Shape, int], np.ndarray]:
    forms = [(shape, flat_from) for flat_from in choices for shape in _SHAPES]
    fits = [_fit(_baseline([form]), centre, trials, start) for form in forms]
    # Thin data cannot tell the forms apart, and a curve that flattens too soon has too high a
    # tail, so another form must beat the usual one clearly.
    values = [value + 2.0 * (form == _USUAL) for form, (*_, value) in zip(forms, fits, strict=True)]
    best = int(np.argmax(values))
    return forms[best], fits[best][0]


def fit_hazard(
    later: np.ndarray, duration: np.ndarray, x: np.ndarray, ended: np.ndarray, flat_from: int | None
) -> SpellHazard:
    cell = later * _LONGEST + np.minimum(duration, _LONGEST) - 1
    trials = Trials(cell, np.asfortranarray(x), ended.astype(float))
    centre = np.full(6, logit((ended.sum() + 0.5) / (len(ended) + 1)))
    forms: list[tuple[Shape, int]] = [("power", flat_from or 12)] * 2
    # The forms are chosen on grouped trials, with effects held at those of a thinned first fit.
    some = slice(None, None, 1 + len(cell) // 50_000)
    first = _fit(_baseline(forms), centre, Trials(cell[some], x[some], trials.events[some]))[0]
    tenths = np.clip(np.rint(10 * (x @ first[6:])), -99, 99).astype(int) + 99
    key = cell * 199 + tenths
    count = np.bincount(key, minlength=2 * _LONGEST * 199).reshape(2, -1)
    events = np.bincount(key, trials.events, count.size).reshape(2, -1)
    for k in range(2):
        seen = np.flatnonzero(count[k])
        grouped = Trials(
            seen // 199,
            np.empty((len(seen), 0)),
            events[k, seen],
            count[k, seen],
            (seen % 199 - 99) / 10,
        )
        # A flat part is carried on for years, so it must rest on enough months and endings.
        support = [
            (count if f <= _USUAL[1] else events)[k, (f - 1) * 199 :].sum() for f in FLAT_FROM
        ]
        longer = [f for f, size in zip(FLAT_FROM, support, strict=True) if size >= _FLAT_SUPPORT]
        choices = [flat_from] if flat_from else longer or FLAT_FROM[:1]
        own = slice(3 * k, 3 * k + 3)
        forms[k], first[own] = _likeliest(grouped, centre[own], first[own], choices)
    theta, covariance, _ = _fit(_baseline(forms), centre, trials, first)

    chance = expit(_baseline(forms)(theta[:6])[0][cell] + x @ theta[6:])
    totals = {"at_risk": None, "ended": trials.events, "expected": chance}
    observed = pd.DataFrame(
        {name: np.bincount(cell, weights, 2 * _LONGEST) for name, weights in totals.items()}
    ).assign(later=np.repeat([False, True], _LONGEST), duration=[*range(1, _LONGEST + 1)] * 2)
    return SpellHazard(forms, theta, covariance, observed[observed["at_risk"] > 0])
