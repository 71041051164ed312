"""A stress case as multipliers for each loan, and in words."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lossbook.errors import ConfigError
from lossbook.simulation._segments import as_labels
from lossbook.simulation._settings import BandStress, Multipliers, Range, StressCase

_NAMES = {
    "default_multiplier": "default rates",
    "vt_multiplier": "VT rates",
    "lgd_multiplier": "LGD",
    "lgvt_multiplier": "LGVT",
}
# Gives the columns of that name, as a banding and as the tape has it, for every loan of the book.
Columns = Callable[[str], list[pd.Series]]


def lgvt_after_fall(lgvt: Any, fall: float) -> Any:
    """LGVT once what the vehicle fetches has fallen by this fraction."""
    return lgvt + fall * (1 - lgvt)


def multipliers(
    case: StressCase, loan_ids: pd.Series, columns: Columns
) -> tuple[pd.DataFrame, list[str]]:
    """The four multipliers for each loan, and the bands that pick none of these loans."""
    table = pd.DataFrame({name: np.full(len(loan_ids), getattr(case, name)) for name in _NAMES})
    idle = []
    for band in case.bands:
        picked = np.ones(len(loan_ids), bool)
        for name, wanted in band.where.items():
            matches = _matches(name, wanted, columns(name))
            picked &= matches.reindex(loan_ids, fill_value=False).to_numpy(bool)
        table.loc[picked] *= [getattr(band, name) for name in _NAMES]
        if not picked.any():
            idle.append(_loans(band))
    return table, idle


def _matches(name: str, wanted: Any, columns: list[pd.Series]) -> pd.Series:
    if isinstance(wanted, Range):
        numbers = pd.to_numeric(columns[-1], errors="coerce")
        if numbers.isna().all():
            raise ConfigError(f"A stress case gives a range of {name}, which holds no numbers.")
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
                f"A stress case picks {name} = '{value}', which no loan has. Choose from: {known}."
            )
        for hit in hits:
            found |= hit.reindex(found.index, fill_value=False).astype(bool)
    return found


def _values(wanted: Any) -> list[str]:
    values = wanted if isinstance(wanted, tuple) else (wanted,)
    return [value if isinstance(value, str) else f"{value:.15g}" for value in values]


def _loans(band: BandStress) -> str:
    def condition(wanted: Any) -> str:
        if not isinstance(wanted, Range):
            return " or ".join(_values(wanted))
        ends = {"at least": wanted.min, "at most": wanted.max}
        return " and ".join(f"{side} {end:g}" for side, end in ends.items() if end is not None)

    return " and ".join(f"{name} is {condition(wanted)}" for name, wanted in band.where.items())


def _changes(given: Multipliers) -> str:
    values = {label: getattr(given, name) for name, label in _NAMES.items()}
    return ", ".join(f"{label} ×{value:g}" for label, value in values.items() if value != 1)


def describe(case: StressCase, fall: float) -> str:
    """What the case changes. `fall` is its fall in vehicle values, or its macro scenario's."""
    parts = [f"the macro scenario {case.macro_scenario}"] if case.macro_scenario else []
    parts.append(_changes(case))
    parts += [f"{_changes(band)} where {_loans(band)}" for band in case.bands if _changes(band)]
    if fall:
        parts.append(f"vehicle values {-fall * 100:+.3g}%")
    rates = {
        "CPR": case.cpr,
        "correlation": case.correlation,
        "VT correlation": case.vt_correlation,
    }
    parts += [f"{name} {value * 100:g}%" for name, value in rates.items() if value is not None]
    return "; ".join(filter(None, parts)) or "nothing"
