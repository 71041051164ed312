"""The LGD of performing loans, by the month in which they might default."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.amortisation import balance_after
from lossbook.lgd._collateral import DERIVED, at_default
from lossbook.lgd._model import LgdModel

Floats = NDArray[np.float64]

# The model is evaluated every third month, and the months between lie on straight lines.
STRIDE = 3
CHUNK = 8192
TRIAL_FALL = 0.1
SHOWN_FALL = 0.2


def after_fall(lgd: Any, fall: float, sale_share: float) -> Any:
    """The vehicle's part of what is recovered falls with its value."""
    return lgd + fall * sale_share * np.maximum(1 - lgd, 0)


def follows_vehicle_values(
    model: LgdModel, defaults: pd.DataFrame, weight: Floats, sale_share: float
) -> bool:
    """Whether a trial fall raises nearly every LGD, and in all by half of `after_fall` or more."""
    if "ltv" not in model._used():
        return False
    base = model.predict(defaults)
    rise = model.predict(defaults.assign(ltv=defaults["ltv"] / (1 - TRIAL_FALL))) - base
    by_rule = after_fall(base, TRIAL_FALL, sale_share) - base
    return bool((rise > 0).mean() > 0.95 and rise @ weight >= by_rule @ weight / 2)


@dataclass(frozen=True)
class Projection:
    """Takes the columns of `pool`, with the model's drivers and `indexed_value`."""

    model: LgdModel
    depreciation: float
    lag: float
    cpr: float
    sale_share: float
    follows_values: bool

    def drivers(self, loans: pd.DataFrame, rows: NDArray[Any], month: NDArray[Any]) -> pd.DataFrame:
        """The drivers of each of `rows` if it defaults in its `month`, or its last if earlier."""
        balance, rate, term, age, balloon, value = (
            loans[name].to_numpy(dtype=float, na_value=np.nan)
            for name in ("balance", "apr", "term_months", "age_months", "balloon", "indexed_value")
        )
        left, balloon = np.maximum(term - age, 1), np.fmin(np.nan_to_num(balloon), balance)
        month = np.minimum(month, left[rows])
        paid = np.maximum(month - self.lag - 1, 0)
        exposure = balance_after(balance[rows], rate[rows] / 12, left[rows], balloon[rows], paid)
        exposure *= np.exp(np.log1p(-self.cpr) / 12 * paid)
        columns = at_default(
            exposure, value[rows], age[rows] + month, term[rows], self.depreciation
        )
        columns |= {d: loans[d].array.take(rows) for d in self.model._used() if d not in DERIVED}
        return pd.DataFrame(columns, copy=False)

    def predict(self, drivers: pd.DataFrame, fall: float) -> Floats:
        lgd = self.model.predict(drivers)
        if fall:
            stressed = after_fall(lgd, fall, self.sale_share)
            if self.follows_values:
                ltv = drivers["ltv"] / max(1 - fall, 1e-9)
                own = self.model.predict(drivers.assign(ltv=ltv))
                # The rule serves where the model is silent: for a loan with no value, say.
                stressed = np.where((own - lgd) * fall > 0, own, stressed)
            lgd = stressed
        return np.maximum(lgd, 0)

    def by_month(self, loans: pd.DataFrame, horizon: int, fall: float) -> NDArray[np.float32]:
        """(loans, horizon). Past a loan's last month its LGD stays level."""
        knots = 1 + STRIDE * np.arange((horizon - 1) // STRIDE + 2)
        share = (np.arange(STRIDE) / STRIDE).astype(np.float32)
        text = [d for d in self.model._used() if d not in DERIVED and loans[d].dtype.kind == "O"]
        loans = loans.astype(dict.fromkeys(text, "category"))
        result = np.empty((len(loans), horizon), np.float32)
        for start in range(0, len(loans), CHUNK):
            chunk = loans.iloc[start : start + CHUNK]
            left = (chunk["term_months"] - chunk["age_months"]).to_numpy(float).clip(1)
            needed = knots < left[:, None] + STRIDE
            rows, places = np.nonzero(needed)
            lgd = self.predict(self.drivers(chunk, rows, knots[places]), fall).astype(np.float32)
            # Each knot that was not needed repeats the one before it.
            at = lgd[needed.ravel().cumsum() - 1].reshape(needed.shape)
            months = at[:, :-1, None] + np.diff(at)[:, :, None] * share
            result[start : start + CHUNK] = months.reshape(len(chunk), -1)[:, :horizon]
        return result

    def profile(self, loans: pd.DataFrame) -> pd.DataFrame:
        """Exposure-weighted means by month of default, on an even sample of a large pool."""
        loans = loans.iloc[:: -(-len(loans) // CHUNK)]
        months = np.arange(1, 61, STRIDE)
        left = (loans["term_months"] - loans["age_months"]).to_numpy(float).clip(1)
        rows, places = np.nonzero(months <= left[:, None])
        drivers = self.drivers(loans, rows, months[places])
        values = {
            "ltv": drivers["ltv"],
            "lgd": self.predict(drivers, 0),
            "lgd_after_fall": self.predict(drivers, SHOWN_FALL),
        }
        table, month, weight = pd.DataFrame(values), months[places], drivers["exposure"]
        totals, known = (t.mul(weight, axis=0).groupby(month).sum() for t in (table, table.notna()))
        return (totals / known).reset_index(names="month")
