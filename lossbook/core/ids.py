"""Matching loan IDs. pandas would make a Python object of each, which is several times slower."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa


def places(ids: pd.Series | pa.Array, among: pd.Series | pa.Array) -> np.ndarray:
    """The position of each ID's first match in `among`, or -1."""
    return Register(among).places(ids)


def is_in(ids: pd.Series, among: pd.Series) -> np.ndarray:
    return places(ids, among) >= 0


def rows_of(frame: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    """The frame's row for each ID, which must have one, under the index of `ids`."""
    found = places(ids, frame["loan_id"])
    if (found < 0).any():
        raise KeyError(f"no row for the loan {ids.iloc[int(found.argmin())]}")
    return frame.take(found).set_axis(ids.index)


class Register:
    """IDs that are looked up a chunk at a time. `places` would hash them all again each time."""

    def __init__(self, ids: pd.Series | pa.Array) -> None:
        from lossbook.core import _text_table  # Commands that match no IDs need not load numba.

        known = _text(ids)
        self._look_up = partial(_text_table.look_up, _text_table.build(known), known)

    def places(self, ids: pd.Series | pa.Array) -> np.ndarray:
        return self._look_up(_text(ids))


def _text(ids: pd.Series | pa.Array) -> pa.Array:
    if isinstance(ids, pd.Series):
        ids = pa.array((ids if ids.dtype == "str" else ids.astype(str)).array, pa.large_string())
    ids = ids.cast(pa.large_string())
    return ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
