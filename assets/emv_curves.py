"""The pool's default rates ahead, from the stored EMV model, for provisions and the simulation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.assets.emv_outlook import BY_SCENARIO
from lossbook.core.ids import rows_of
from lossbook.emv import asset_correlation
from lossbook.emv._levels import month_number
from lossbook.emv._links import PROBIT, Floats, Ints, Link
from lossbook.emv._paths import Coefficients, Paths, horizon_sigma
from lossbook.emv._scenarios import Outlook
from lossbook.emv._survival import loan_paths
from lossbook.errors import ConfigError

EMV_TABLES = (
    "emv_parameters",
    "emv_coefficients",
    "emv_cycle",
    "emv_forecast",
    "emv_survival",
    "emv_pool",
)
EMV_SETTINGS = ("emv",)


def coefficients(step: Step) -> Coefficients:
    row = step.frame("emv_parameters", ["link", "forecast_mu"]).iloc[0]
    return Coefficients.from_table(step.frame("emv_coefficients"), row["link"], row["forecast_mu"])


class PoolModel:
    """The stored model applied to `loan_ids`, in their order, for `horizon` months."""

    def __init__(self, step: Step, loan_ids: pd.Series, horizon: int) -> None:
        self.parameters = step.frame("emv_parameters").iloc[0]
        self._forecast, self._cycle = step.frame("emv_forecast"), step.frame("emv_cycle")
        self.scenarios = self._forecast.drop_duplicates("scenario").set_index("scenario")
        loans = rows_of(step.frame("emv_pool"), loan_ids)
        self._months_left, self._horizon = loans["months_left"].to_numpy(), horizon
        survival = step.frame("emv_survival") if step.has("emv_survival") else None
        now = int(month_number(step.month))
        self.paths: Paths = loan_paths(loans, coefficients(step), survival, now, horizon)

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

    def sigma(self, hazard: Floats, months: int, point_in_time: bool, to: Link = PROBIT) -> float:
        """σ of the single shock over `months` that stands for the model's monthly shocks."""
        # With no macro path to condition on, the whole cycle is still unknown.
        point_in_time &= self.follows_scenarios
        sigma = self.parameters["sigma_e_residual" if point_in_time else "sigma_e"]
        by_lag = self._cycle["residual" if point_in_time else "total"].to_numpy()
        lags = np.abs(np.arange(months)[:, None] - np.arange(months)).clip(max=len(by_lag) - 1)
        ending = np.zeros((len(hazard), months))
        np.add.at(ending, (self.paths.index, np.minimum(self._months_left, months) - 1), 1)
        covariance = sigma**2 * by_lag[lags]
        return horizon_sigma(hazard[:, :months], ending, covariance, self.paths.link, to)


@dataclass(frozen=True)
class DefaultPaths:
    """`cum_pd` is paths by months from now, 0 to the horizon; `path` gives each loan's row.

    `correlation` is None if the book's credit cycle cannot be told from sampling noise.
    """

    cum_pd: Floats
    path: Ints
    correlation: float | None
    vehicle_value_fall: float


def pool_default_paths(
    step: Step, pool: pd.DataFrame, horizon: int, scenario: str | None = None
) -> DefaultPaths:
    """The default's own curves under a macro scenario, or weighted over them with None.

    A named scenario fixes the macro path, so its correlation is point in time. The weighted one
    leaves the economy open, so its correlation is through the cycle. The calling stage declares
    `EMV_TABLES` and `EMV_SETTINGS`.
    """
    if scenario is not None and step.config.emv.scenarios is None:
        raise ConfigError(f"The macro scenario {scenario!r} needs a file in [emv] scenarios.")
    model = PoolModel(step, pool["loan_id"], horizon)
    weights = model.scenarios["weight"]
    if scenario is not None:
        if not model.follows_scenarios:
            step.skip(
                f"The macro scenario {scenario!r} cannot move default rates: there is no macro "
                "model, or the scenario file has no forecast for this month."
            )
        if scenario not in weights:
            raise ConfigError(
                f"There is no macro scenario {scenario!r}. The file has {', '.join(weights.index)}."
            )
        weights = pd.Series({scenario: 1.0})
    survival = np.ones((len(model.paths.age), horizon + 1))
    survival[:, 1:] = sum(
        weight * np.cumprod(1 - model.paths.hazard(model.outlook(str(name))), axis=1)
        for name, weight in (weights / weights.sum()).items()
    )
    survival = np.minimum.accumulate(survival, axis=1)
    hazard = 1 - survival[:, 1:] / np.maximum(survival[:, :-1], 1e-300)
    sigma = model.sigma(hazard, horizon, point_in_time=scenario is not None)
    return DefaultPaths(
        1 - survival,
        model.paths.index,
        asset_correlation(sigma) if model.cycle_is_measured else None,
        float(model.scenarios["vehicle_value_fall"].mul(weights).sum()),
    )
