"""The index of collateral prices: which series it is, how much it moves, and its scenarios."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.months import month_number
from lossbook.core.regression import Floats
from lossbook.emv._scenarios import Scenario
from lossbook.errors import ConfigError

_USUAL = ("used_car_price_index", "house_price_index")
_LIKELY = re.compile(r"(car|vehicle|auto).*price", re.IGNORECASE)
# What is assumed of a year's change in prices, and the years of history that would weigh as much.
USUAL_VOLATILITY, USUAL_CORRELATION, _PRIOR_YEARS = 0.08, -0.4, 5
_FEWEST_MONTHS = 36


def price_series(macro: pd.DataFrame, name: str | None) -> str | None:
    """The series that the config names, or else the one that its name marks as the index."""

    def is_index(name: str) -> bool:
        prices = macro[name].dropna() if name in macro else pd.Series()
        return len(prices) > 0 and prices.dtype.kind in "if" and bool((prices > 0).all())

    if name is None:
        found = [series for series in _USUAL if is_index(series)][:1]
        found = found or [series for series in macro.columns if _LIKELY.search(series)]
        return found[0] if len(found) == 1 and is_index(found[0]) else None
    if name and not is_index(name):
        raise ConfigError(f"price_index is {name!r}, but macro has no such positive series.")
    return name or None


def log_prices(macro: pd.DataFrame, series: Any) -> pd.Series:
    """By month number, from the first value to the last. Each holds until the next."""
    if pd.isna(series):
        return pd.Series([0.0])
    known = macro[["month", series]].dropna()
    prices = pd.Series(np.log(known[series].to_numpy(float)), month_number(known["month"]))
    return prices.reindex(range(prices.index.min(), prices.index.max() + 1)).ffill()


def at_months(prices: pd.Series, months: Any) -> Floats:
    """Outside the index's dates, its first or last value holds."""
    return prices.to_numpy()[np.clip(months - prices.index[0], 0, len(prices) - 1)]


def price_risk(prices: pd.Series, book: pd.DataFrame | None) -> dict[str, float]:
    """The volatility of a year's change in prices, and its correlation with that in defaults.

    `book` has `month`, `at_risk` and `defaults`. A short history leans on the usual values.
    """
    change = prices.diff(12).dropna() if len(prices) >= _FEWEST_MONTHS else prices[:0]
    years = len(change) / 12
    variance = years * change.var(ddof=0) if years else 0.0
    found = {
        "price_volatility": np.sqrt(
            (variance + _PRIOR_YEARS * USUAL_VOLATILITY**2) / (years + _PRIOR_YEARS)
        ),
        "price_correlation": USUAL_CORRELATION,
        "price_years": years,
    }
    if book is not None and years:
        counts = book.set_index(month_number(book["month"]))[["defaults", "at_risk"]]
        counts = counts.reindex(prices.index, fill_value=0).rolling(6, center=True).sum()
        rate = np.log((counts["defaults"] / counts["at_risk"]).where(counts["defaults"] >= 10))
        both = pd.concat([change, rate.diff(12)], axis=1).dropna()
        if len(both) >= 24 and (both.std() > 1e-9).all():
            weight = len(both) / (len(both) + 12 * _PRIOR_YEARS)
            found["price_correlation"] += weight * (both.corr().iloc[0, 1] - USUAL_CORRELATION)
    return found


def scenario_falls(
    scenarios: Sequence[Scenario], prices: pd.Series, series: Any, now: int, months: int
) -> pd.DataFrame:
    """Each scenario's fall in prices since today, by month ahead: the table `collateral_prices`.

    One that gives no path for the index has its `vehicle_value_fall` at once.
    """
    ahead, today = np.arange(1, months + 1), np.exp(at_months(prices, now))
    parts = []
    for each in scenarios or [Scenario("base", 1.0, 0.0, pd.DataFrame())]:
        fall = np.full(months, each.vehicle_value_fall)
        if pd.notna(series) and series in each.series:
            path = each.series[series].dropna()
            if not (path > 0).all():
                raise ConfigError(f"Scenario {each.name!r} has a {series} that is not above 0.")
            fall = 1 - np.interp(now + ahead, [now, *path.index], [today, *path]) / today
        columns = {"scenario": each.name, "weight": each.weight, "months_ahead": ahead}
        parts.append(pd.DataFrame(columns | {"price_fall": fall.round(12) + 0.0}))
    return pd.concat(parts, ignore_index=True)
