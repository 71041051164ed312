"""Turns a frame of counts into the levels of each component."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.months import month_label, month_number
from lossbook.emv._glm import collapse
from lossbook.emv._links import Floats, Ints
from lossbook.errors import InputError

COLUMNS = {"e": "month", "m": "age", "v": "vintage", "b": "behaviour_band", "a": "application_band"}
NAMES = {"e": "exogenous", "m": "maturity", "v": "vintage", "b": "behaviour", "a": "application"}
MISSING = -1


@dataclass(frozen=True)
class Levels:
    """A level holds the values from its `first` up to the next level's."""

    first: Ints
    labels: list[str]
    centre: Floats
    at_risk: Floats
    events: Floats

    @property
    def degenerate(self) -> Any:
        return (self.events == 0) | (self.events == self.at_risk)

    @property
    def weight(self) -> Floats:
        """Shares of the rows at risk. A degenerate level has none, as its effect is arbitrary."""
        weight = self.at_risk * ~self.degenerate if not self.degenerate.all() else self.at_risk
        return weight / weight.sum()


@dataclass(frozen=True)
class Cells:
    codes: dict[str, Ints]
    levels: dict[str, Levels]
    at_risk: Floats
    events: Floats


def level_of(first: Ints, values: Ints, banded: bool) -> Ints:
    """The level of each value. Values beyond the levels take the nearest.

    A missing band takes the middle level unless it has one of its own.
    """
    own = int(banded and first[0] == MISSING and len(first) > 1)
    level = np.maximum(np.searchsorted(first, values, side="right") - 1, own)
    if banded:
        level = np.where(values == MISSING, 0 if own else len(first) // 2, level)
    return level


def _merge(values: Ints, expected: Floats, least: float) -> list[int]:
    """The first value of each run that expects at least `least` events."""
    first, total = [int(values[0])], 0.0
    for value, amount in zip(values, expected, strict=True):
        if total > 0 and total >= least:
            first.append(int(value))
            total = 0.0
        total += amount
    return first[:-1] if total < least and len(first) > 1 else first


def _values(frame: pd.DataFrame, letter: str) -> Ints:
    column = frame[COLUMNS[letter]]
    if letter in "ab":
        column = column.fillna(MISSING)
    if column.isna().any():
        raise InputError(f"The cells' {column.name} has missing values.")
    numeric = pd.api.types.is_numeric_dtype(column)
    if letter in "ev":
        if numeric:
            raise InputError(f"The cells' {column.name} must be dates.")
        position, dates = pd.factorize(column)
        return month_number(pd.to_datetime(dates))[position]
    if not numeric or (column.dtype.kind == "f" and (column % 1 != 0).any()):
        raise InputError(f"The cells' {column.name} must be whole numbers.")
    if letter in "ab" and column.min() < MISSING:
        raise InputError(f"The cells' {column.name} must not be negative.")
    return column.to_numpy(np.int64)


def group_cells(frame: pd.DataFrame, components: str, least: float) -> Cells:
    if not components or set(components) - set(COLUMNS) or len(set(components)) < len(components):
        raise InputError(f"components is {components!r}: use each of e, m, v, b, a at most once.")
    needed = ["at_risk", "events", *(COLUMNS[letter] for letter in components)]
    if absent := [name for name in needed if name not in frame]:
        raise InputError(f"The cells have no column {', '.join(absent)}.")
    at_risk, events = frame["at_risk"].to_numpy(float), frame["events"].to_numpy(float)
    if not np.all((events >= 0) & (events <= at_risk) & np.isfinite(at_risk)):
        raise InputError("In every cell, events must be from 0 to at_risk.")
    if not 0 < events.sum() < at_risk.sum():
        raise InputError("The cells need some rows with an event and some without.")
    if not (kept := at_risk > 0).all():
        frame, at_risk, events = frame[kept], at_risk[kept], events[kept]

    codes, levels = {}, {}
    for letter in components:
        values, banded = _values(frame, letter), letter in "ab"
        # Merging on expected events, not observed ones, leaves the estimates unbiased.
        expected = np.bincount(values - values.min(), at_risk) * events.sum() / at_risk.sum()
        seen, expected = np.flatnonzero(expected) + values.min(), expected[expected > 0]
        own = []
        if banded and seen[0] == MISSING and len(seen) > 1:
            own = [MISSING] if expected[0] >= least else []
            seen, expected = seen[1:], expected[1:]
        first = np.array(own + _merge(seen, expected, 0 if letter == "e" else least))
        every = np.arange(values.min(), values.max() + 1)
        codes[letter] = code = level_of(first, every, banded)[values - every[0]]
        rows = np.asarray(np.bincount(code, at_risk), float)
        labels = [
            month_label(value) if letter in "ev" else "missing" if value == MISSING else str(value)
            for value in first
        ]
        centre = np.bincount(code, at_risk * values) / rows
        levels[letter] = Levels(
            first, labels, centre, rows, np.asarray(np.bincount(code, events), float)
        )
    merged, (at_risk, events) = collapse(list(codes.values()), at_risk, events)
    return Cells(dict(zip(codes, merged, strict=True)), levels, at_risk, events)
