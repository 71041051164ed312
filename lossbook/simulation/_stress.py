"""A stress case as multipliers for each loan, and in words."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lossbook.errors import ConfigError
from lossbook.simulation._segments import as_labels
from lossbook.simulation._settings import Multipliers, Range, StressCase

_NAMES = {
    "default_multiplier": "default rates",
    "vt_multiplier": "VT rates",
    "lgd_multiplier": "LGD",
    "lgvt_multiplier": "LGVT",
}
# The cars of loans now in default are taken to sell evenly over this many months.
MONTHS_TO_SALE = 6
# By months ahead: default multipliers, and falls in vehicle values. docs/stress.md has the sources.
_PRESETS: dict[str | None, tuple[dict[int, float], dict[int, float]]] = {
    None: ({}, {}),
    "recession": (
        {6: 1.12, 12: 1.46, 18: 1.9, 22: 2.0, 36: 1.86, 48: 1.7, 72: 1.34, 96: 1.0},
        {12: 0.15, 24: 0.0},
    ),
    "used_car_slump": ({}, {12: 0.15, 24: 0.21}),
}
# Gives the columns of that name, as a banding and as the tape has it, for every loan of the book.
Columns = Callable[[str], list[pd.Series]]


def lgvt_after_fall(lgvt: Any, fall: Any) -> Any:
    """LGVT once what the vehicle fetches has fallen by this fraction."""
    return lgvt + fall * (1 - lgvt)


def default_path(case: StressCase, months: int) -> np.ndarray:
    """The case's multiplier on the default rate in each month ahead."""
    return _path(case.default_path or _PRESETS[case.preset][0], 1.0, months)


def value_falls(case: StressCase, months: int) -> np.ndarray | None:
    """The case's fall in vehicle values in each month ahead, if it sets one."""
    if case.vehicle_value_fall is not None:
        return np.full(months, case.vehicle_value_fall)
    knots = case.vehicle_value_path or _PRESETS[case.preset][1]
    return _path(knots, 0.0, months) if knots else None


def _path(knots: dict[int, float], today: float, months: int) -> np.ndarray:
    return np.interp(np.arange(1, months + 1), *np.transpose([(0, today), *sorted(knots.items())]))


def multipliers(
    case: StressCase, loan_ids: pd.Series, columns: Columns
) -> tuple[pd.DataFrame, list[str]]:
    """The four multipliers for each loan, and the bands that pick none of these loans."""
    table = pd.DataFrame({name: np.full(len(loan_ids), getattr(case, name)) for name in _NAMES})
    idle = []
    for band in case.bands:
        picked = np.ones(len(loan_ids), bool)
        for name, wanted in band.where.items():
            found = matches(name, wanted, columns(name), "A stress case")
            picked &= found.reindex(loan_ids, fill_value=False).to_numpy(bool)
        table.loc[picked] *= [getattr(band, name) for name in _NAMES]
        if not picked.any():
            idle.append(where_in_words(band.where))
    return table, idle


def matches(name: str, wanted: Any, columns: list[pd.Series], who: str) -> pd.Series:
    """Which loans meet one entry of a `where` table."""
    if isinstance(wanted, Range):
        numbers = pd.to_numeric(columns[-1], errors="coerce")
        if numbers.isna().all():
            raise ConfigError(f"{who} gives a range of {name}, which holds no numbers.")
        low, high = wanted.min, wanted.max
        return numbers.between(-np.inf if low is None else low, np.inf if high is None else high)
    labels = [as_labels(column) for column in columns]
    found = pd.Series(False, columns[0].index)
    for value in _values(wanted):
        hits = [label.str.casefold() == value.casefold() for label in labels]
        # A misspelt value would leave the case unstressed, and looking safe.
        if not any(hit.any() for hit in hits):
            known = ", ".join(sorted(labels[0].unique())[:20])
            raise ConfigError(
                f"{who} picks {name} = '{value}', which no loan has. Choose from: {known}."
            )
        for hit in hits:
            found |= hit.reindex(found.index, fill_value=False).astype(bool)
    return found


def _values(wanted: Any) -> list[str]:
    values = wanted if isinstance(wanted, tuple) else (wanted,)
    return [value if isinstance(value, str) else f"{value:.15g}" for value in values]


def where_in_words(where: dict[str, Any]) -> str:
    def condition(wanted: Any) -> str:
        if not isinstance(wanted, Range):
            return " or ".join(_values(wanted))
        ends = {"at least": wanted.min, "at most": wanted.max}
        return " and ".join(f"{side} {end:g}" for side, end in ends.items() if end is not None)

    return " and ".join(f"{name} is {condition(wanted)}" for name, wanted in where.items())


def _changes(given: Multipliers) -> str:
    values = {label: getattr(given, name) for name, label in _NAMES.items()}
    return ", ".join(f"{label} ×{value:g}" for label, value in values.items() if value != 1)


def describe(case: StressCase, falls: np.ndarray) -> str:
    """What the case changes. `falls` are its own in vehicle values, or its macro scenario's."""
    parts = [f"the macro scenario {case.macro_scenario}"] if case.macro_scenario else []
    parts.append(_changes(case))
    parts += [f"{_changes(b)} where {where_in_words(b.where)}" for b in case.bands if _changes(b)]
    if ((path := default_path(case, len(falls))) != 1).any():
        peak = np.abs(path - 1).argmax()
        parts.append(f"default rates reach ×{path[peak]:.3g} in month {peak + 1}")
    if falls.any():
        peak = np.abs(falls).argmax()
        parts.append(
            f"vehicle values {-falls[peak] * 100:+.3g}%" + f" by month {peak + 1}" * bool(peak)
        )
    rates = {
        "CPR": case.cpr,
        "correlation": case.correlation,
        "VT correlation": case.vt_correlation,
    }
    parts += [f"{name} {value * 100:g}%" for name, value in rates.items() if value is not None]
    return "; ".join(filter(None, parts)) or "nothing"
