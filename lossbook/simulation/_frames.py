"""Checks on the frames that a pool is built from. Each error names the row, column and remedy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.errors import InputError

CURVE_COLUMNS = ("cum_pd", "cum_vt", "cum_settled")
LONGEST_TERM = 1200
# Curves that were summed or printed elsewhere may dip, or pass 1, by this much.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Table:
    """A frame, with the name that errors call it by."""

    frame: pd.DataFrame
    name: str

    def require(self, *columns: str) -> None:
        missing = [column for column in columns if column not in self.frame]
        if missing:
            found = ", ".join(map(str, self.frame.columns))
            raise InputError(f"{self.name} lacks {', '.join(missing)}. Its columns are: {found}.")

    def refuse(self, bad: np.ndarray, column: str, remedy: str) -> None:
        """Raise if any row is bad. Rows count from 1, unless the index holds a file's lines."""
        if not bad.any():
            return
        row, count = int(bad.argmax()), int(bad.sum())
        value = self.frame[column].iloc[row]
        shown = "an empty value" if pd.isna(value) else f"'{value}'".replace(".0'", "'")
        more = f" ({count:,} rows have this fault.)" if count > 1 else ""
        index = self.frame.index
        place = f"line {index[row]}" if index.name == "line" else f"row {row + 1}"
        raise InputError(f"{self.name}, {place}, column {column}: {shown} {remedy}.{more}")

    def numbers(
        self,
        column: str,
        low: float = -np.inf,
        high: float = np.inf,
        *,
        whole: bool = False,
        blank: float | None = None,
    ) -> np.ndarray:
        """A column as floats. `blank` stands for an empty value or an absent column."""
        if blank is not None and column not in self.frame:
            return np.full(len(self.frame), blank)
        given = self.frame[column]
        values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
        if blank is not None:
            values = np.where(given.isna(), blank, values)
        self.refuse(~np.isfinite(values), column, "is not a number: give one, such as 1234.5")
        self.refuse(values < low, column, f"is too low: give {low:g} or more")
        self.refuse(values > high, column, f"is too high: give {high:g} or less")
        if whole:
            self.refuse(values != np.rint(values), column, "is not whole: give whole months")
        return values

    def months(self, column: str, low: int) -> np.ndarray:
        return self.numbers(column, low, LONGEST_TERM, whole=True).astype(np.int64)

    def labels(self, column: str, blank: str | None = None) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the column's sorted values as text, and those values."""
        given = self.frame[column]
        if blank is None:
            self.refuse(given.isna().to_numpy(), column, "is not allowed: fill it in")
        codes, names = pd.factorize(given.astype("string").fillna(blank or ""), sort=True)
        return codes, pd.Index(names)

    def lookup(self, column: str, names: pd.Index, remedy: str) -> np.ndarray:
        """Each row's position in `names`."""
        codes, own = self.labels(column)
        found = names.get_indexer(own)[codes]
        self.refuse(found < 0, column, remedy)
        return found


def _by_month(table: Table, key: str, row: np.ndarray, names: pd.Index) -> tuple[np.ndarray, ...]:
    """Each row's month and each key's last, if every key has months 1 to its last once."""
    month = table.months("month", 0)
    last = np.zeros(len(names), np.int64)
    np.maximum.at(last, row, month)
    seen = np.zeros((len(names), last.max(initial=0) + 1), bool)
    seen[row, month] = True
    if seen.sum() < len(row):
        again = pd.Index(row * seen.shape[1] + month).duplicated()
        table.refuse(again, "month", f"is repeated for this {key}: keep one row")
    broken = seen[:, 1:].sum(axis=1) < np.maximum(last, 1)
    if broken.any():
        first = int(broken.argmax())
        gap = int(np.append(seen[first, 1:], False).argmin()) + 1
        raise InputError(
            f"{table.name}: {key} '{names[first]}' has no row for month {gap}. "
            "Give every month from 1 to its last."
        )
    return month, last


def monthly_rates(curves: Table, additive: bool) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Curve names, last months, and rates of shape (event, curve, age).

    A rate is the hazard, or the curve's step if `additive`. Past its end a curve keeps its last.
    """
    curves.require("curve", "month", "cum_pd", "cum_vt")
    row, names = curves.labels("curve")
    month, last = _by_month(curves, "curve", row, names)
    rates = np.zeros((len(CURVE_COLUMNS), len(names), last.max(initial=0) + 1))
    ages = np.minimum(np.arange(rates.shape[2]), last[:, None])
    for event, column in enumerate(CURVE_COLUMNS):
        if column == "cum_settled" and (
            column not in curves.frame or curves.frame[column].isna().all()
        ):
            continue
        values = curves.numbers(column, 0)
        if not additive:
            curves.refuse(values > 1 + _ROUNDING, column, "is above 1: give a fraction")
            values = np.minimum(values, 1)
        cumulative = np.zeros(rates.shape[1:])
        cumulative[row, month] = values
        step = np.diff(cumulative, axis=1, prepend=0.0)
        curves.refuse(
            step[row, month] < -_ROUNDING,
            column,
            "is below the month before: give cumulative probabilities, which never fall",
        )
        if not additive:
            left = 1 - cumulative[:, :-1]
            step[:, 1:] = np.divide(step[:, 1:], left, out=np.ones_like(left), where=left > 0)
        rates[event] = np.take_along_axis(step.clip(0, 1), ages, axis=1)
    return names, last, rates


def own_schedules(
    schedules: Table, loan_ids: pd.Index, balance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loans that have a schedule, their instalments left, and balances by month from now."""
    schedules.require("loan_id", "month", "balance")
    loan = schedules.lookup("loan_id", loan_ids, "is not in the pool: remove its rows")
    loans, row = np.unique(loan, return_inverse=True)
    month, last = _by_month(schedules, "loan", row, loan_ids[loans])
    owed = schedules.numbers("balance", 0)
    schedules.refuse(
        (month == 0) & (np.abs(owed - balance[loan]) > 0.005),
        "balance",
        "differs from the pool's balance: month 0 is today",
    )
    schedules.refuse(
        (month == last[row]) & (owed > 0.005),
        "balance",
        "is left at the end of the schedule: add the months that bring it to 0",
    )
    balances = np.zeros((len(loans), last.max(initial=0) + 1))
    balances[row, month] = np.where(month == last[row], 0, owed)
    balances[:, 0] = balance[loans]
    instalments = np.ones(len(loans), np.int64)
    np.maximum.at(instalments, row, np.where(balances[row, month] > 0, month + 1, 1))
    return loans, instalments, balances
