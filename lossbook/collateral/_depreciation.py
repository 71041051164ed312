"""Segments of the collateral, and the share of its first value that each keeps with age."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbook.core.regression import Floats
from lossbook.errors import ConfigError, InputError
from lossbook.simulation._frames import Table

USUAL_SEGMENTS = ("fuel_type", "vehicle_type", "vehicle_condition")
USUAL_DEPRECIATION = 0.15
_MOST_SEGMENTS, _UNKNOWN = 500, "unknown"
_BENDS = np.array([12, 24, 36, 48, 72])
# Prior spreads of log value: at origination, of its yearly slope, and of each change in the slope.
_LEVEL, _SLOPE, _BEND, _SEGMENT_LEVEL, _SEGMENT_SLOPE = 0.05, 0.08, 0.03, 0.05, 0.025


def segments_of(
    loans: pd.DataFrame, columns: Sequence[str] | None
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each loan's segment, and each segment's values, under its name."""
    if columns is None:
        columns = [c for c in USUAL_SEGMENTS if c in loans and 2 <= loans[c].nunique() <= 12]
    if absent := [name for name in columns if name not in loans]:
        raise ConfigError(f"Depreciation cannot differ by {absent[0]}: loans has no such column.")
    if not columns:
        return np.zeros(len(loans), int), pd.DataFrame(index=["all"])
    groups = loans[list(columns)].astype("string").fillna(_UNKNOWN).groupby(list(columns))
    values = groups.size().index.to_frame(index=False)
    if len(values) > _MOST_SEGMENTS:
        raise ConfigError(
            f"[collateral] segments gives {len(values):,} combinations, and at most "
            f"{_MOST_SEGMENTS} can be fitted. Name fewer columns."
        )
    return groups.ngroup().to_numpy(), values.set_axis(values.agg(" / ".join, axis=1))


def indicators(segments: pd.DataFrame) -> Floats:
    """(segment, value of a column): 1 where the segment has that value."""
    if segments.columns.empty:
        return np.zeros((1, 0))
    return pd.get_dummies(segments).to_numpy(float)


def basis(segments: pd.DataFrame, oldest: int) -> Floats:
    """(segment, age, effect): what each standard normal effect adds to the log of value."""
    years, own = np.arange(oldest + 1)[:, None] / 12, indicators(segments)[:, None]
    common = np.hstack([_LEVEL + 0 * years, _SLOPE * years, _BEND * (years - _BENDS / 12).clip(0)])
    common = np.broadcast_to(common, (len(segments), *common.shape))
    return np.dstack([common, own * (_SEGMENT_LEVEL + 0 * years), own * _SEGMENT_SLOPE * years])


def steady(yearly: float, segments: int, oldest: int) -> Floats:
    """(segment, age): the log of the share kept, at a steady yearly fall."""
    return np.tile(np.log1p(-yearly) / 12 * np.arange(oldest + 1), (segments, 1))


def from_table(given: pd.DataFrame, segments: pd.DataFrame, oldest: int) -> Floats:
    """The same from the user's table. Past its last age, its last rate of fall goes on."""
    table = Table(given, given.attrs.get("source", "The table of depreciation"))
    table.require("age_months", "value_share")
    age, share = table.months("age_months", 0), table.numbers("value_share", 0.001, 3)
    keys = given[list(segments)].astype("string").apply(lambda column: column.str.casefold())
    curves, ages = [], np.arange(oldest + 1)
    for name, values in segments.iterrows():
        rows = keys.eq(values.astype(str).str.casefold()).fillna(False).all(axis=1).to_numpy(bool)
        own = pd.Series(np.log(share[rows]), age[rows]).sort_index()
        if own.index.has_duplicates or not (own.index > 0).any():
            raise InputError(
                f"{table.name} must have ages above 0, each once, for the segment {name}."
            )
        own = own if 0 in own.index else pd.concat([pd.Series([0.0]), own])
        slope = np.diff(own)[-1] / np.diff(own.index)[-1]
        curves.append(np.interp(ages, own.index, own) + slope * (ages - own.index[-1]).clip(0))
    return np.array(curves)
