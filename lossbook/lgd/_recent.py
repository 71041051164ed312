"""Severity at the book's recent level: in the recoveries still to come, and in the models."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lossbook.collateral.index import at_months
from lossbook.core.months import month_number
from lossbook.core.regression import Floats
from lossbook.lgd._completion import CLOSED, WATCHED, Ints, Outlook, Paths

# Evidence loses half its weight in this many months.
HALF_LIFE = 6
# A gap within this many standard errors is taken for noise.
NOISE = 1.5


def beyond_noise(gap: float, error: float) -> float:
    """Nothing of a gap within the noise, and smoothly more of a clearer one (James-Stein)."""
    return gap * (1 - (NOISE * error / gap) ** 2) if abs(gap) > max(NOISE * error, 1e-9) else 0.0


def recovery_change(paths: Paths, ahead: Outlook, age: Ints) -> float:
    """The share by which recoveries have lately run above the outlook. `age` is in months.

    A month's news is its cash, plus the change in what is still expected. So cash that merely
    comes sooner or later than usual is hardly news.
    """
    months, is_open = np.arange(len(paths.state))[:, None], paths.state != CLOSED
    owed = np.maximum(paths.exposure - np.cumsum(paths.recovered, axis=0), 0) * is_open
    value = owed * ahead.recovery[months, paths.group, paths.state * is_open]
    followed = (is_open & (paths.observed > months) & paths.calibrate)[:-1]
    weight = followed * 0.5 ** (np.maximum(age - months[1:], 0) / HALF_LIFE)
    cash = (weight * paths.recovered[1:]).sum(axis=0)
    news = cash + (weight * np.diff(value, axis=0)).sum(axis=0)
    expected = cash.sum() - news.sum()
    if expected <= 0:
        return 0.0
    return max(beyond_noise(news.sum(), float(np.linalg.norm(news))) / expected, -1.0)


def after_change(ahead: Outlook, change: float) -> Outlook:
    """A cure that is only being watched has been paid already, so it does not change."""
    recovery = np.minimum(ahead.recovery * (1 + change), np.maximum(ahead.recovery, 1))
    recovery[..., WATCHED] = ahead.recovery[..., WATCHED]
    return replace(ahead, recovery=recovery)


def price_effect(
    defaults: pd.DataFrame,
    prices: pd.Series,
    sold: Floats,
    sales: Floats,
    recovered: Floats,
    recent: bool,
) -> Floats:
    """The share by which today's prices move what each workout with no sale has still to recover.

    The outlook rests on past sales, `sold` months after their defaults, at the prices of the day.
    If it has been moved to its `recent` level, it rests on the recent ones.
    """
    done, age = np.isfinite(sold) & (sales > 0), defaults["to_as_of"].to_numpy(int)
    if not done.any():
        return np.zeros(len(defaults))
    month, waited = month_number(defaults["default_month"]), np.where(done, sold, age).astype(int)
    opened = month - defaults["age"].to_numpy(int)
    change = np.exp(at_months(prices, month + waited) - at_months(prices, opened))
    weight = sales * done * 0.5 ** (recent * (age - waited) / HALF_LIFE)
    share = sales.sum() / max(recovered.sum(), sales.sum())
    return share * ~done * (change * np.average(1 / change, weights=weight) - 1)


def recent_level(misses: Floats, exposure: Floats, month: Ints) -> float:
    """What to add to a model's LGD, from its `misses` (actual less predicted) on each default."""
    weight = exposure * 0.5 ** ((month.max() - month) / HALF_LIFE)
    weight = weight / weight.sum()
    # All history gives the spread, as a few recent defaults may happen to be alike.
    spread = np.sqrt(np.average(misses**2, weights=exposure))
    return beyond_noise(float(weight @ misses), float(spread * np.linalg.norm(weight)))
