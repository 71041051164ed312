"""The drivers of LGD: which are used, and their values when a loan defaults."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.core.regression import Floats
from lossbook.errors import ConfigError
from lossbook.lgd._binning import column
from lossbook.lgd._settings import LgdSettings
from lossbook.lgd._woe import cure_and_loss
from lossbook.lgd.league import with_samples

DERIVED = ("ltv", "exposure", "age", "months_left", "past_end_date")
VALUE_COLUMNS = ("origination_date", "asset_value", "amount_financed", "deposit")
# Nothing here describes the person: a borrower's sex or age is a driver only if the config says.
STANDARD = (
    *("apr", "credit_score", "borrower_type", "vehicle_condition", "vehicle_type", "fuel_type"),
    *("product", "portfolio", "region"),
)
_PRICE_INDEX = re.compile(r"(car|vehicle|auto).*price", re.IGNORECASE)
# Columns that sit beside the drivers in the frames of defaults, of the pool and of debts.
_RESERVED = (
    *("indexed_value", "mature", "holdout", "out_of_time", "excluded"),
    *("balance", "age_months", "lgd"),
    *("debt", "months", "collector", "sold", "collected"),
)
USUAL_DEPRECIATION = 0.15
MIN_SALES = 30


def choose_drivers(
    settings: LgdSettings,
    kinds: Mapping[str, str],
    filled: Callable[[str], bool],
    taken: Iterable[str],
) -> list[str]:
    """`kinds` gives the SQL type of each column of loans, and `filled` whether it has values."""
    named = [*(settings.drivers or ()), *settings.extra_drivers]
    for name in (name for name in named if name not in DERIVED):
        if name not in kinds:
            known = ", ".join([*DERIVED, *kinds])
            raise ConfigError(f"[lgd] names the driver {name!r}, which is not one of: {known}.")
        if name in (*taken, *_RESERVED) or kinds[name].startswith(("DATE", "TIME")):
            raise ConfigError(
                f"[lgd] names the driver {name!r}, which is a date or has the name of a column "
                "that the LGD tables use. Make it a number or a category, under another name."
            )
    if settings.drivers is None:
        named = [*DERIVED, *(d for d in STANDARD if filled(d)), *named]
    # Size bands divide on exposure.
    return list(dict.fromkeys(named + ["exposure"] * bool(settings.size_bands)))


def own_drivers(drivers: Iterable[str]) -> list[str]:
    """Those that are columns of the loans."""
    return [name for name in drivers if name not in DERIVED]


def as_categories(frame: pd.DataFrame, drivers: Iterable[str]) -> pd.DataFrame:
    """Text is fitted and scored faster as categories."""
    text = [name for name in drivers if column(frame, name).dtype.kind == "O"]
    return frame.astype(dict.fromkeys(text, "category"))


def _price_index(macro: pd.DataFrame, name: str | None) -> str | None:
    def is_index(name: str) -> bool:
        prices = macro[name].dropna() if name in macro else pd.Series()
        return len(prices) > 0 and prices.dtype.kind in "if" and bool((prices > 0).all())

    if name is None:
        found = [series for series in macro.columns if _PRICE_INDEX.search(series)]
        return found[0] if len(found) == 1 and is_index(found[0]) else None
    if name and not is_index(name):
        raise ConfigError(f"[lgd] price_index is {name!r}, but macro has no such positive series.")
    return name or None


def indexed_value(loans: pd.DataFrame, months: Any, macro: pd.DataFrame, index: Any) -> Floats:
    """The vehicle's price at origination, moved by any `index` to `months`. NaN if unknown.

    Outside the index's dates its first or last value holds.
    """
    price = loans["asset_value"].fillna(loans["amount_financed"] + loans["deposit"])
    value = price.where(price > 0).to_numpy(dtype=float, na_value=np.nan)
    if pd.isna(index):
        return value
    prices = macro.set_index("month")[index].dropna().sort_index()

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


def valuation_table(
    settings: LgdSettings, fitted: float | None = None, index: str | None = None
) -> pd.DataFrame:
    """The depreciation, where it comes from, and the price index."""
    if settings.depreciation is not None:
        depreciation, source = settings.depreciation, "set in the config"
    elif fitted is not None:
        depreciation, source = fitted, "fitted to the tape's sales"
    else:
        depreciation, source = USUAL_DEPRECIATION, "assumed, for want of sales to fit"
    row = {"depreciation": depreciation, "source": source, "price_index": index}
    return pd.DataFrame([row]).astype({"price_index": "string"})


def drivers_at_default(
    workouts: pd.DataFrame,
    loans: pd.DataFrame,
    macro: pd.DataFrame,
    drivers: list[str],
    as_of: dt.date,
    settings: LgdSettings,
) -> Findings:
    """The frame that the models are fitted to, and each driver's evidence on its own."""
    defaults = workouts[workouts["excluded"].isna()].drop(columns="excluded")
    loans = defaults[["loan_id"]].merge(loans, how="left").set_axis(defaults.index)
    index = _price_index(macro, settings.price_index)
    value = indexed_value(loans, defaults["default_month"].to_numpy(), macro, index)
    exposure, age, sales = (defaults[name].to_numpy(float) for name in ("exposure", "age", "sales"))
    valuation = valuation_table(settings, fit_depreciation(sales, value, age, exposure), index)
    term, depreciation = loans["term_months"].to_numpy(float), valuation["depreciation"].iloc[0]
    defaults = defaults.assign(
        **at_default(exposure, value, age, term, depreciation), indexed_value=value
    )
    defaults = with_samples(defaults.join(loans[own_drivers(drivers)]), as_of, settings)
    found = Findings({"lgd_defaults": defaults, "lgd_valuation": valuation})
    found.tables |= cure_and_loss(defaults[defaults["mature"]], drivers)
    if np.isnan(value).all():
        found.note(
            "fallback", "LGD has no loan-to-value driver: add asset_value or deposit to loans."
        )
    return found
