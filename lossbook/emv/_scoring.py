"""The fitted model's tables, applied to loans."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.core.months import month_number
from lossbook.emv._links import CLOGLOG, PROBIT, Floats, Ints, Link
from lossbook.emv._model import asset_correlation
from lossbook.emv._outlook import BY_SCENARIO
from lossbook.emv._paths import Coefficients, horizon_sigma
from lossbook.emv._scenarios import Outlook
from lossbook.emv._survival import BANDS, loan_paths
from lossbook.errors import ConfigError, InputError, Skipped


def coefficients(tables: Mapping[str, pd.DataFrame]) -> Coefficients:
    row = tables["emv_parameters"].iloc[0]
    return Coefficients.from_table(tables["emv_coefficients"], row["link"], row["forecast_mu"])


def loan_states(loans: pd.DataFrame, scored: bool) -> pd.DataFrame:
    """Loans as the model sees them. It needs their application band if it is `scored`."""
    needed = ["age_months", "term_months", *["application_band"] * scored]
    if absent := [name for name in needed if name not in loans]:
        raise InputError(f"The loans have no column {', '.join(absent)}.")
    if loans.empty:
        raise InputError("There are no loans to score.")
    unknown = {"application_band": -1, "behaviour_band": -1, "arrears": 0}
    states = loans.reindex(columns=[*needed[:2], *unknown]).astype(float).fillna(unknown)
    states["arrears"] = np.floor(states["arrears"])
    for name, values in states.items():
        low, high = (-1, BANDS - 2) if str(name).endswith("band") else (0, 1200)
        if not (values.between(low, high) & (values % 1 == 0)).all():
            raise InputError(f"The loans' {name} must be whole numbers from {low} to {high}.")
    states = states.astype(np.int64).rename(columns={"age_months": "age"})
    return states.assign(months_left=(states["term_months"] - states["age"]).clip(lower=1))


@dataclass(frozen=True)
class DefaultPaths:
    """`cum_pd` is paths by months from now, 0 to the horizon; `path` gives each loan's row.

    `correlation` is None if the book's credit cycle cannot be told from sampling noise.
    """

    cum_pd: Floats
    path: Ints
    correlation: float | None
    vehicle_value_fall: float


class Scoring:
    """The model applied to `loans`, in their order, for `horizon` months."""

    def __init__(
        self, tables: Mapping[str, pd.DataFrame], loans: pd.DataFrame, horizon: int
    ) -> None:
        if horizon < 1:
            raise InputError(f"The horizon is {horizon}: give 1 month or more.")
        self.parameters = tables["emv_parameters"].iloc[0]
        self._forecast, self._cycle = tables["emv_forecast"], tables["emv_cycle"]
        self.scenarios = self._forecast.drop_duplicates("scenario").set_index("scenario")
        loans = loan_states(loans, "a" in self.parameters["components"])
        self.months_left, self._horizon = loans["months_left"].to_numpy(), horizon
        if min(horizon, self.months_left.max(initial=0)) > len(self._cycle):
            raise InputError(
                f"The model looks {len(self._cycle)} months ahead, and a loan runs for longer. "
                "Fit it with these loans, or shorten the horizon."
            )
        now = int(month_number(self._forecast["month"].iloc[0])) - 1
        survival = tables.get("emv_survival")
        self.paths = loan_paths(loans, coefficients(tables), survival, now, horizon)

    @property
    def cycle_is_measured(self) -> bool:
        return bool(self.parameters["sigma_e_low"] > 0)

    @property
    def follows_scenarios(self) -> bool:
        return bool((self.scenarios["basis"] == BY_SCENARIO).all())

    def outlook(self, scenario: str | None) -> Outlook:
        """A scenario's, or with None that of an average economy."""
        none = np.zeros(self._horizon)
        if scenario is None:
            return Outlook(none, none + self.parameters["sigma_e"] ** 2, none)
        rows = self._forecast[self._forecast["scenario"] == scenario]
        # The forecast outlasts every loan, so months beyond it do not matter.
        rows = rows.iloc[np.minimum(np.arange(self._horizon), len(rows) - 1)]
        return Outlook(rows["exogenous"].to_numpy(), rows["exogenous_sd"].to_numpy() ** 2, none)

    def sigma(self, hazard: Floats, point_in_time: bool, to: Link = PROBIT) -> float:
        """σ of the single shock to the horizon that stands for the model's monthly shocks."""
        months = self._horizon
        # With no macro path to condition on, the whole cycle is still unknown.
        point_in_time &= self.follows_scenarios
        sigma = self.parameters["sigma_e_residual" if point_in_time else "sigma_e"]
        by_lag = self._cycle["residual" if point_in_time else "total"].to_numpy()
        lags = np.abs(np.arange(months)[:, None] - np.arange(months)).clip(max=len(by_lag) - 1)
        ending = np.zeros((len(hazard), months))
        np.add.at(ending, (self.paths.index, np.minimum(self.months_left, months) - 1), 1)
        covariance = sigma**2 * by_lag[lags]
        return horizon_sigma(hazard, ending, covariance, self.paths.link, to)

    def shocks(self) -> pd.DataFrame:
        if not self.cycle_is_measured:
            raise Skipped("The book's own credit cycle cannot be told from sampling noise.")
        hazard, row = self.paths.hazard(self.outlook(None)), self.parameters
        sigmas = {
            basis: {to.name: self.sigma(hazard, basis == "pit", to) for to in (PROBIT, CLOGLOG)}
            for basis in ("ttc", "pit")
        }
        for end in ("low", "high"):
            limit = sigmas["ttc"]["probit"] * row[f"sigma_e_{end}"] / row["sigma_e"]
            sigmas[f"ttc_{end}"] = {"probit": limit}
        return pd.DataFrame.from_dict(sigmas, orient="index")

    def weighted_paths(self, weights: pd.Series) -> Floats:
        """Cumulative default, by path and month from 0, under scenarios with these weights."""
        survival = np.ones((len(self.paths.age), self._horizon + 1))
        survival[:, 1:] = sum(
            weight * np.cumprod(1 - self.paths.hazard(self.outlook(str(name))), axis=1)
            for name, weight in (weights / weights.sum()).items()
        )
        return 1 - np.minimum.accumulate(survival, axis=1)

    def default_paths(self, scenario: str | None) -> DefaultPaths:
        weights = self.scenarios["weight"]
        if scenario is not None:
            if not self.follows_scenarios:
                raise Skipped(
                    f"The macro scenario {scenario!r} cannot move default rates: none of its "
                    "series has an expected sign, or the file has no forecast for this month."
                )
            if scenario not in weights:
                raise ConfigError(
                    f"There is no macro scenario {scenario!r}. "
                    f"The file has {', '.join(weights.index)}."
                )
            weights = pd.Series({scenario: 1.0})
        survival = 1 - self.weighted_paths(weights)
        hazard = 1 - survival[:, 1:] / np.maximum(survival[:, :-1], 1e-300)
        sigma = self.sigma(hazard, point_in_time=scenario is not None)
        return DefaultPaths(
            1 - survival,
            self.paths.index,
            asset_correlation(sigma) if self.cycle_is_measured else None,
            float(self.scenarios["vehicle_value_fall"].mul(weights).sum()),
        )
