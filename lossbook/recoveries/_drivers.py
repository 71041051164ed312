"""Debtors' characteristics and macro series, as columns of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.recoveries._history import month_numbers

_MIN_LEVEL, _MAX_LEVELS = 15, 20


@dataclass(frozen=True)
class Term:
    """A number, standardised and held within the range seen, or an indicator."""

    column: str
    level: str | None = None
    missing: bool = False
    centre: float = 0.0
    scale: float = 1.0
    low: float = 0.0
    high: float = 1.0

    @property
    def name(self) -> str:
        if self.missing:
            return f"{self.column} missing"
        return self.column if self.level is None else f"{self.column} = {self.level}"

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        if self.column not in frame:
            raise InputError(f"The debts have no column {self.column}, which the model uses.")
        column = frame[self.column]
        if self.missing:
            return column.isna().to_numpy(float)
        if self.level is not None:
            return (column.astype(str) == self.level).to_numpy(float)
        numbers = np.clip(column.to_numpy(float, na_value=np.nan), self.low, self.high)
        return np.nan_to_num((numbers - self.centre) / self.scale)


def fit_terms(frame: pd.DataFrame, columns: Sequence[str]) -> list[Term]:
    """A rare or unseen category counts as the commonest, and a missing number as the mean."""
    terms = []
    for name in columns:
        if name not in frame:
            raise InputError(f"The debts have no column {name}, which is named as a driver.")
        known = frame[name].dropna()
        if known.empty:
            continue
        if pd.api.types.is_numeric_dtype(known):
            numbers = known.to_numpy(float)
            low, high = numbers.min(), numbers.max()
            if high > low:
                terms.append(Term(name, None, False, numbers.mean(), numbers.std(), low, high))
        else:
            counts = known.astype(str).value_counts().sort_index()
            others = counts.sort_values(ascending=False, kind="stable").iloc[1:_MAX_LEVELS]
            terms += [Term(name, str(level)) for level in others.index[others >= _MIN_LEVEL]]
        if len(frame) - len(known) >= _MIN_LEVEL:
            terms.append(Term(name, missing=True))
    return terms


def design(terms: Sequence[Term], frame: pd.DataFrame) -> np.ndarray:
    return np.array([term.values(frame) for term in terms]).reshape(len(terms), len(frame)).T


def with_log_debt(debts: pd.DataFrame) -> pd.DataFrame:
    return debts.assign(log_debt=np.log(debts["debt"]))


def macro_at(macro: pd.DataFrame | None, series: Sequence[str], months: np.ndarray) -> pd.DataFrame:
    """The series in each of `months`. A month with no value takes the latest before it."""
    values = {}
    for name in series:
        if macro is None or name not in macro or macro[name].isna().all():
            raise InputError(f"The macro table has no values of {name}, which the model uses.")
        known = macro.dropna(subset=[name]).sort_values("month")
        latest = np.searchsorted(month_numbers(known["month"]), months, side="right") - 1
        values[name] = known[name].to_numpy(float)[np.maximum(latest, 0)]
    return pd.DataFrame(values, index=range(len(months)))
