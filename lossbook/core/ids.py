"""Matching loan IDs. pandas would make a Python object of each, which is several times slower."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


def places(ids: pd.Series, among: pd.Series) -> np.ndarray:
    """The position of each ID's first match in `among`, or -1."""
    wanted, known = (pa.array(each, pa.large_string()) for each in (ids, among))
    return pc.index_in(wanted, value_set=known).fill_null(-1).to_numpy()


def is_in(ids: pd.Series, among: pd.Series) -> np.ndarray:
    return places(ids, among) >= 0


def rows_of(frame: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    """The frame's row for each ID, which must have one, under the index of `ids`."""
    found = places(ids, frame["loan_id"])
    if (found < 0).any():
        raise KeyError(f"no row for the loan {ids.iloc[int(found.argmin())]}")
    return frame.take(found).set_axis(ids.index)
