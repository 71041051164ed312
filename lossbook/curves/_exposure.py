"""What sets the exposure at an event: its lag, and partial prepayment before it."""

import numpy as np
import pandas as pd


def split_lags(lags: pd.DataFrame, dirty_above: int) -> dict[str, float]:
    """The mean clean and dirty lag and the dirty share, from the `events` at each `lag`.

    A kind with no events has no weight, and takes the other's lag.
    """
    if lags.empty:
        return {"clean_lag": 0.0, "dirty_lag": 0.0, "dirty_share": 0.0}
    dirty = (lags["lag"] > dirty_above).to_numpy()

    def mean(chosen: np.ndarray) -> float:
        rows = lags[chosen] if chosen.any() else lags
        return float(np.average(rows["lag"], weights=rows["events"]))

    share = float(np.average(dirty, weights=lags["events"]))
    return {"clean_lag": mean(~dirty), "dirty_lag": mean(dirty), "dirty_share": share}


def annual_prepayment_rate(prepayments: pd.DataFrame) -> float | None:
    """CPR from `actual_balance` and `scheduled_balance`. Negative if loans run behind schedule."""
    scheduled = prepayments["scheduled_balance"].sum()
    if not scheduled > 0:
        return None
    return float(1 - (prepayments["actual_balance"].sum() / scheduled) ** 12)
