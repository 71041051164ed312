"""The one seam between a model of default and everything that reads it.

The simulation, provisions, tranches and backtests ask a `Forecast` for each loan's chances of
leaving, and never know which model gave them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from lossbook.collateral.values import Values
from lossbook.core.ids import Register
from lossbook.core.memory import release_unused
from lossbook.errors import InputError
from lossbook.forecast import _hand_backs
from lossbook.forecast._fitted import Fitted, View
from lossbook.forecast._moves import GAPS
from lossbook.forecast._states import BEHIND, YEAR, Floats, Ints
from lossbook.simulation._expectation import event_exposures
from lossbook.simulation._frames import LONGEST_TERM
from lossbook.simulation._pool import Exposure, Pool
from lossbook.simulation._stress import lgvt_after_fall
from lossbook.simulation.own_chances import outliving, riskless_pool, with_chances, with_collateral

_TERMS = ("age_months", "term_months", "balance", "apr", "balloon")
_CHUNK_CELLS = 150_000
NO_SCENARIOS = pd.DataFrame({"weight": [1.0], "vehicle_value_fall": [0.0]}, ["base"])


@dataclass(frozen=True)
class Economy:
    """A macro scenario, or with None an average economy, and what is known of each loan.

    Staging compares a loan as it is known `for_staging` with how it was known `at_origination`.
    """

    scenario: str | None
    known: Literal["today", "for_staging", "at_origination"] = "today"


def in_chunks(life: Ints, horizon: int) -> Iterator[tuple[Ints, int]]:
    """Loans of like life, few enough to stay in cache, and the months that they need."""
    life = np.minimum(life, horizon)
    order = np.argsort(life, kind="stable")
    for rows in np.array_split(order, max(1, min(life.sum() // _CHUNK_CELLS, len(order)))):
        if len(rows):
            yield rows, int(life[rows[-1]])


def months_left(loans: pd.DataFrame) -> Ints:
    return (loans["term_months"] - loans["age_months"]).to_numpy(np.int64)


class Forecast(ABC):
    """`loans` are always rows of the table `pool`, with any columns of `build_pool`."""

    name: str
    exposure: Exposure
    scenarios: pd.DataFrame = NO_SCENARIOS
    """`weight` and `vehicle_value_fall`, by name."""
    values: Values | None = None
    _falls: Mapping[str, Floats] = {}
    _takes_scenarios = _lgvt_by_equity = False

    def with_collateral(self, values: Values, prices: pd.DataFrame, lgvt: bool = True) -> Self:
        """With hand-backs, under the table `collateral_prices`. `lgvt` lets LGVT follow equity."""
        own, paths = copy(self), prices.groupby("scenario", sort=False)
        own.values, own._lgvt_by_equity = values, self._lgvt_by_equity and lgvt
        if self._takes_scenarios:
            own._falls = {str(name): rows["price_fall"].to_numpy() for name, rows in paths}
            deepest = paths["price_fall"].agg(lambda falls: falls[falls.abs().idxmax()])
            own.scenarios = paths[["weight"]].first().assign(vehicle_value_fall=deepest)
        return own

    def with_falls(self, falls: Floats) -> Self:
        """With this fall in collateral prices, by month ahead, in every scenario."""
        own = copy(self)
        own._falls = dict.fromkeys(self.scenarios.index, falls)
        return own

    @abstractmethod
    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        """In each economy, the chances of shape ([default, VT, settled], loan, month ahead)."""

    def life(self, loans: pd.DataFrame) -> Ints:
        """The months for which each loan is at risk."""
        return np.maximum(months_left(loans), 1)

    def weights(self, scenario: str | None = None) -> pd.Series:
        """Those of the scenarios that count, or all of the weight on this one."""
        return pd.Series(self._weights(scenario))

    def _weights(self, scenario: str | None = None) -> dict[str, float]:
        if scenario is not None:
            return {scenario: 1.0}
        weights = self.scenarios["weight"].to_dict()
        return {str(name): w / sum(weights.values()) for name, w in weights.items() if w > 0}

    def price_falls(self, months: int, scenario: str | None = None) -> Floats:
        """The fall in collateral prices since today, by month ahead, weighted as in `weights`."""
        total = np.zeros(months)
        for name, weight in self._weights(scenario).items():
            if (path := self._falls.get(name)) is None:
                path = np.array([self.scenarios.at[name, "vehicle_value_fall"]], float)
            total += weight * path[np.minimum(np.arange(months), len(path) - 1)]
        return total

    def lgvt(self, loans: pd.DataFrame, exposure: np.ndarray, falls: Floats) -> np.ndarray:
        """(loan, month ahead), given the exposure at a VT then, and the fall in prices."""
        flat, ahead = loans["lgvt"].to_numpy(float)[:, None], falls[: exposure.shape[1]]
        if not (self.values and self._lgvt_by_equity):
            return lgvt_after_fall(flat, ahead)
        own = self.values.lgvt(loans, exposure, falls)
        return (
            np.where(np.isnan(own), lgvt_after_fall(flat, ahead), own)
            if np.isnan(own).any()
            else own
        )

    def weighted(
        self, loans: pd.DataFrame, horizon: int, scenario: str | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Some rows of `loans` at a time, with their exits weighted over the scenarios."""
        weights = self._weights(scenario)
        for rows, months in in_chunks(self.life(loans), horizon):
            each = self.exits(loans.iloc[rows], months, [Economy(name) for name in weights])
            yield rows, reduce(np.add, map(np.multiply, each, weights.values()))

    def contracts(self, loans: pd.DataFrame, horizon: int, **options: Any) -> Pool:
        """The engine's pool without any risk: enough for the exposure at each event."""
        return riskless_pool(loans, horizon, **{"exposure": self.exposure} | options)

    def pool(
        self,
        loans: pd.DataFrame,
        horizon: int,
        scenario: str | None = None,
        sale_share: float = 1.0,
        **options: Any,
    ) -> Pool:
        """The engine's pool under a scenario, or weighted over them. See `build_pool`.

        The loans' `lgvt` is before any fall in prices, and before any `lgvt_multiplier`.
        `sale_share` is the part of what a default recovers that moves with prices.
        """
        release_unused()  # A large book's memory peaks as its pool is built.
        pool = self._pool(loans, horizon, scenario, **options)
        release_unused()
        loans, falls = pool.as_scheduled(loans), self.price_falls(horizon + YEAR, scenario)
        if self.values and self._lgvt_by_equity:
            lgvt = np.zeros((len(pool), horizon), np.float32)
            for rows, months in in_chunks(pool._life, horizon):
                exposure = event_exposures(pool.select(rows))[1, :, :months]
                lgvt[rows, :months] = self.lgvt(loans.iloc[rows], exposure, falls)
        else:
            lgvt = lgvt_after_fall(pool._lgvt, falls[: horizon if np.ptp(falls) else 1])
        if "lgvt_multiplier" in loans:
            lgvt *= loans[["lgvt_multiplier"]].to_numpy(lgvt.dtype)
        if not self.values:
            return with_collateral(pool, lgvt)
        weighted = [(w, self.price_falls(len(falls), n)) for n, w in self.weights(scenario).items()]
        risk = _hand_backs.price_risk(self.values, self._vt_slope(), sale_share)
        return with_collateral(
            pool, lgvt, _hand_backs.of_pool(self.values, pool, loans, weighted), risk
        )

    def _pool(
        self, loans: pd.DataFrame, horizon: int, scenario: str | None, **options: Any
    ) -> Pool:
        pool = self.contracts(loans, horizon, **options)
        return with_chances(pool, loans, self.weighted(pool.as_scheduled(loans), horizon, scenario))

    def _vt_slope(self) -> float:
        """What a fall of 1 in the log of prices adds to the log of the VT rate."""
        return 0.0


class MultiState(Forecast):
    """`tables` are those of `ForecastModel`, and `outlook` is `EmvModel.outlook`, if there is one.

    Given `lags`, exposures follow those and not the measured profile. `values` stands for the
    collateral's tables.
    """

    name = "multi_state"
    _takes_scenarios = _lgvt_by_equity = True

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        outlook: pd.DataFrame | None = None,
        lags: Exposure | None = None,
        values: Values | None = None,
    ) -> None:
        self._fitted = Fitted(tables, values)
        self.values, self._effects = self._fitted.values, tables["forecast_effects"]
        self.exposure = lags or Exposure(cpr=self._fitted.cpr)
        self._loans = tables["forecast_loans"]
        self._index = Register(self._loans["loan_id"])
        self._profile = None if lags else tables["forecast_exposure"]
        self._macro: dict[str, Floats] = {}
        if outlook is not None:
            first = outlook.drop_duplicates("scenario").set_index("scenario")
            self.scenarios = first[list(NO_SCENARIOS)]
            for name, rows in outlook[outlook["follows_macro"]].groupby("scenario"):
                self._macro[str(name)] = np.log(rows["relative_rate"].to_numpy())

    def life(self, loans: pd.DataFrame) -> Ints:
        return self._fitted.life(months_left(loans))

    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        # Staging needs no second forecast, and scenarios that move nothing are all one.
        keys = [
            (each.scenario is None, each.known == "at_origination", self._moving(each.scenario))
            for each in economies
        ]
        distinct = list(dict.fromkeys(keys))
        paths = [w * self._macro[name] for name, w in self._weights().items() if self._macro]
        consensus = np.sum(paths, axis=0) if paths else None
        views = [
            View(
                self._macro.get(scenario),
                consensus,
                neutral,
                self._falls_in(scenario, months),
                as_new,
            )
            for neutral, as_new, scenario in distinct
        ]
        found = self._fitted.exits(self._states(loans), months, views)
        return [found[distinct.index(key)] for key in keys]

    def contracts(self, loans: pd.DataFrame, horizon: int, **options: Any) -> Pool:
        pool = super().contracts(loans, horizon, **options)
        behind = self._fitted.state_of(self._states(loans)) >= BEHIND
        return outliving(pool, self.life(pool.as_scheduled(loans)), self._profile, behind)

    def _moving(self, scenario: str | None) -> str:
        if scenario is None:
            return ""
        falling = self.values and self.price_falls(LONGEST_TERM, scenario).any()
        return scenario if falling or scenario in self._macro else ""

    def _falls_in(self, scenario: str, months: int) -> Floats | None:
        return self.price_falls(months, scenario) if scenario else None

    def _vt_slope(self) -> float:
        rows = self._effects.query("move == 'vt' and term == 'equity'")[:-1]
        if not rows["events"].any():
            return 0.0
        slope = np.average(np.gradient(rows["effect"], GAPS), weights=rows["events"])
        # Over a loan's life, about half of a lasting fall is still a recent one.
        return float(slope + self._fitted.by_recent_fall("vt") / 2)

    def _states(self, loans: pd.DataFrame) -> pd.DataFrame:
        rows = self._index.places(loans["loan_id"])
        if (rows < 0).any():
            raise InputError(f"The forecast has no loan {loans['loan_id'].iloc[rows.argmin()]}.")
        terms = {name: loans[name].to_numpy() for name in _TERMS if name in loans}
        return self._loans.take(rows).assign(**terms)
