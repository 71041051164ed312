"""Linear and logistic equations that choose their drivers and are stored as plain numbers.

The logistic fit is a quasi-likelihood one, so it also serves a loss rate: predictions stay within
0 and 1 and their mean is the target's. It is written here since a run makes dozens of fits, which
take less time in all than importing statsmodels, against which it is tested.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from lossbook.lgd._binning import MISSING, Binning, column, is_continuous, numbers

Floats = NDArray[np.float64]

# A category, or the missing value, needs this many rows to have an effect of its own.
MIN_LEVEL = 20
ROWS_PER_COEFFICIENT = 10
# A normal prior with a standard deviation of 5 log-odds keeps a one-class category finite.
RIDGE = 1 / 25
MAX_ITERATIONS = 50


class FitFailure(Exception):
    """The equation cannot be trusted. The message says why."""


@dataclass
class Slope:
    """coefficient × (x − centre), where x is held within the fitted range and may be logged."""

    driver: str
    log: bool
    low: float
    high: float
    centre: float = 0.0
    coefficient: float = 0.0
    missing: float = 0.0
    p_value: float = 1.0

    def centred(self, frame: pd.DataFrame) -> Floats:
        x = np.clip(numbers(column(frame, self.driver)), self.low, self.high)
        return (np.log(x) if self.log else x) - self.centre

    def effect(self, frame: pd.DataFrame) -> Floats:
        effect = self.coefficient * self.centred(frame)
        effect[np.isnan(effect)] = self.missing
        return effect

    def rows(self) -> list[tuple[str, float]]:
        name = f"ln({self.driver})" if self.log else self.driver
        slope = (
            f"{name} {'−' if self.centre >= 0 else '+'} {abs(self.centre):.5g}",
            self.coefficient,
        )
        return [slope] + [(f"{self.driver}: {MISSING}", self.missing)] * (self.missing != 0)


@dataclass
class Steps:
    """An effect for each bin. Effects average 0, which is what an unseen value gets."""

    binning: Binning
    effects: list[float]
    p_value: float = 1.0

    @property
    def driver(self) -> str:
        return self.binning.driver

    def effect(self, frame: pd.DataFrame) -> Floats:
        return np.array([*self.effects, 0.0])[self.binning.codes(frame)]

    def rows(self) -> list[tuple[str, float]]:
        bins: dict[float, list[int]] = {}
        for i, effect in enumerate(self.effects):
            if effect:
                bins.setdefault(effect, []).append(i)
        return [(f"{self.driver}: {self.binning.describe(held)}", e) for e, held in bins.items()]


@dataclass
class Candidate:
    """A term with its columns of the design. `basis` maps their coefficients to the term's."""

    term: Slope | Steps
    design: Floats
    basis: Floats

    def fitted(self, beta: Floats, p_value: float) -> Slope | Steps:
        values = (self.basis @ beta).tolist()
        if isinstance(self.term, Steps):
            return Steps(self.term.binning, values, p_value)
        found = {"coefficient": values[0], "missing": values[1], "p_value": p_value}
        return Slope(**(asdict(self.term) | found))


def _slope(frame: pd.DataFrame, name: str) -> Candidate | None:
    x = numbers(frame[name])
    known = x[np.isfinite(x)]
    if len(known) < MIN_LEVEL:
        return None
    low, high = np.quantile(known, [0.005, 0.995]).tolist()
    if low == high:
        return None
    # Amounts and ratios act in proportion. Loan-to-value must also respond to a stress that takes
    # it past anything seen.
    log = low > 0 and (name == "ltv" or high > 20 * low)
    term = Slope(name, log, low, high * 2 if name == "ltv" else high)
    x = term.centred(frame)
    term.centre, spread, absent = float(np.nanmean(x)), np.nanstd(x), np.isnan(x)
    design = [np.where(absent, 0, (x - term.centre) / spread)]
    if absent.sum() >= MIN_LEVEL:
        design.append(absent.astype(float))
    return Candidate(term, np.array(design), np.diag([1 / spread, 1])[:, : len(design)])


def _steps(frame: pd.DataFrame, name: str) -> Candidate | None:
    binning = Binning.fit(frame[name])
    codes = binning.codes(frame)
    counts = np.bincount(codes, minlength=binning.size + 1)
    common = np.flatnonzero(counts >= MIN_LEVEL)
    if len(common) < 2:
        return None
    basis = np.zeros((len(counts), len(common)))
    basis[common] = np.eye(len(common)) - counts[common] / counts[common].sum()
    basis = np.delete(basis, counts[common].argmax(), axis=1)
    return Candidate(Steps(binning, []), basis.T[:, codes], basis)


def candidates(frame: pd.DataFrame, drivers: Sequence[str]) -> list[Candidate]:
    """The drivers that vary, as terms."""
    found = [(_slope if is_continuous(column(frame, d)) else _steps)(frame, d) for d in drivers]
    return [candidate for candidate in found if candidate]


def _solve(x: Floats, y: Floats, w: Floats, logistic: bool) -> "Estimate":
    """Fits by Newton's method. `x` is (coefficients, rows)."""
    prior = np.diag([0.0] + [RIDGE if logistic else 1e-6] * (len(x) - 1))
    beta = np.zeros(len(x))
    if logistic:
        beta[0] = special.logit(np.average(y, weights=w))
    for _ in range(MAX_ITERATIONS):
        mean = special.expit(beta @ x) if logistic else beta @ x
        scaled = x * np.sqrt(w * mean * (1 - mean) if logistic else w)
        try:
            inverse = np.linalg.inv(scaled @ scaled.T + prior)
        except np.linalg.LinAlgError:
            break
        step = inverse @ (x @ (w * (y - mean)) - prior @ beta)
        largest = np.abs(step).max()
        beta = beta + step / (max(1, largest / 2) if logistic else 1)
        if not logistic or largest < 1e-4:
            mean = special.expit(beta @ x) if logistic else beta @ x
            scores = x * (w * (y - mean))
            return Estimate(beta, inverse, scores @ scores.T + prior)
    raise FitFailure("the fit did not converge")


@dataclass(frozen=True)
class Estimate:
    """Coefficients, with the two slices of their sandwich covariance."""

    beta: Floats
    bread: Floats
    meat: Floats

    def p_value(self, at: NDArray[np.bool_]) -> float:
        """The Wald test that these coefficients are all 0."""
        covariance = self.bread[at] @ self.meat @ self.bread[:, at]
        statistic = self.beta[at] @ np.linalg.lstsq(covariance, self.beta[at])[0]
        return float(special.chdtrc(at.sum(), max(statistic, 0)))

    def without(self, out: NDArray[np.bool_]) -> "Estimate":
        """One Newton step towards the fit in which these coefficients are 0."""
        gain = self.bread[:, out] @ np.linalg.pinv(self.bread[np.ix_(out, out)])
        bread = self.bread - gain @ self.bread[out]
        return Estimate(self.beta - gain @ self.beta[out], bread, self.meat)


def _significant(estimate: Estimate, owner: NDArray[np.intp], alpha: float) -> NDArray[np.bool_]:
    """The coefficients left by backward elimination. `owner` numbers each one's term."""
    kept = np.ones(len(owner), bool)
    while p := {i: estimate.p_value(owner == i) for i in np.unique(owner[kept])[1:]}:
        worst = max(p, key=lambda i: p[i])
        if p[worst] <= alpha:
            break
        estimate = estimate.without(owner == worst)
        kept &= owner != worst
    return kept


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
        owner = np.repeat(np.arange(-1, len(terms)), [1, *(len(t.design) for t in terms)])
        if len(y) < ROWS_PER_COEFFICIENT * len(owner):
            terms = _strongest(terms, y, w)
            owner = np.repeat(np.arange(-1, len(terms)), [1, *(len(t.design) for t in terms)])
        x = np.vstack([np.ones(len(y)), *(term.design for term in terms)])
        estimate = _solve(x, y, w, logistic)
        if logistic and _is_binary(y) and ((estimate.beta @ x > 0) == y).all():
            raise FitFailure("the drivers separate the outcomes perfectly")
        while not (kept := _significant(estimate, owner, alpha)).all():
            x, owner = x[kept], owner[kept]
            estimate = _solve(x, y, w, logistic)
        beta = estimate.beta
        fitted = [
            terms[i].fitted(beta[owner == i], estimate.p_value(owner == i))
            for i in np.unique(owner)[1:]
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
            {"link": link, "driver": t.driver, "term": name, "coefficient": c, "p_value": t.p_value}
            for t in self.terms
            for name, c in t.rows()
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
        x = np.vstack([np.ones(len(y)), term.design])
        return _solve(x, y, w, False).p_value(np.arange(len(x)) > 0)

    room, kept = len(y) // ROWS_PER_COEFFICIENT - 1, []
    for term in sorted(terms, key=alone):
        if len(term.design) <= room:
            kept.append(term)
            room -= len(term.design)
    return kept
