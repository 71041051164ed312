"""The regression of the exogenous component on lagged macro series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from lossbook.core.months import month_number
from lossbook.emv._cycle import Cycle, Exogenous, fit_cycle
from lossbook.emv._links import Floats, Ints
from lossbook.errors import Skipped

MIN_MONTHS = 24
MAX_VIF = 5.0
# Quarterly series are interpolated, and a series not yet published is carried, this far.
MAX_GAP = 3
# The first pattern that matches a series' name gives the sign of its effect on defaults.
USUAL_SIGNS = (
    (r"unemp|unrate|jobless|claimant|insolvenc|inflation|cpi|rpi|fuel|oil", 1),
    (r"gdp|income|earning|wage|employment|confidence|hpi|house|car_|vehicle", -1),
    (r"bank_?rate|base_?rate|interest|policy_?rate|fed_?funds|sonia", 1),
)


@dataclass(frozen=True)
class Term:
    """A series' level, or its change over 12 months, `lag` months before."""

    series: str
    transform: str
    lag: int

    def values(self, macro: pd.DataFrame, months: Ints) -> Floats:
        level = macro[self.series].reindex(months - self.lag).to_numpy(float)
        if self.transform == "level":
            return level
        return level - macro[self.series].reindex(months - self.lag - 12).to_numpy(float)


def expected_sign(series: str, signs: Mapping[str, str]) -> int:
    """1 if a rise should raise defaults, −1 if it should lower them, 0 if there is no view."""
    if series in signs:
        return {"+": 1, "-": -1, "any": 0}[signs[series]]
    return next((sign for name, sign in USUAL_SIGNS if re.search(name, series.lower())), 0)


def monthly(macro: pd.DataFrame, last: int) -> pd.DataFrame:
    """The numeric series, indexed by month number up to `last`, with short gaps filled."""
    series = macro.drop(columns="month").select_dtypes("number").astype(float)
    series = series.set_axis(month_number(macro["month"])).dropna(axis=1, how="all")
    if series.empty:
        return pd.DataFrame()
    series = series.reindex(np.arange(series.index.min(), last + 1))
    return series.interpolate(limit=MAX_GAP)


@dataclass(frozen=True)
class MacroModel:
    """E = intercept + terms × coefficients + a residual cycle. Terms are centred on `means`."""

    terms: list[Term]
    seen: Exogenous
    design: Floats
    means: Floats
    coefficients: Floats
    covariance: Floats
    intercept: float
    residual: Cycle
    r_squared: float

    def regressors(self, macro: pd.DataFrame, months: Ints) -> Floats:
        return np.column_stack([term.values(macro, months) for term in self.terms]) - self.means

    @property
    def residuals(self) -> Floats:
        return self.seen.effect - self.intercept - self.design @ self.coefficients

    @property
    def durbin_watson(self) -> float:
        variance = np.diag(self.seen.noise) + self.residual.sigma**2
        scaled = self.residuals / np.sqrt(variance)
        return float(np.sum(np.diff(scaled) ** 2) / np.sum(scaled**2))

    def table(self, signs: Mapping[str, str]) -> pd.DataFrame:
        error = np.sqrt(np.diag(self.covariance))
        freedom = len(self.design) - len(self.terms) - 1
        table = pd.DataFrame(self.terms)
        expected = np.array([expected_sign(term.series, signs) for term in self.terms])
        return table.assign(
            coefficient=self.coefficients,
            standard_error=error,
            p_value=2 * special.stdtr(freedom, -np.abs(self.coefficients / error)),
            vif=_inflation(self.design),
            expected_sign=np.array(["any", "+", "-"])[expected],
            sign_as_expected=expected * self.coefficients >= 0,
        )


def _inflation(design: Floats) -> Floats:
    """Variance inflation factors."""
    correlation = np.atleast_2d(np.corrcoef(design, rowvar=False))
    return np.diag(np.linalg.inv(correlation + 1e-12 * np.eye(len(correlation))))


def _design(
    exogenous: Exogenous, macro: pd.DataFrame, terms: Sequence[Term]
) -> tuple[Exogenous, Floats]:
    design = np.column_stack([term.values(macro, exogenous.months) for term in terms])
    kept = np.asarray(np.isfinite(design).all(axis=1))
    if kept.sum() < MIN_MONTHS:
        raise Skipped(
            f"The macro model needs {MIN_MONTHS} months with both defaults at risk and macro "
            f"values, and has {kept.sum()}."
        )
    return exogenous.within(kept), design[kept]


def fit_macro(exogenous: Exogenous, macro: pd.DataFrame, terms: Sequence[Term]) -> MacroModel:
    """Generalised least squares, allowing for each month's noise and autocorrelated residuals."""
    seen, design = _design(exogenous, macro, terms)
    if np.ptp(design, axis=0).min() == 0 or _inflation(design).max() > 1e8:
        raise Skipped("A macro term is constant, or repeats the others. Change [emv] macro_terms.")
    means, design = design.mean(axis=0), design - design.mean(axis=0)
    residual = fit_cycle(seen, design)
    independent = seen.noise + residual.sigma**2 * np.eye(len(design))
    variance = seen.noise + residual.sigma**2 * residual.autocorrelation(seen.lags)
    full = np.column_stack([np.ones(len(design)), design])
    weighted = np.linalg.solve(variance, full)
    covariance = np.linalg.inv(full.T @ weighted)
    coefficients = (covariance @ weighted.T @ seen.effect)[1:]
    # The intercept and r² are those of the months seen, as σ_E is.
    left = Exogenous(seen.months, seen.effect - design @ coefficients, seen.noise)
    weight = np.linalg.solve(independent, full[:, 0])
    total = seen.sigma()
    r_squared = max(0.0, 1 - (left.sigma() / total) ** 2) if total > 0 else 0.0
    intercept = float(weight @ left.effect / weight.sum())
    return MacroModel(
        list(terms),
        seen,
        design,
        means,
        coefficients,
        covariance[1:, 1:],
        intercept,
        residual,
        r_squared,
    )


def select_terms(
    exogenous: Exogenous,
    macro: pd.DataFrame,
    lags: Sequence[int],
    signs: Mapping[str, str],
    significance: float,
    most: int,
) -> list[Term]:
    """Forward selection by score test: one term a series, each with its expected sign."""
    candidates = []
    for term in (Term(s, t, lag) for s in macro for t in ("level", "change") for lag in lags):
        values = term.values(macro, exogenous.months)
        known = values[np.isfinite(values)]
        if len(known) >= max(0.75 * len(values), MIN_MONTHS) and known.std() > 1e-9:
            candidates.append(term)
    if not candidates:
        raise Skipped(
            f"The macro model needs {MIN_MONTHS} months of history, and a series that varies over "
            f"three quarters of them. The history has {len(exogenous.months)} months."
        )
    seen, design = _design(exogenous, macro, candidates)
    varies = design.std(axis=0) > 1e-9
    candidates = [term for term, kept in zip(candidates, varies, strict=True) if kept]
    design = (design[:, varies] - design[:, varies].mean(axis=0)) / design[:, varies].std(axis=0)
    moments = seen.moments(design, np.concatenate([[0], np.geomspace(0.005, 1.5, 27)]))
    threshold = special.chdtri(1, significance) / 2
    chosen: list[int] = []
    while len(chosen) < most:
        without = moments.of(chosen).likelihood()
        cycle = np.unravel_index(without.argmax(), without.shape)
        reached = moments.of(chosen).likelihood(restricted=False)[cycle]
        passed = {}
        for index, term in enumerate(candidates):
            trial = [*chosen, index]
            repeated = any(candidates[other].series == term.series for other in chosen)
            if repeated or _inflation(design[:, trial]).max() > MAX_VIF:
                continue
            own = moments.of(trial)
            likelihood = own.likelihood(restricted=False)
            wanted = [expected_sign(candidates[other].series, signs) for other in trial]
            # Judged against the cycle fitted without it, a term cannot pass merely because two
            # slow series happen to drift together.
            significant = likelihood[cycle] - reached >= threshold
            if significant and np.all(own.coefficients()[cycle][1:] * wanted >= 0):
                passed[index] = likelihood.max()
        if not passed:
            break
        chosen.append(max(passed, key=passed.__getitem__))
    if not chosen:
        raise Skipped(
            f"No macro series explains the default rate at the {significance:.1%} level with its "
            "expected sign. Name the terms in [emv] macro_terms to impose a model."
        )
    return [candidates[index] for index in chosen]
