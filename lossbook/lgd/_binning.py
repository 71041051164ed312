"""Turns a driver into a few numbered bins, the same way when fitting and when scoring."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.labels import MANY_VALUES, OTHER, SMALLEST_GROUP
from lossbook.errors import InputError

MISSING = "(missing)"
UNSEEN = -1
MAX_LEVELS = 25


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        known = ", ".join(map(str, frame.columns))
        raise InputError(f"The frame has no column {name!r}. It has: {known}.")
    return frame[name]


def is_continuous(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def numbers(values: pd.Series) -> NDArray[np.float64]:
    try:
        return values.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {values.name!r} must hold numbers: {error}.") from None


def finite(frame: pd.DataFrame, name: str) -> NDArray[np.float64]:
    """A target or weight, which has no sensible reading where it is missing."""
    values = numbers(column(frame, name))
    if bad := int((~np.isfinite(values)).sum()):
        raise InputError(
            f"Column {name!r} is missing or infinite in {bad} rows: fill or drop them."
        )
    if not len(values):
        raise InputError("The frame has no rows to fit on.")
    return values


def weights(frame: pd.DataFrame, name: str | None) -> NDArray[np.float64]:
    if name is None:
        return np.ones(len(frame))
    values = finite(frame, name)
    if bad := int((values <= 0).sum()):
        raise InputError(f"The weight {name!r} must be positive, and is not in {bad} rows.")
    return values


def _label(level: Any) -> str:
    # A code read as 2 in one file comes as 2.0 from another that has blanks.
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _levels(values: pd.Series) -> tuple[NDArray[Any], list[str]]:
    as_category = pd.Categorical(values)
    return as_category.codes, [_label(level) for level in as_category.categories]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


@dataclass
class Binning:
    """Bins 0 to `size - 1` hold values, bin `size` the missing, and `UNSEEN` a new category."""

    driver: str
    kind: str
    edges: list[float] = field(default_factory=list)
    """A continuous bin holds values above one edge and up to the next."""
    levels: list[str] = field(default_factory=list)

    @classmethod
    def fit(cls, values: pd.Series, bins: int = 10) -> "Binning":
        """Numbers are continuous, an ordered categorical is ordinal, and the rest nominal."""
        name = str(values.name)
        if is_continuous(values):
            x = numbers(values)
            x = np.sort(x[np.isfinite(x)])
            cuts = np.unique(x)
            if len(cuts) > bins:
                cuts = np.unique(x[(np.arange(1, bins) * len(x) - 1) // bins])
            return cls(name, "continuous", edges=cuts[cuts < x.max(initial=-np.inf)].tolist())
        codes, labels = _levels(values)
        if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
            return cls(name, "ordinal", levels=labels)
        counts = np.bincount(codes[codes >= 0], minlength=len(labels))
        common = [i for i in np.argsort(-counts, kind="stable") if counts[i]]
        least = SMALLEST_GROUP if len(common) > MANY_VALUES else 1
        levels = sorted(labels[i] for i in common[:MAX_LEVELS] if counts[i] >= least)
        return cls(name, "nominal", levels=levels + [OTHER] * (len(common) > len(levels)))

    @property
    def size(self) -> int:
        return len(self.edges) + 1 if self.kind == "continuous" else len(self.levels)

    def codes(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        values = column(frame, self.driver)
        if self.kind == "continuous":
            x = numbers(values)
            # For ten edges, counting is several times as fast as a binary search.
            found = np.zeros(len(x), np.int16)
            for edge in self.edges:
                found += x > edge
            found[np.isnan(x)] = self.size
            return found.astype(np.intp)
        codes, labels = _levels(values)
        known = {level: i for i, level in enumerate(self.levels)}
        lookup = [known.get(label, known.get(OTHER, UNSEEN)) for label in labels]
        return np.array([*lookup, self.size], dtype=np.intp)[codes]

    def describe(self, bins: Sequence[int]) -> str:
        """Words for a group of bins, which for a continuous driver are neighbours."""
        held = sorted(i for i in bins if i < self.size)
        if self.kind != "continuous":
            parts = [self.levels[i] for i in held]
        elif held:
            low = [f"over {_figure(self.edges[held[0] - 1])}"] if held[0] else []
            high = [f"up to {_figure(self.edges[held[-1]])}"] if held[-1] < len(self.edges) else []
            parts = low + high or ["any value"]
        else:
            parts = []
        return ", ".join(parts + [MISSING] * (self.size in bins))
