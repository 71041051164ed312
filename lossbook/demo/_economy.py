"""The synthetic economy. Months are counted from January 1970, as NumPy counts them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.core.months import parse_month
from lossbook.demo._parameters import PORTFOLIOS, UNEMPLOYMENT_BASE, Parameters


def month_number(month: str) -> int:
    return int(np.datetime64(parse_month(month), "M").astype(int))


def to_dates(months: np.ndarray, days: np.ndarray | int = 0) -> np.ndarray:
    return (months.astype("datetime64[M]").astype("datetime64[D]") + days).astype("datetime64[s]")


LAST_MONTH = month_number("2025-12")
# The paths run past the tape's end, because a loan's fate is drawn before its rows are written.
_MONTHS = np.arange(LAST_MONTH + 85)


@dataclass(frozen=True)
class Economy:
    """Paths indexed by month number."""

    unemployment: np.ndarray
    bank_rate: np.ndarray
    prices: np.ndarray
    macro_effect: np.ndarray
    shock: np.ndarray  # portfolios × months
    changed: np.ndarray

    def macro(self, first: int) -> pd.DataFrame:
        months = np.arange(first, LAST_MONTH + 1)
        return pd.DataFrame(
            {
                "month": to_dates(months),
                "unemployment": self.unemployment[months],
                "bank_rate": self.bank_rate[months],
                "used_car_price_index": self.prices[months],
            }
        )

    def factors(self, first: int) -> pd.DataFrame:
        months = np.arange(first, LAST_MONTH + 1)
        return pd.DataFrame(
            {
                "month": np.repeat(to_dates(months), len(PORTFOLIOS)),
                "portfolio": np.tile(PORTFOLIOS, len(months)),
                "macro_effect": np.repeat(self.macro_effect[months], len(PORTFOLIOS)),
                "shock": self.shock[:, months].T.ravel(),
            }
        )


def _hump(peak: str, rise: float, fall: float) -> np.ndarray:
    distance = _MONTHS - month_number(peak)
    return np.exp(-0.5 * (distance / np.where(distance < 0, rise, fall)) ** 2)


def make_economy(seed: int, flat: bool, p: Parameters) -> Economy:
    rng = np.random.default_rng([seed, 0])
    size = len(_MONTHS)
    live = 0.0 if flat else 1.0

    def wobble() -> np.ndarray:
        return np.convolve(rng.standard_normal(size), np.ones(9) / 3, mode="same")

    unemployment = 3.6 * _hump("2021-03", 6, 11) + 0.6 * _hump("2025-09", 9, 12) + 0.1 * wobble()
    rate = 2.5 * _hump("2024-01", 9, 20) - 1.25 * _hump("2021-06", 7, 10)
    prices = 5 * _hump("2023-03", 7, 9) - 15 * _hump("2020-12", 5, 8) + 0.7 * wobble()
    unemployment = np.round(UNEMPLOYMENT_BASE + live * unemployment, 1)
    common, *own = rng.standard_normal((1 + len(PORTFOLIOS), size))
    mix = p.factor_correlation
    shock = np.sqrt(mix) * common + np.sqrt(1 - mix) * np.array(own)
    lagged = np.roll(unemployment, p.unemployment_lag)
    change = size if p.change_from is None else month_number(p.change_from)
    return Economy(
        unemployment=unemployment,
        bank_rate=np.round(4 * (1.75 + live * rate)) / 4,
        prices=np.round(100 + live * prices, 1),
        macro_effect=p.default_unemployment_effect * (lagged - UNEMPLOYMENT_BASE),
        shock=live * p.factor_volatility * shock,
        changed=change <= _MONTHS,
    )
