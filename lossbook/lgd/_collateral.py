"""Vehicle values, and the drivers that depend on when a loan defaults."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

DERIVED = ("ltv", "exposure", "age", "months_left", "past_end_date")
USUAL_DEPRECIATION = 0.15
MIN_SALES = 30


def indexed_value(loans: pd.DataFrame, months: Any, prices: pd.Series | None) -> Floats:
    """The vehicle's price at origination, moved by the index to `months`. NaN if unknown.

    Outside the index's dates its first or last value holds.
    """
    price = loans["asset_value"].fillna(loans["amount_financed"] + loans["deposit"])
    value = price.where(price > 0).to_numpy(dtype=float, na_value=np.nan)
    if prices is None:
        return value

    def level(dates: Any) -> Floats:
        known = prices.index.to_numpy().astype("datetime64[M]")
        at = np.searchsorted(known, np.asarray(dates, "datetime64[M]"), side="right") - 1
        return prices.to_numpy(float)[np.maximum(at, 0)]

    return value * level(months) / level(loans["origination_date"].to_numpy())


def loan_to_value(exposure: Any, value: Any, age: Any, depreciation: float) -> Any:
    return exposure / (value * np.exp(np.log1p(-depreciation) / 12 * age))


def at_default(
    exposure: Floats, value: Floats, age: Floats, term: Floats, depreciation: float
) -> dict[str, Any]:
    """The `DERIVED` drivers."""
    return {
        "ltv": loan_to_value(exposure, value, age, depreciation),
        "exposure": exposure,
        "age": age,
        "months_left": np.maximum(term - age, 0),
        "past_end_date": pd.Categorical.from_codes((age > term).astype(np.int8), ["no", "yes"]),
    }


def fit_depreciation(sales: Floats, value: Floats, age: Floats, exposure: Floats) -> float | None:
    """The yearly fall in sale prices with contract age. None if the sales do not pin it down."""
    # A surplus goes back to the customer, so only loans that owe about the vehicle's worth or
    # more show its full price.
    used = (sales > 0) & (loan_to_value(exposure, value, age, USUAL_DEPRECIATION) > 0.9)
    if used.sum() < MIN_SALES or np.ptp(age[used]) == 0:
        return None
    (slope, _), covariance = np.polyfit(
        age[used] / 12, np.log(sales / value, where=used, out=value * 0)[used], 1, cov=True
    )
    rate = 1 - np.exp(slope)
    return float(rate) if np.sqrt(covariance[0, 0]) < 0.03 and 0 <= rate <= 0.5 else None
