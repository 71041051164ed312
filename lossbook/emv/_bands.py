"""Score bands, narrow in the tails where risk changes fastest."""

import numpy as np
import pandas as pd

from lossbook.emv._levels import MISSING
from lossbook.emv._links import Floats, Ints

# Seven edges each: the SQL that bands behaviour scores expects so many.
SHARES = {
    "application": (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95),
    "behaviour": (0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98),
}


def score_bands(kind: str, scores: Floats, loans: Floats) -> pd.DataFrame:
    """A row for each band of the distinct, rising `scores`, held by so many `loans`."""
    below = (np.cumsum(loans) - loans / 2) / max(loans.sum(), 1)
    band = np.unique(np.searchsorted(SHARES[kind], below), return_inverse=True)[1]
    rows = pd.DataFrame({"band": band, "value": scores, "loans": loans, "sum": scores * loans})
    table = rows.groupby("band", as_index=False).agg(
        lowest_score=("value", "min"),
        highest_score=("value", "max"),
        mean_score=("sum", "sum"),
        loans=("loans", "sum"),
    )
    table["mean_score"] /= table["loans"]
    table.insert(0, "score", pd.Series(kind, table.index, dtype="string"))
    return table.astype({"loans": np.int64})


def edges(bands: pd.DataFrame, kind: str) -> list[float]:
    """The scores at which a new band starts, padded with infinity."""
    starts = bands.loc[bands["score"] == kind, "lowest_score"].tolist()[1:]
    return starts + [np.inf] * (len(SHARES[kind]) - len(starts))


def band_of(scores: Floats, starts: list[float]) -> Ints:
    return np.where(np.isfinite(scores), np.searchsorted(starts, scores, side="right"), MISSING)
