"""The two naive forecasts that a model has to beat. Neither knows a loan's term or drivers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbook.errors import Skipped
from lossbook.forecast._states import Floats, Ints
from lossbook.forecast.sources import Economy, Forecast
from lossbook.simulation._pool import LONGEST_TERM, Exposure, Pool
from lossbook.simulation.own_chances import outliving

_EXITS = ["defaults", "vts", "closures"]
# Each age counts this many more loan-months at the book's rate, which steadies the thin ones.
_STEADYING = 500


class Baseline(Forecast):
    """`age_curve` pools all loans by age, and `last_year` holds the last year's rates flat.

    `counts` is the frame of backtest_baselines.sql.
    """

    def __init__(self, name: str, counts: pd.DataFrame, exposure: Exposure) -> None:
        self.name, self.exposure = name, exposure
        counts = counts[counts["last_year"]] if name == "last_year" else counts
        if counts.empty:
            raise Skipped("No loan had been at risk in the months that this baseline rests on.")
        self._overall = counts[_EXITS].sum() / counts["at_risk"].sum()
        ages = counts.groupby("age")[["at_risk", *_EXITS]].sum()
        steadied = ages[_EXITS] + _STEADYING * self._overall
        by_age = steadied.div(ages["at_risk"] + _STEADYING, axis=0)
        self._by_age = by_age if name == "age_curve" else by_age[:0]

    def life(self, loans: pd.DataFrame) -> Ints:
        return np.full(len(loans), LONGEST_TERM)

    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        ages = loans["age_months"].to_numpy(np.int64)[:, None] + np.arange(1, months + 1)
        table = self._by_age.reindex(range(ages.max() + 1)).fillna(self._overall)
        rates = table.to_numpy().T[:, ages]
        staying = np.cumprod(1 - rates.sum(axis=0), axis=1)
        return [rates * np.column_stack([np.ones(len(loans)), staying[:, :-1]])] * len(economies)

    def contracts(self, loans: pd.DataFrame, horizon: int, **options: Any) -> Pool:
        pool = super().contracts(loans, horizon, **options)
        return outliving(pool, self.life(loans), None, np.zeros(len(loans), bool))
