"""Matching loan IDs. pandas would make a Python object of each, which is several times slower."""

from functools import cached_property
from itertools import repeat

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


def places(ids: pd.Series | pa.Array, among: pd.Series | pa.Array) -> np.ndarray:
    """The position of each ID's first match in `among`, or -1."""
    wanted, known = _text(ids), _text(among)
    return pc.index_in(wanted, value_set=known).fill_null(-1).to_numpy()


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

    def __init__(self, ids: pd.Series) -> None:
        self._ids = _text(ids)
        self._last = self._ids[:0], np.zeros(0, np.int32)

    def places(self, ids: pd.Series | pa.Array) -> np.ndarray:
        wanted, (last, found) = _text(ids), self._last
        if not wanted.equals(last):
            if len(wanted) > len(self._ids) // 4:
                found = places(wanted, self._ids)
            else:
                rows = map(self._places.get, wanted.to_pylist(), repeat(-1))
                found = np.fromiter(rows, np.int32, len(wanted))
            self._last = wanted, found
        return found.copy()

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self._ids.to_pylist()[::-1], range(len(self._ids))[::-1], strict=True))


def _text(ids: pd.Series | pa.Array) -> pa.Array:
    if isinstance(ids, pd.Series):
        ids = pa.array(ids if ids.dtype == "str" else ids.astype(str), pa.large_string())
    ids = ids.cast(pa.large_string())
    return ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
