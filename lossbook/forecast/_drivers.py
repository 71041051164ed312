"""Which columns of `loans` set a loan's risk, and the score that they give it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.blocks import blocks
from lossbook.core.regression import Newton, maximise
from lossbook.forecast._cells import counts, flat_index
from lossbook.forecast._states import Floats, Ints

MISSING = "(missing)"
NO_VERDICTS = pd.DataFrame({"driver": [""], "used": [False], "gain": [0.0], "reason": [""]})[:0]
NO_EFFECTS = pd.DataFrame({"driver": [""], "label": [""], "value": [0.0], "effect": [0.0]})[:0]
BARRED = PROTECTED, HINDSIGHT = (
    "it may be a protected trait",
    "it may tell what became of the loan",
)
_MOST_LEVELS, _MOST_DRIVERS, _MOST_OTHERS, _MOST_LOANS = 60, 8, 20_000, 400_000
# Prior spreads on the log scale: of a slope per standard deviation, of a bend, and of a level.
_SLOPE, _BEND, _LEVEL = 0.4, 0.2, 0.3
# The gain in log-likelihood, on months that it was not fitted to, that a driver must bring.
_WORTH_ADDING = 2.0
_FEWEST_EVENTS = 20
# No lender's score ranks loans this well at origination: a column that does knows the ending.
_TOO_GOOD_GINI = 0.85
_NO_START = np.zeros(0)

_PROTECTED = re.compile(
    r"\b(age|aged|birth\w*|born|dob|yob|sex\w*|gender|male|female|title|salutation|race|racial"
    r"|ethnic\w*|colou?r|religio\w*|faith|nationality|national origin|citizen\w*|immigra\w*"
    r"|language|marital|married|marriage|civil status|spouse|pregnan\w*|maternity|disab\w*|health"
    r"|vulnerab\w*|orientation|dependa?e?nts|children|famil\w*|veteran|public assistance|senior"
    r"|retire\w*)\b"
)
_OF_A_THING = re.compile(
    r"\b(vehicle|car|asset|collateral|property|loan|account|file) (age|colou?r)\b"
)
_SEXES = {"m", "f", "male", "female", "man", "woman", "mr", "mrs", "ms", "miss"}
_OUTCOME = re.compile(
    r"\b((loan|account|final|payment) status|outcome|default\w*|charged? ?off\w*|writ\w* ?off\w*"
    r"|loss\w*|recover\w*|repossess\w*|settle\w*|closed?|closing|paid|arrears|overdue|past due|dpd"
    r"|outstanding|latest|last|current|remaining|hardship|collection\w*|total (pymnt|rec)"
    r"|out prncp)\b|^status$"
)


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", name)
    return re.sub(r"[\W_]+", " ", spaced).lower().strip()


def unfit_because(name: str, values: pd.Series) -> str | None:
    """Why a column may not be chosen, unless the config names it."""
    words, known = _OF_A_THING.sub("", _words(name)), values.dropna()
    if pd.api.types.is_datetime64_any_dtype(values):
        return "it is a date"
    labels = known.unique()
    if len(labels) + values.hasnans < 2:
        return "it does not vary"
    text = not pd.api.types.is_numeric_dtype(values)
    sexes = text and len(labels) < 8 and len({str(x).lower() for x in labels} & _SEXES) > 1
    if _PROTECTED.search(words) or sexes:
        return PROTECTED
    if _OUTCOME.search(words):
        return HINDSIGHT
    if len(labels) > len(known) / 5 and (text or re.search(r"\b(id|ref|no|number)$", words)):
        return "it names single loans"
    return None


@dataclass(frozen=True)
class Driver:
    """A column as regressors, each scaled by its prior spread."""

    name: str
    labels: list[str]
    knots: Floats | None = None  # of a number: it is flat outside them, and bends at the inner ones
    scale: float = 1.0

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "Driver":
        missing = [MISSING] * values.hasnans
        if not pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values):
            counts = values.dropna().astype(str).value_counts().sort_index()
            return cls(name, sorted(counts.nlargest(_MOST_LEVELS).index) + missing)
        known = values.dropna().to_numpy(float)
        knots = np.unique(np.quantile(known, [0.005, 0.25, 0.5, 0.75, 0.995], method="nearest"))
        if len(knots) < 2:
            knots = np.array([known.min(), known.max()])
        scale = float(known.clip(knots[0], knots[-1]).std()) or 1.0
        return cls(name, [f"{knot:.6g}" for knot in knots] + missing, knots, scale)

    def regressors(self, values: pd.Series) -> Floats:
        if self.knots is None:
            level = _by_label(values, {label: n for n, label in enumerate(self.labels)}, -1)
            return _LEVEL * (level == np.arange(len(self.labels))[:, None]).T
        x = values.to_numpy(float, na_value=np.nan).clip(self.knots[0], self.knots[-1])
        slope = _SLOPE * (x - self.knots[len(self.knots) // 2])
        bends = [_BEND * np.maximum(x - knot, 0) for knot in self.knots[1:-1]]
        columns = np.nan_to_num(np.column_stack([slope, *bends]) / self.scale)
        return (
            np.column_stack([columns, _LEVEL * np.isnan(x)]) if MISSING in self.labels else columns
        )

    def effects(self, beta: Floats) -> Floats:
        """The effect at each label."""
        known: list[object] = list(self.labels if self.knots is None else self.knots)
        return self.regressors(pd.Series([*known, None][: len(self.labels)])) @ beta


def _by_label(values: pd.Series, known: Mapping[Any, float], otherwise: float) -> Floats:
    codes, labels = pd.factorize(values)
    return np.array([known.get(x, otherwise) for x in (*labels.astype(str), MISSING)])[codes]


def score(effects: pd.DataFrame, loans: pd.DataFrame) -> Floats:
    """The sum of these `driver`, `label`, `value` and `effect` rows for each loan."""
    total = np.zeros(len(loans))
    for name, rows in effects.groupby("driver", sort=False):
        values, by_label = loans[name], rows.set_index("label")["effect"]
        if len(knots := rows.dropna(subset="value")):
            own = np.interp(
                values.to_numpy(float, na_value=np.nan), knots["value"], knots["effect"]
            )
        else:  # A level that the fit never saw is an average one.
            own = _by_label(values, by_label.to_dict(), 0.0)
        total += np.where(values.isna(), by_label.get(MISSING, 0.0), own)
    return total


@dataclass(frozen=True)
class Experience:
    """Each loan's events, and an average loan's expected ones, in an early and a late period."""

    events: Floats  # (period, loan)
    expected: Floats

    @classmethod
    def of(
        cls, loans: int, loan: Ints, month: Ints, clocks: Sequence[Ints], event: np.ndarray
    ) -> "Experience":
        """An average loan's rate is the product of one for each of the clocks."""
        shape = tuple(int(clock.max()) + 1 for clock in clocks)
        happened = np.flatnonzero(event)
        trials, seen = counts(clocks, shape), counts([clock[happened] for clock in clocks], shape)
        rate = np.full(shape, seen.sum() / trials.sum())
        for axis in [*range(len(shape))] * len(shape):
            others = tuple(other for other in range(len(shape)) if other != axis)
            total, expected = (x.sum(others, keepdims=True) for x in (seen, rate * trials))
            rate *= (total + 5) / (expected + 5)
        later = month > int(np.floor(np.median(month[happened])))
        events = counts([later[happened], loan[happened]], [2, loans])
        expected = np.zeros(2 * loans)
        for rows in blocks(len(loan)):
            chance = rate.take(flat_index([clock[rows] for clock in clocks], shape))
            np.add.at(expected, flat_index([later[rows], loan[rows]], [2, loans]), chance)
        return cls(events.astype(float), expected.reshape(2, -1))

    def sample(self, most: int) -> tuple[Ints, "Experience"]:
        """Every loan with an event, and an even sample of the others that stands for them all.

        If those are too many to hold, both kinds are thinned alike.
        """
        hit = self.events.sum(axis=0) > 0
        others = np.flatnonzero(~hit & self.expected.any(axis=0))
        every = max(1, len(others) // max(most, 4 * hit.sum()))
        rows = np.r_[np.flatnonzero(hit), others[::every]]
        rows = rows[:: 1 + len(rows) // _MOST_LOANS]
        weight = np.where(hit[rows], 1, every)
        return rows, Experience(self.events[:, rows], self.expected[:, rows] * weight)


def _fit(x: Floats, events: Floats, expected: Floats, start: Floats = _NO_START) -> Floats:
    """Poisson regression with a free level, and a standard normal prior on each coefficient.

    `start` is a guess at the first few of them.
    """
    total, pull = events.sum(), events @ x

    def newton(beta: Floats) -> Newton:
        weight = expected * np.exp(x @ beta)
        value = pull @ beta - total * np.log(weight.sum()) - beta @ beta / 2
        weight /= weight.sum()
        mean = weight @ x
        scaled = x * np.sqrt(weight)[:, None]
        information = total * (scaled.T @ scaled - np.outer(mean, mean)) + np.eye(len(beta))
        gradient = pull - total * mean - beta
        step = np.linalg.solve(information, gradient)
        return Newton(step, bool(step @ gradient < 1e-2), information, value)

    beta, here = maximise(newton, np.pad(start, (0, x.shape[1] - len(start))), longest_step=4.0)
    return beta + here.step


def _gain(
    x: Floats, seen: Experience, starts: Sequence[Floats]
) -> tuple[float, float, list[Floats]]:
    """The gain in log-likelihood when each period is ranked by the other's fit, and the fits.

    Between them is the Gini, which is worked out only for a first driver: one with no `starts`.
    """
    gain, gini, fits = 0.0, 0.0, list(starts)
    for train, test in ((0, 1), (1, 0)):
        events, expected = seen.events[test], seen.expected[test]
        if not events.any() or not seen.events[train].any():
            continue
        fits[train] = _fit(x, seen.events[train], seen.expected[train], starts[train])
        eta = x @ fits[train]
        gain += events @ eta - events.sum() * np.log(expected @ np.exp(eta) / expected.sum())
        if not len(starts[train]):
            grade = np.unique(eta, return_inverse=True)[1]
            share = np.bincount(grade, expected) / expected.sum()
            gini += (events @ (share.cumsum() - share / 2)[grade]) / events.sum() - 0.5
    return gain, gini, fits


class Candidates:
    """The columns that may be drivers: the `given` ones, or else any that is fit to be."""

    def __init__(
        self, columns: pd.DataFrame, given: Sequence[str] | None, excluded: Collection[str]
    ) -> None:
        self._columns, self._given = columns, given is not None
        self._barred: dict[str, str] = {}
        self._drivers: dict[str, Driver] = {}
        for name in columns if given is None else given:
            if name in excluded:
                self._barred[name] = "the config excludes it"
            elif given is None and (reason := unfit_because(name, columns[name])):
                self._barred[name] = reason
            else:
                self._drivers[name] = Driver.of(name, columns[name])

    def choose(self, seen: Experience) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What became of each column, and the effects of those that are used."""
        chosen, verdicts = list(self._drivers), dict(self._barred)
        gains: dict[str, float] = {}
        if not self._given:
            rows, few = seen.sample(_MOST_OTHERS)
            chosen = _forward(self._regressors(chosen, rows), few, verdicts, gains)
        table = [
            (name, name in chosen, gains.get(name, np.nan), verdicts.get(name, ""))
            for name in [*chosen, *verdicts]
        ]
        return pd.DataFrame(table, columns=NO_VERDICTS.columns), self._effects(chosen, seen)

    def _regressors(self, names: Sequence[str], rows: Ints) -> dict[str, Floats]:
        found = {n: self._drivers[n].regressors(self._columns[n].iloc[rows]) for n in names}
        return {name: np.asfortranarray(x) for name, x in found.items()}

    def _effects(self, chosen: Sequence[str], seen: Experience) -> pd.DataFrame:
        if not chosen:
            return NO_EFFECTS
        rows, most = seen.sample(5 * _MOST_OTHERS)
        parts, expected = self._regressors(chosen, rows), most.expected.sum(axis=0)
        beta, tables = _fit(np.hstack(list(parts.values())), most.events.sum(axis=0), expected), []
        for name, x in parts.items():
            (own, beta), driver = np.split(beta, [x.shape[1]]), self._drivers[name]
            table = pd.DataFrame({"driver": name, "label": driver.labels})
            table["value"] = pd.Series(driver.knots, dtype=float)
            table["effect"] = driver.effects(own) - np.average(x @ own, weights=expected)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)


def _forward(
    waiting: dict[str, Floats], seen: Experience, verdicts: dict[str, str], gains: dict[str, float]
) -> list[str]:
    """Adds the driver that gains most, until none gains enough."""
    if seen.events.sum() < _FEWEST_EVENTS:
        verdicts |= dict.fromkeys(waiting, "there are too few events to judge it")
        return []
    chosen: dict[str, Floats] = {}
    best, starts, fits = 0.0, [_NO_START] * 2, {}
    while waiting and len(chosen) < _MOST_DRIVERS:
        for name in list(waiting):
            x = np.hstack([*chosen.values(), waiting[name]])
            gain, gini, fits[name] = _gain(x, seen, starts)
            gains[name] = gain - best
            if not chosen and gini > _TOO_GOOD_GINI:
                verdicts[name] = HINDSIGHT
            elif gains[name] < _WORTH_ADDING:
                verdicts[name] = "it does not improve the ranking out of time"
        waiting = {name: x for name, x in waiting.items() if name not in verdicts}
        if waiting:
            name = max(waiting, key=gains.__getitem__)
            chosen[name], best, starts = waiting.pop(name), best + gains[name], fits[name]
    verdicts |= dict.fromkeys(waiting, f"{_MOST_DRIVERS} others rank better")
    return list(chosen)
