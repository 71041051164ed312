"""The one seam between a model of default and everything that reads it.

The simulation, provisions, tranches and backtests ask a `Forecast` for each loan's chances of
leaving, and never know which model gave them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.forecast._fitted import Fitted, View
from lossbook.forecast._states import BEHIND, Floats, Ints
from lossbook.simulation._pool import Exposure, Pool
from lossbook.simulation.own_chances import outliving, riskless_pool, with_chances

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

    @abstractmethod
    def exits(self, loans: pd.DataFrame, months: int, economies: Sequence[Economy]) -> list[Floats]:
        """In each economy, the chances of shape ([default, VT, settled], loan, month ahead)."""

    def life(self, loans: pd.DataFrame) -> Ints:
        """The months for which each loan is at risk."""
        return np.maximum(months_left(loans), 1)

    def weights(self, scenario: str | None = None) -> pd.Series:
        """Those of the scenarios that count, or all of the weight on this one."""
        weights = self.scenarios["weight"] if scenario is None else pd.Series({scenario: 1.0})
        return weights[weights > 0] / weights.sum()

    def vehicle_value_fall(self, scenario: str | None = None) -> float:
        return float(self.scenarios["vehicle_value_fall"].mul(self.weights(scenario)).sum())

    def weighted(
        self, loans: pd.DataFrame, horizon: int, scenario: str | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Some rows of `loans` at a time, with their exits weighted over the scenarios."""
        weights = self.weights(scenario)
        for rows, months in in_chunks(self.life(loans), horizon):
            each = self.exits(loans.iloc[rows], months, [Economy(name) for name in weights.index])
            yield rows, np.tensordot(weights.to_numpy(), each, 1)

    def contracts(self, loans: pd.DataFrame, horizon: int, **options: Any) -> Pool:
        """The engine's pool without any risk: enough for the exposure at each event."""
        return riskless_pool(loans, horizon, **{"exposure": self.exposure} | options)

    def pool(
        self, loans: pd.DataFrame, horizon: int, scenario: str | None = None, **options: Any
    ) -> Pool:
        """The engine's pool under a scenario, or weighted over them. See `build_pool`."""
        pool = self.contracts(loans, horizon, **options)
        return with_chances(pool, loans, self.weighted(pool.as_scheduled(loans), horizon, scenario))


class MultiState(Forecast):
    """`tables` are those of `ForecastModel`, and `outlook` is `EmvModel.outlook`, if there is one.

    Given `lags`, exposures follow those and not the measured profile.
    """

    name = "multi_state"

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        outlook: pd.DataFrame | None = None,
        lags: Exposure | None = None,
    ) -> None:
        self._fitted = Fitted(tables)
        self.exposure = lags or Exposure(cpr=tables["forecast_exposure"]["cpr"].iloc[0])
        self._loans = tables["forecast_loans"].drop(columns=["age_months", "term_months"])
        self._index = pd.Index(self._loans["loan_id"])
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
        paths = [w * self._macro[name] for name, w in self.weights().items() if self._macro]
        consensus = np.sum(paths, axis=0) if paths else None
        views = [
            View(self._macro.get(scenario), consensus, neutral, as_new)
            for neutral, as_new, scenario in distinct
        ]
        found = self._fitted.exits(self._states(loans), months, views)
        return [found[distinct.index(key)] for key in keys]

    def contracts(self, loans: pd.DataFrame, horizon: int, **options: Any) -> Pool:
        pool = super().contracts(loans, horizon, **options)
        behind = self._fitted.state_of(self._states(loans)) >= BEHIND
        return outliving(pool, self.life(pool.as_scheduled(loans)), self._profile, behind)

    def _moving(self, scenario: str | None) -> str:
        return scenario if scenario is not None and scenario in self._macro else ""

    def _states(self, loans: pd.DataFrame) -> pd.DataFrame:
        rows = self._index.get_indexer(loans["loan_id"])
        if (rows < 0).any():
            raise InputError(f"The forecast has no loan {loans['loan_id'].iloc[rows.argmin()]}.")
        terms = {name: loans[name].to_numpy() for name in ("age_months", "term_months")}
        return self._loans.take(rows).assign(**terms)
