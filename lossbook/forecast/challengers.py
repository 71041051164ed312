"""Each source's own model as a `Forecast`. All take VT and settlement from the curves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbook.emv import EmvModel
from lossbook.emv._scoring import Scoring
from lossbook.errors import Skipped
from lossbook.forecast._states import Floats
from lossbook.forecast.sources import NO_SCENARIOS, Economy, Forecast
from lossbook.simulation import Exposure, Pool, build_pool
from lossbook.simulation._chunks import seasoned_curves


def _competing(default: Floats, vt: Floats, settled: Floats) -> Floats:
    """Exits from each event's own cumulative curve. Ties go to default, and then to VT."""
    unsettled, kept, sound = 1 - settled[:, :-1], 1 - vt, 1 - default[:, 1:]
    return np.array(
        [
            np.diff(default) * kept[:, :-1] * unsettled,
            sound * np.diff(vt) * unsettled,
            sound * kept[:, 1:] * np.diff(settled),
        ]
    )


def _joining(known: pd.DataFrame | None) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """Gives loans those columns of `known`, by `loan_id`, that they lack."""
    if known is None:
        return lambda loans: loans
    by_loan = known.set_index("loan_id")
    return lambda loans: loans.join(
        by_loan.drop(columns=list(loans), errors="ignore"), on="loan_id"
    )


class Curves(Forecast):
    """The banded age curves of Caenazzo et al., as `build_pool` takes them."""

    name = "curves"

    def __init__(
        self, curves: pd.DataFrame, exposure: Exposure | None = None, additive: bool = False
    ) -> None:
        self._curves, self.exposure, self._additive = curves, exposure or Exposure(), additive

    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        return [_competing(*self._own_curves(loans, months))] * len(economies)

    def _pool(
        self, loans: pd.DataFrame, horizon: int, scenario: str | None, **options: Any
    ) -> Pool:
        terms: dict[str, Any] = {"exposure": self.exposure, "additive": self._additive} | options
        return build_pool(loans, self._curves, horizon=horizon, **terms)

    def _own_curves(self, loans: pd.DataFrame, months: int) -> Floats:
        plain = loans.drop(columns=["default_multiplier", "vt_multiplier"], errors="ignore")
        pool = Curves._pool(self, plain.assign(lgd=0.0, lgvt=0.0), months, None)
        cohort, curves = seasoned_curves(pool, np.arange(len(pool)))
        return curves[:, cohort]


class Emv(Curves):
    """Defaults by the EMV model. `known` has any columns that it scores and the loans lack."""

    name = "emv"
    _takes_scenarios = True

    def __init__(
        self,
        model: EmvModel,
        known: pd.DataFrame | None = None,
        half_life: float = 0.0,
        **curves: Any,
    ) -> None:
        super().__init__(**curves)
        self._model, self._states, self._half_life = model, _joining(known), half_life
        first = model.outlook().drop_duplicates("scenario").set_index("scenario")
        self.scenarios = first[list(NO_SCENARIOS)]

    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        _, vt, settled = self._own_curves(loans, months)
        scoring = Scoring(self._model.tables, self._states(loans), months)
        paths, running = scoring.paths, np.arange(months) < self.life(loans)[:, None]
        found = []
        for each in economies:
            weights: list[Any] = [0] if each.known == "at_origination" else []
            if each.known == "for_staging" and self._half_life:
                weights = [paths.blend(self._half_life)]
            hazard = paths.hazard(scoring.outlook(each.scenario), *weights)[paths.index] * running
            default = np.pad(1 - np.cumprod(1 - hazard, axis=1), ((0, 0), (1, 0)))
            found.append(_competing(default, vt, settled))
        return found

    def _pool(
        self, loans: pd.DataFrame, horizon: int, scenario: str | None, **options: Any
    ) -> Pool:
        scoring = Scoring(self._model.tables, self._states(loans), horizon)
        paths = scoring.weighted_paths(self.weights(scenario)), scoring.paths.index
        return super()._pool(loans, horizon, scenario, default_paths=paths, **options)


class ByIncidence(Curves):
    """Defaults by a model whose `predict(loans, months)` is the chance within so many months.

    It reads `columns`, from the loans or from `known`. Like loans are scored once.
    """

    def __init__(
        self,
        name: str,
        predict: Callable[[pd.DataFrame, int], pd.Series],
        known: pd.DataFrame,
        columns: list[str],
        **curves: Any,
    ) -> None:
        super().__init__(**curves)
        self.name, self._predict = name, predict
        self._states, self._columns = _joining(known), columns

    _pool = Forecast._pool

    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        states = self._states(loans)[self._columns]
        kind = states.groupby(list(states), dropna=False, sort=False).ngroup().to_numpy()
        kinds = states.drop_duplicates()
        # Between these months the chance grows evenly.
        knots = np.unique(np.r_[1 : min(months, 12), 12:months:6, months])
        within = np.array([np.zeros(len(kinds)), *(self._predict(kinds, int(n)) for n in knots)])
        if np.isnan(within).any():
            raise Skipped(f"The {self.name} model has not seen the state that some loans are in.")
        by_month = np.repeat(
            np.diff(within.T) / np.diff(np.r_[0, knots]), np.diff(np.r_[0, knots]), 1
        )
        default = by_month[kind] * (np.arange(months) < self.life(loans)[:, None])
        others = self._own_curves(loans, months)[1:]
        left = 1 - others[..., :-1]
        rates = np.divide(np.diff(others), left, out=np.zeros_like(left), where=left > 0)
        exits, open_ = np.zeros((3, *default.shape)), np.ones(len(loans))
        for month in range(months):
            exits[0, :, month] = np.minimum(default[:, month], open_)
            open_ = open_ - exits[0, :, month]
            for event in (1, 2):
                exits[event, :, month] = open_ * rates[event - 1, :, month]
                open_ = open_ - exits[event, :, month]
        return [exits] * len(economies)
