"""Collects the backtests' verdicts and statistics into tables."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from lossbook.core.formats import money, show
from lossbook.validation import _binary as binary
from lossbook.validation._continuous import CommonError, accuracy, t_test
from lossbook.validation._inputs import Floats, binary_pairs, pairs, quantile_edges
from lossbook.validation._lights import (
    AMBER,
    NOT_RUN,
    THIN,
    Verdict,
    judge_draws,
    judge_mean,
    judge_ranking,
)
from lossbook.validation._settings import BacktestSettings

_CURVE_POINTS = 100
_TEXT = ("model", "subject", "unit", "light", "finding", "statistic")
_COLUMNS = {
    "tests": ("model", "subject", "unit", *asdict(Verdict("")), "finding"),
    "statistics": ("model", "subject", "statistic", "value", "p_value", "observations"),
    "grades": ("model", "grade", "cases", "predicted", "realised", "low", "high"),
    "ranking": ("model", "share_of_cases", "share_of_non_events", "share_of_events"),
}
_UNITS = {"events": "{:,.0f}", "share": "{:.1%}", "gini": "{:.2f}"}


def describe(verdict: Verdict, subject: str, unit: str) -> str:
    """The verdict as a sentence."""
    if math.isnan(verdict.realised):
        return f"{subject}: too few cases to judge."
    form: Callable[[float], str] = money if unit == "amount" else _UNITS[unit].format
    if unit == "gini":
        gini, least = form(verdict.realised), form(verdict.low)
        if verdict.light == THIN:
            return f"{subject}: a Gini of {gini}, on too few events to tell from zero."
        return f"{subject}: a Gini of {gini}, against a minimum of {least}."
    small = unit == "events" and verdict.predicted < 10
    forecast = f"{verdict.predicted:.1f}" if small else form(verdict.predicted)
    text = f"{subject}: {form(verdict.realised)} against a forecast of {forecast}"
    if math.isfinite(verdict.miss):
        text += f", a miss of {show(verdict.miss, '+percent:0')}"
    if math.isfinite(verdict.low):
        text += f" (band {form(verdict.low)} to {form(verdict.high)})"
    if verdict.light == THIN:
        return f"{text}, on too few {'events' if unit == 'events' else 'cases'} to judge."
    if verdict.light == AMBER and verdict.low <= verdict.realised <= verdict.high:
        return f"{text}. It is inside the band, but material."
    return f"{text}."


class Scorecard:
    """The tests and statistics of several models, each under its name."""

    def __init__(self, settings: BacktestSettings) -> None:
        self.settings = settings
        self._rows: dict[str, list[dict[str, Any]]] = {name: [] for name in _COLUMNS}

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        for name, columns in _COLUMNS.items():
            types: dict[str, Any] = {c: "string" if c in _TEXT else float for c in columns}
            types |= {c: "int64" for c in ("observations", "grade", "cases") if c in columns}
            tables[f"backtest_{name}"] = pd.DataFrame(
                self._rows[name], columns=list(columns)
            ).astype(types)
        return tables

    def test(self, model: str, subject: str, unit: str, verdict: Verdict) -> None:
        """A test that sets the model's light."""
        names = {"model": model, "subject": subject, "unit": unit}
        finding = describe(verdict, subject, unit)
        self._rows["tests"].append(names | asdict(verdict) | {"finding": finding})

    def count(
        self,
        model: str,
        subject: str,
        expected: float,
        seen: float,
        draws: Floats,
        tests: int = 1,
        part: bool = False,
    ) -> None:
        """Test a number of events against draws of what the model allows.

        A `part` of a book is thin while luck alone would often make its miss material.
        """
        thin = part and expected < (2 / self.settings.materiality) ** 2
        verdict = judge_draws(expected, seen, draws, 0 if thin else expected, self.settings, tests)
        self.test(model, subject, "events", verdict)

    def mean(
        self,
        model: str,
        subject: str,
        predicted: ArrayLike,
        realised: ArrayLike,
        history: float,
        common: CommonError,
        unit: str = "share",
    ) -> None:
        """Test a mean that was calibrated on `history` cases. See `judge_mean`."""
        verdict = judge_mean(predicted, realised, history, self.settings, common)
        self.test(model, subject, unit, verdict)

    def rankings(self, model: str, rankings: dict[str, binary.Discrimination]) -> None:
        """Test the Gini of each subject. They share one light."""
        for subject, ranking in rankings.items():
            self.test(model, subject, "gini", judge_ranking(ranking, self.settings, len(rankings)))

    def not_run(self, model: str, reason: str) -> None:
        self._rows["tests"].append({"model": model, "light": NOT_RUN, "finding": reason})

    def statistic(
        self,
        model: str,
        name: str,
        cases: int,
        value: float,
        p: float = math.nan,
        subject: str = "",
    ) -> None:
        row = (model, subject or None, name, value, p, cases)
        self._rows["statistics"].append(dict(zip(_COLUMNS["statistics"], row, strict=True)))

    def rate(
        self, model: str, cases: int, events: float, expected: float, subject: str = ""
    ) -> None:
        """The binomial and Jeffreys tests of a count."""
        chance = min(expected / cases, 1.0) if cases else 0.0
        for name, test in (("binomial", binary.binomial_test), ("jeffreys", binary.jeffreys_test)):
            self.statistic(model, name, cases, events, test(cases, round(events), chance), subject)

    def probabilities(
        self, model: str, predicted: ArrayLike, outcome: ArrayLike, score: ArrayLike | None = None
    ) -> binary.Discrimination:
        """Calibration of `predicted`, and discrimination of `score` if that differs from it."""
        p, y = binary_pairs(predicted, outcome)
        self.rate(model, len(y), y.sum(), p.sum())
        fit = binary.hosmer_lemeshow(p, y)
        self.statistic(model, "hosmer_lemeshow", len(y), fit.statistic, fit.p_value)
        ranking = binary.discrimination(predicted if score is None else score, outcome)
        for name in ("auc", "gini", "ks"):
            self.statistic(model, name, len(y), getattr(ranking, name))
        self._errors(model, p, y)
        for grade, (cases, expected, events) in enumerate(binary.grades(p, y).to_numpy(), 1):
            low, high = special.betaincinv(events + 0.5, cases - events + 0.5, [0.025, 0.975])
            self._grade(model, grade, cases, expected / cases, events / cases, low, high)
        if len(curve := ranking.curve):
            # A fixed grid, since a point for each prediction would be a point for each loan.
            grid = np.linspace(0, 1, _CURVE_POINTS + 1)
            points = {c: np.interp(grid, curve["share_of_cases"], curve[c]) for c in curve}
            self._rows["ranking"] += pd.DataFrame(points).assign(model=model).to_dict("records")
        return ranking

    def amounts(self, model: str, predicted: ArrayLike, realised: ArrayLike) -> None:
        x, y = pairs(predicted, realised)
        self._errors(model, x, y)
        test = t_test(x, y)
        self.statistic(model, "t_test", len(y), test.statistic, test.p_value)
        grade = np.searchsorted(quantile_edges(x, int(np.clip(len(x) // 20, 1, 10))), x)
        groups = [rows for g in np.unique(grade) if (rows := grade == g).sum() >= 5]
        for number, rows in enumerate(groups, 1):
            mean, cases = y[rows].mean(), rows.sum()
            reach = special.stdtrit(cases - 1, 0.975) * y[rows].std(ddof=1) / math.sqrt(cases)
            self._grade(model, number, cases, x[rows].mean(), mean, mean - reach, mean + reach)

    def _errors(self, model: str, predicted: ArrayLike, realised: ArrayLike) -> None:
        errors = asdict(accuracy(predicted, realised))
        cases = errors.pop("observations")
        for name, value in errors.items():
            self.statistic(model, name, cases, value)

    def _grade(self, *row: Any) -> None:
        self._rows["grades"].append(dict(zip(_COLUMNS["grades"], row, strict=True)))
