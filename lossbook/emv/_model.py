"""The exogenous-maturity-vintage model and its extension to scores, fitted on grouped counts."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from lossbook.core.months import month_label
from lossbook.emv._cycle import Cycle, Exogenous, fit_cycle
from lossbook.emv._glm import Regression, collapse, log_likelihood
from lossbook.emv._levels import COLUMNS, NAMES, Cells, Levels, group_cells
from lossbook.emv._links import PROBIT, Floats, link_named
from lossbook.errors import InputError

Z95 = 1.959964


def asset_correlation(sigma_e: float, r_squared: float = 0.0) -> float:
    """ρ from the exogenous component's standard deviation on the probit scale.

    Leave `r_squared` at 0 for through the cycle, or give the macro model's for point in time.
    """
    if sigma_e < 0 or not 0 <= r_squared <= 1:
        raise InputError("sigma_e must not be negative, and r_squared must be from 0 to 1.")
    variance = sigma_e**2 * (1 - r_squared)
    return variance / (1 + variance)


@dataclass(frozen=True)
class Estimate:
    """The coefficients of one specification, with their covariance."""

    levels: dict[str, Levels]
    regression: Regression
    beta: Floats
    covariance: Floats

    def block(self, letter: str) -> slice:
        return self.regression.blocks[list(self.levels).index(letter)]

    def sigma(self, letter: str) -> float:
        weight, values = self.levels[letter].weight, self.beta[self.block(letter)]
        return float(np.sqrt(weight @ (values - weight @ values) ** 2))

    def table(self) -> pd.DataFrame:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        parts = []
        for letter, levels in self.levels.items():
            value, error = self.beta[self.block(letter)], errors[self.block(letter)]
            sigma = self.sigma(letter)
            centred = value - levels.weight @ value
            columns = {
                "component": NAMES[letter],
                "level": levels.first,
                "label": levels.labels,
                "at_risk": levels.at_risk.round().astype(np.int64),
                "events": levels.events.round().astype(np.int64),
                "effect": value,
                "standard_error": error,
                "effect_low": value - Z95 * error,
                "effect_high": value + Z95 * error,
                "standardised": centred / sigma if sigma > 1e-12 else np.zeros(len(value)),
                "degenerate": levels.degenerate,
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)


@dataclass(frozen=True)
class Smoothed:
    """The model with the exogenous component as a random effect, which thin months cannot upset."""

    estimate: Estimate
    exogenous: Exogenous
    cycle: Cycle


class EmvFit:
    """A fitted model. Make one with `fit_emv`."""

    def __init__(
        self, cells: Cells, components: str, link: str, no_trend: str, tolerance: float = 1e-9
    ) -> None:
        self._link = link_named(link)
        self._levels = {letter: cells.levels[letter] for letter in COLUMNS if letter in components}
        codes, (at_risk, self._events) = collapse(
            [cells.codes[letter] for letter in self._levels], cells.at_risk, cells.events
        )
        self._trend = _trend_constraint(components, no_trend)
        self._rate = float(self._events.sum() / at_risk.sum())
        sizes = [len(levels.first) for levels in self._levels.values()]
        raw = Regression(codes, sizes, at_risk, self._events, self._link, self._basis(False))
        if not raw.identified():
            names = " and ".join(NAMES[letter] for letter in self._levels)
            raise InputError(
                f"The {names} components are not identified: in these data one of them determines "
                "another, as age does the month when all loans share a vintage. Leave one out."
            )
        self._regression = replace(raw, events=self._corrected(raw, "".join(self._levels)))
        self._beta = self._regression.fit(self._start(), tolerance=tolerance)
        self._fitted = self._link.rate(raw.predictor(self._beta))

    def _start(self) -> Floats:
        """Each component's effects as if it were alone."""
        overall, parts = self._link.scale(self._rate), []
        for letter, levels in self._levels.items():
            prior = 0.5 / min(self._rate, 1 - self._rate)
            alone = self._link.scale(
                (levels.events + prior * self._rate) / (levels.at_risk + prior)
            )
            # Month, age and vintage overlap, and would each claim the same effect.
            parts.append((alone - overall) * (letter != "v"))
        means = [
            each.weight @ part for each, part in zip(self._levels.values(), parts, strict=True)
        ]
        centred = [part - mean for part, mean in zip(parts, means, strict=True)]
        basis = self._regression.basis
        return basis @ (basis.T @ np.concatenate([[overall + sum(means)], *centred]))

    def _basis(self, equal_months: bool) -> Floats:
        """Spans the coefficients whose components have mean zero and meet the trend constraint."""
        sizes = [len(levels.first) for levels in self._levels.values()]
        rows, start = [], 1
        for (letter, levels), size in zip(self._levels.items(), sizes, strict=True):
            weights = [np.ones(size) if equal_months and letter == "e" else levels.weight]
            if letter == self._trend and np.count_nonzero(levels.weight) > 1:
                weights.append(levels.weight * (levels.centre - levels.weight @ levels.centre))
            for weight in weights:
                rows.append(np.pad(weight, (start, 1 + sum(sizes) - start - size)))
            start += size
        return linalg.null_space(np.array(rows))

    def _corrected(self, regression: Regression, letters: str) -> Floats:
        """Events, with up to half an event moved in each level whose estimate would be infinite."""
        events = self._events.copy()
        for (letter, levels), code in zip(self._levels.items(), regression.codes, strict=True):
            if letter in letters and levels.degenerate.any():
                none = levels.events == 0
                expected = levels.at_risk * np.where(none, self._rate, 1 - self._rate)
                moved = np.where(none, 0.5, -0.5) * expected / (0.5 + expected) * levels.degenerate
                events += (moved / levels.at_risk)[code] * regression.at_risk
        return np.clip(events, 0, regression.at_risk)

    @cached_property
    def _estimate(self) -> Estimate:
        covariance = self._regression.step(self._beta)[1]
        return Estimate(self._levels, self._regression, self._beta, covariance)

    @cached_property
    def _smoothed(self) -> Smoothed:
        if "e" not in self._levels:
            raise InputError("The model has no exogenous component. Add e to its components.")
        others = "".join(letter for letter in self._levels if letter != "e")
        events = self._corrected(self._regression, others)
        regression = replace(self._regression, events=events, basis=self._basis(True))
        block = regression.blocks[0]
        beta, precision, sigma = self._beta.copy(), np.zeros(len(self._beta)), 0.3
        beta[block] = 0
        for _ in range(3):
            precision[block] = max(sigma, 1e-3) ** -2
            beta = regression.fit(beta, precision)
            # One unpenalised step gives each month's effect with errors that are nearly normal,
            # even where the month has no events.
            free, covariance = regression.step(beta)
            exogenous = Exogenous.centred(
                self._levels["e"].first, free[block], covariance[block, block]
            )
            sigma = exogenous.sigma()
        estimate = Estimate(self._levels, regression, beta, regression.step(beta, precision)[1])
        return Smoothed(estimate, exogenous, fit_cycle(exogenous))

    def _on_probit_scale(self, sigma: float) -> float:
        """Matches the links' slopes at the mean rate."""
        own = self._link.slope(self._link.scale(self._rate))
        return float(sigma * own / PROBIT.slope(PROBIT.scale(self._rate)))

    @property
    def mu(self) -> float:
        """The intercept, with every component centred on its mean over the rows at risk."""
        return float(self._beta[0])

    @property
    def sigmas(self) -> dict[str, float]:
        """Each component's standard deviation over the rows at risk, sampling noise included."""
        return {NAMES[letter]: self._estimate.sigma(letter) for letter in self._levels}

    @property
    def components(self) -> pd.DataFrame:
        """A row for each level of each component: its effect, 95% band and standardised value."""
        return self._estimate.table()

    @property
    def constraint(self) -> str | None:
        """The constraint that identifies the model, if it needs one."""
        return f"The {NAMES[self._trend]} component has no linear trend." if self._trend else None

    @property
    def log_likelihood(self) -> float:
        """That of the ungrouped rows."""
        return log_likelihood(self._fitted, self._regression.at_risk, self._events)

    @property
    def parameters(self) -> int:
        """The number of free coefficients."""
        return int(self._regression.basis.shape[1])

    @property
    def aic(self) -> float:
        """Akaike's information criterion: lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def gini(self) -> float:
        """2·AUC − 1 on the rows fitted, with ties at a half."""
        rank = np.unique(self._fitted, return_inverse=True)[1]
        bad = np.bincount(rank, self._events)
        good = np.bincount(rank, self._regression.at_risk - self._events)
        return float(2 * np.sum(bad * (np.cumsum(good) - good / 2)) / (bad.sum() * good.sum()) - 1)

    @property
    def sigma_e(self) -> float:
        """The exogenous component's standard deviation over months, net of sampling noise."""
        return self._smoothed.cycle.sigma

    @property
    def sigma_e_interval(self) -> tuple[float, float]:
        """A 95% interval for `sigma_e` that allows for autocorrelation."""
        return self._smoothed.cycle.low, self._smoothed.cycle.high

    @property
    def asset_correlation(self) -> float:
        """The monthly asset correlation, through the cycle."""
        return asset_correlation(self._on_probit_scale(self.sigma_e))

    def __repr__(self) -> str:
        months = self._levels.get("e")
        span = f", {month_label(months.first[0])} to {months.labels[-1]}" if months else ""
        return f"EmvFit({''.join(self._levels)}, {self._link.name}{span})"


def _trend_constraint(components: str, no_trend: str) -> str | None:
    letters = {"vintage": "v", "exogenous": "e", "refuse": None}
    if no_trend not in letters:
        raise InputError(f"no_trend is {no_trend!r}: use {', '.join(letters)}.")
    if not set("emv") <= set(components):
        return None
    if no_trend == "refuse":
        raise InputError(
            "Age is month less vintage, so the exogenous, maturity and vintage components are not "
            "identified together. Replace vintage with the application score, or say which "
            "component has no trend."
        )
    return letters[no_trend]


def fit_emv(
    cells: pd.DataFrame,
    components: str = "emv",
    *,
    link: str = "probit",
    no_trend: str = "vintage",
    min_level_events: float = 0,
) -> EmvFit:
    """Fits rate = link⁻¹(μ + the components named) by maximum likelihood.

    `cells` has `at_risk`, `events` and a column for each letter of `components`: e `month` and
    v `vintage` (dates), m `age`, b `behaviour_band` and a `application_band` (whole numbers; a band
    may be missing). `link` is probit, logit or cloglog. With e, m and v together, `no_trend` names
    the component held to no linear trend, `vintage` or `exogenous`; `refuse` raises instead.
    Neighbouring levels, months apart, are merged until each expects `min_level_events` events.
    """
    return EmvFit(group_cells(cells, components, min_level_events), components, link, no_trend)


def rank_models(
    cells: pd.DataFrame,
    components: str = "emv",
    *,
    link: str = "probit",
    no_trend: str = "vintage",
    min_level_events: float = 0,
) -> pd.DataFrame:
    """Every subset of `components` with its AIC and Gini, best first. Arguments are as `fit_emv`'s.

    A subset that is not identified comes last, with the reason in `note` and no figures.
    """
    grouped = group_cells(cells, components, min_level_events)
    link_named(link)
    _trend_constraint("", no_trend)
    letters = [letter for letter in COLUMNS if letter in components]
    rows: list[tuple[str, int | None, float, float, str]] = []
    for size in range(1, len(letters) + 1):
        for subset in map("".join, combinations(letters, size)):
            try:
                fit = EmvFit(grouped, subset, link, no_trend, tolerance=0.05)
                rows.append((subset, fit.parameters, fit.aic, fit.gini, fit.constraint or ""))
            except InputError as error:
                rows.append((subset, None, np.nan, np.nan, str(error)))
    table = pd.DataFrame(rows, columns=["components", "parameters", "aic", "gini", "note"])
    table = table.astype({"parameters": "Int64"}).sort_values("aic", kind="stable")
    table.insert(3, "aic_above_best", table["aic"] - table["aic"].min())
    return table.reset_index(drop=True)
