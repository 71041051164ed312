"""The drivers of LGD: which are used, and their values when a loan defaults."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lossbook.collateral._depreciation import USUAL_DEPRECIATION
from lossbook.collateral.index import at_months, log_prices, price_series
from lossbook.collateral.values import Values
from lossbook.core.model import Findings
from lossbook.core.months import month_number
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
# Columns that sit beside the drivers in the frames of defaults, of the pool and of debts.
_RESERVED = (
    *("indexed_value", "mature", "holdout", "out_of_time", "excluded"),
    *("balance", "age_months", "lgd"),
    *("debt", "months", "collector", "sold", "collected"),
)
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


def indexed_value(loans: pd.DataFrame, months: Any, macro: pd.DataFrame, index: Any) -> Floats:
    """The vehicle's price at origination, moved by any `index` to `months`. NaN if unknown.

    Outside the index's dates its first or last value holds.
    """
    price = loans["asset_value"].fillna(loans["amount_financed"] + loans["deposit"])
    value = price.where(price > 0).to_numpy(dtype=float, na_value=np.nan)
    prices = log_prices(macro, index)
    now, then = (at_months(prices, month_number(x)) for x in (months, loans["origination_date"]))
    return value * np.exp(now - then)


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
    values: Values | None = None,
) -> Findings:
    """The frame that the models are fitted to, and each driver's evidence on its own."""
    defaults = workouts[workouts["excluded"].isna()].drop(columns="excluded")
    loans = defaults[["loan_id"]].merge(loans, how="left").set_axis(defaults.index)
    index = price_series(macro, settings.price_index)
    value = indexed_value(loans, defaults["default_month"].to_numpy(), macro, index)
    exposure, age, sales = (defaults[name].to_numpy(float) for name in ("exposure", "age", "sales"))
    if values:
        own = values.undepreciated(defaults["loan_id"], month_number(defaults["default_month"]))
        value = np.where(np.isnan(own), value, own)
        names = ("yearly_depreciation", "depreciation_source", "price_index")
        valuation = valuation_table(settings)
        valuation.loc[0] = [values.parameters[name] for name in names]
    else:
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
