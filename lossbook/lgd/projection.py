"""The LGD of performing loans, by the month in which they might default."""

import datetime as dt
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.collateral.values import Values
from lossbook.core.amortisation import balance_after
from lossbook.core.blocks import blocks
from lossbook.core.regression import Floats
from lossbook.errors import Skipped
from lossbook.lgd._binning import column, finite, numbers
from lossbook.lgd._model import LgdModel, load_model
from lossbook.lgd.drivers import (
    as_categories,
    at_default,
    indexed_value,
    loan_to_value,
    own_drivers,
)

# The model is evaluated every third month, and the months between lie on straight lines.
STRIDE = 3
CHUNK = 8192
TRIAL_FALL = 0.1
SHOWN_FALL = 0.2


def after_fall(lgd: Any, fall: Any, sale_share: float) -> Any:
    """The vehicle's part of what is recovered falls with its value."""
    return lgd + fall * sale_share * np.maximum(1 - lgd, 0)


def follows_vehicle_values(model: LgdModel, defaults: pd.DataFrame, sale_share: float) -> bool:
    """Whether a trial fall raises nearly every LGD, and in all by half of `after_fall` or more."""
    if "ltv" not in model._used():
        return False
    base, weight = model.predict(defaults), defaults["exposure"].to_numpy()
    rise = model.predict(defaults.assign(ltv=defaults["ltv"] / (1 - TRIAL_FALL))) - base
    by_rule = after_fall(base, TRIAL_FALL, sale_share) - base
    return bool((rise > 0).mean() > 0.95 and rise @ weight >= by_rule @ weight / 2)


def _months_left(loans: pd.DataFrame) -> Floats:
    return np.maximum(finite(loans, "term_months") - finite(loans, "age_months"), 1)


@dataclass(frozen=True)
class Projection:
    """A champion, with what scoring a performing loan takes besides: a row of `lgd_models`."""

    model: LgdModel
    follows_vehicle_values: bool
    depreciation: float
    price_index: Any
    lag: float
    cpr: float
    sale_share: float

    @classmethod
    def of(cls, models: pd.DataFrame) -> Self:
        row = models[models["champion"]].iloc[0]
        return cls(load_model(row["json"]), *(row[each.name] for each in fields(cls)[1:]))

    @property
    def is_flat(self) -> bool:
        return not self.model._used()

    @property
    def own_drivers(self) -> list[str]:
        return own_drivers(self.model._used())

    def with_drivers(
        self,
        pool: pd.DataFrame,
        loans: pd.DataFrame,
        macro: pd.DataFrame,
        month: dt.date,
        values: Values | None = None,
    ) -> pd.DataFrame:
        """The pool as the other methods take it. `loans` has a row for each of its rows."""
        contracts = pool.drop(columns=self.own_drivers, errors="ignore").reset_index(drop=True)
        value = indexed_value(loans, month, macro, self.price_index)
        if values:
            own = values.undepreciated(pool["loan_id"], values.as_of)
            value = np.where(np.isnan(own), value, own)
        return pd.concat([contracts, loans[self.own_drivers]], axis=1).assign(indexed_value=value)

    def drivers(self, loans: pd.DataFrame, rows: NDArray[Any], month: NDArray[Any]) -> pd.DataFrame:
        """The drivers of each of `rows` if it defaults in its `month`, or its last if earlier."""
        balance, rate, term, age, balloon, value = (
            numbers(column(loans, name))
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
        columns |= {name: loans[name].array.take(rows) for name in self.own_drivers}
        return pd.DataFrame(columns, copy=False)

    def predict(self, drivers: pd.DataFrame, fall: Any) -> Floats:
        lgd = self.model.predict(drivers)
        if np.any(fall):
            stressed = after_fall(lgd, fall, self.sale_share)
            if self.follows_vehicle_values:
                ltv = drivers["ltv"] / np.maximum(1 - fall, 1e-9)
                own = self.model.predict(drivers.assign(ltv=ltv))
                # The rule serves where the model is silent: for a loan with no value, say.
                stressed = np.where((own - lgd) * fall > 0, own, stressed)
            lgd = stressed
        return np.maximum(lgd, 0)

    def by_month(self, loans: pd.DataFrame, horizon: int, fall: Any) -> NDArray[np.float32]:
        """(loans, horizon). `fall` may vary by month. Past its last month, a loan's terms hold."""
        knots = 1 + STRIDE * np.arange((horizon - 1) // STRIDE + 2)
        falls = np.broadcast_to(fall, horizon)[np.minimum(knots, horizon) - 1]
        share = (np.arange(STRIDE) / STRIDE).astype(np.float32)
        loans = as_categories(loans, self.own_drivers)
        result = np.empty((len(loans), horizon), np.float32)
        for block in blocks(len(loans), CHUNK):
            chunk = loans.iloc[block]
            needed = knots < _months_left(chunk)[:, None] + STRIDE
            rows, places = np.nonzero(needed)
            lgd = self.predict(self.drivers(chunk, rows, knots[places]), falls[places]).astype(
                np.float32
            )
            # Each knot that was not needed repeats the one before it.
            at = lgd[needed.ravel().cumsum() - 1].reshape(needed.shape)
            before, rise = at[:, :-1], np.diff(at)
            for offset, part in enumerate(share):
                months = result[block, offset::STRIDE]
                months[:] = (before + rise * part)[:, : months.shape[1]]
        return result

    def next_month(self, loans: pd.DataFrame) -> pd.DataFrame:
        """Each loan's drivers, chance of cure and LGD, were it to default next month."""
        drivers = self.drivers(loans, np.arange(len(loans)), np.ones(len(loans)))
        return pd.concat([loans[["loan_id"]], drivers], axis=1).assign(
            cure_probability=self.model.predict_cure(drivers), lgd=self.predict(drivers, 0)
        )

    def score(self, defaults: pd.DataFrame) -> pd.DataFrame:
        """A later month's `lgd_defaults`, with `predicted_lgd` and `predicted_cure`."""
        exposure, value, age = (defaults[name] for name in ("exposure", "indexed_value", "age"))
        drivers = defaults.assign(ltv=loan_to_value(exposure, value, age, self.depreciation))
        if absent := [name for name in self.model._used() if name not in drivers]:
            raise Skipped(f"The earlier LGD model uses {', '.join(absent)}, no longer a driver.")
        return defaults.assign(
            predicted_lgd=self.predict(drivers, 0), predicted_cure=self.model.predict_cure(drivers)
        ).reset_index(drop=True)

    def profile(self, loans: pd.DataFrame) -> pd.DataFrame:
        """Exposure-weighted means by month of default, on an even sample of a large pool."""
        loans = loans.iloc[:: -(-len(loans) // CHUNK)]
        months = np.arange(1, 61, STRIDE)
        rows, places = np.nonzero(months <= _months_left(loans)[:, None])
        drivers = self.drivers(loans, rows, months[places])
        values = {
            "ltv": drivers["ltv"],
            "lgd": self.predict(drivers, 0),
            "lgd_after_fall": self.predict(drivers, SHOWN_FALL),
        }
        table, month, weight = pd.DataFrame(values), months[places], drivers["exposure"]
        totals, known = (t.mul(weight, axis=0).groupby(month).sum() for t in (table, table.notna()))
        return (totals / known).reset_index(names="month")
