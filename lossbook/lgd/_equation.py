"""Linear and logistic equations that choose their drivers and are stored as plain numbers.

The logistic fit is a quasi-likelihood one, so it also serves a loss rate: predictions stay within
0 and 1 and their mean is the target's. It is written here since a run makes dozens of fits, which
take less time in all than importing statsmodels, against which it is tested.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lossbook.core.regression import FitFailure, Floats, Newton, maximise
from lossbook.lgd._binning import Binning
from lossbook.lgd._terms import Candidate, Slope, Steps

ROWS_PER_COEFFICIENT = 10
# A normal prior with a standard deviation of 5 log-odds keeps a one-class category finite.
RIDGE = 1 / 25


def _solve(x: Floats, y: Floats, w: Floats, logistic: bool) -> "Estimate":
    """`x` is (coefficients, rows)."""
    prior = np.diag([0.0] + [RIDGE if logistic else 1e-6] * (len(x) - 1))

    def predict(beta: Floats) -> Floats:
        return special.expit(beta @ x) if logistic else beta @ x

    def newton(beta: Floats) -> Newton:
        mean = predict(beta)
        scaled = x * np.sqrt(w * mean * (1 - mean) if logistic else w)
        try:
            inverse = np.linalg.inv(scaled @ scaled.T + prior)
        except np.linalg.LinAlgError:
            raise FitFailure("the fit did not converge") from None
        step = inverse @ (x @ (w * (y - mean)) - prior @ beta)
        return Newton(step, not logistic or np.abs(step).max() < 1e-4, inverse)

    start = np.zeros(len(x))
    if logistic:
        start[0] = special.logit(np.average(y, weights=w))
    beta, last = maximise(newton, start)
    beta = beta + last.step
    scores = x * (w * (y - predict(beta)))
    return Estimate(beta, last.curvature, scores @ scores.T + prior)


@dataclass(frozen=True)
class Estimate:
    """Coefficients, with the two slices of their sandwich covariance."""

    beta: Floats
    bread: Floats
    meat: Floats

    @cached_property
    def covariance(self) -> Floats:
        return self.bread @ self.meat @ self.bread

    def p_value(self, at: slice) -> float:
        """The Wald test that these coefficients are all 0."""
        beta, covariance = self.beta[at], self.covariance[at, at]
        if len(beta) == 1:
            statistic = beta[0] ** 2 / max(covariance[0, 0], 1e-99)
        else:
            statistic = beta @ np.linalg.lstsq(covariance, beta)[0]
        return float(special.chdtrc(len(beta), max(statistic, 0)))

    def without(self, out: slice) -> "Estimate":
        """One Newton step towards the fit in which these coefficients are 0."""
        gain = self.bread[:, out] @ np.linalg.pinv(self.bread[out, out])
        bread = self.bread - gain @ self.bread[out]
        return Estimate(self.beta - gain @ self.beta[out], bread, self.meat)


def _places(terms: Sequence[Candidate]) -> list[slice]:
    """Where each term's coefficients lie, after the intercept."""
    ends = accumulate((len(term.design) for term in terms), initial=1)
    return [slice(*pair) for pair in pairwise(ends)]


def _design(terms: Sequence[Candidate], rows: int) -> Floats:
    return np.vstack([np.ones(rows), *(term.design for term in terms)])


def _significant(estimate: Estimate, terms: Sequence[Candidate], alpha: float) -> list[Candidate]:
    """The terms left by backward elimination."""
    kept = dict(enumerate(_places(terms)))
    while p := {i: estimate.p_value(at) * terms[i].strictness for i, at in kept.items()}:
        worst = max(p, key=p.__getitem__)
        if p[worst] <= alpha:
            break
        estimate = estimate.without(kept.pop(worst))
    return [terms[i] for i in kept]


@dataclass
class Equation:
    logistic: bool
    intercept: float
    terms: list[Slope | Steps] = field(default_factory=list)

    @classmethod
    def fit(
        cls, terms: Sequence[Candidate], y: Floats, w: Floats, logistic: bool, alpha: float
    ) -> "Equation":
        """Drops the least significant term until all that remain pass `alpha`."""
        w = w / w.mean()
        mean = float(np.average(y, weights=w))
        if not terms or np.ptp(y) < 1e-9 or (logistic and not 1e-6 < mean < 1 - 1e-6):
            return cls(False, mean)
        if len(y) < ROWS_PER_COEFFICIENT * _places(terms)[-1].stop:
            terms = _strongest(terms, y, w)
        x = _design(terms, len(y))
        estimate = _solve(x, y, w, logistic)
        if logistic and _is_binary(y) and ((estimate.beta @ x > 0) == y).all():
            raise FitFailure("the drivers separate the outcomes perfectly")
        while len(kept := _significant(estimate, terms, alpha)) < len(terms):
            terms, estimate = kept, _solve(_design(kept, len(y)), y, w, logistic)
        beta = estimate.beta
        fitted = [
            term.fitted(beta[at], estimate.p_value(at))
            for term, at in zip(terms, _places(terms), strict=True)
        ]
        return cls(logistic, float(beta[0]), fitted)

    @property
    def drivers(self) -> list[str]:
        return [term.driver for term in self.terms]

    def predict(self, frame: pd.DataFrame) -> Floats:
        total = np.full(len(frame), self.intercept)
        for term in self.terms:
            total += term.effect(frame)
        return special.expit(total) if self.logistic else total

    def rows(self) -> list[dict[str, Any]]:
        link = "logit" if self.logistic else "identity"
        return [{"link": link, "term": "intercept", "coefficient": self.intercept}] + [
            {"link": link, "driver": t.driver, "p_value": t.p_value, **row}
            for t in self.terms
            for row in t.rows()
        ]

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Equation":
        terms = [
            Steps(**(t | {"binning": Binning(**t["binning"])})) if "binning" in t else Slope(**t)
            for t in stored["terms"]
        ]
        return cls(stored["logistic"], stored["intercept"], terms)


def _is_binary(y: Floats) -> bool:
    return bool(np.isin(y, (0, 1)).all())


def _strongest(terms: Sequence[Candidate], y: Floats, w: Floats) -> list[Candidate]:
    """As many terms as the rows can carry, the most significant on their own first."""

    def alone(term: Candidate) -> float:
        return (
            _solve(_design([term], len(y)), y, w, False).p_value(slice(1, None)) * term.strictness
        )

    room, kept = len(y) // ROWS_PER_COEFFICIENT - 1, []
    for term in sorted(terms, key=alone):
        if len(term.design) <= room:
            kept.append(term)
            room -= len(term.design)
    return kept
