"""The EMV model from end to end: components, the credit cycle, macro scenarios and PDs."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from lossbook.charts import Chart, losses
from lossbook.core.model import Findings, Model
from lossbook.core.months import month_dates, month_number, parse_month
from lossbook.emv import _outlook
from lossbook.emv._evidence import cycle_evidence
from lossbook.emv._links import link_named
from lossbook.emv._macro import MacroModel, monthly
from lossbook.emv._model import EmvFit
from lossbook.emv._rates import ScoreLine, forecast_rates, monthly_rates
from lossbook.emv._scenarios import Scenario
from lossbook.emv._scoring import DefaultPaths, Scoring, coefficients, loan_states
from lossbook.emv._sensitivities import filled
from lossbook.emv._settings import EmvSettings
from lossbook.emv._survival import fit_survival
from lossbook.emv._targets import fit_target, parameters
from lossbook.emv.inputs import scenarios_in_force
from lossbook.errors import ConfigError, InputError, Skipped

# The months that the forecast covers at least, and those it covers when no loans are given.
MIN_HORIZON, OPEN_HORIZON = 60, 480
SCORING_TABLES = ("emv_parameters", "emv_coefficients", "emv_forecast", "emv_cycle", "emv_survival")


class EmvModel(Model):
    """Splits the monthly default rate into the economy, age and quality, and carries it forward.

    The keywords are those of `[emv]` in the config. Here the rate doubles every other year:

    >>> months = pd.date_range("2020-01", periods=48, freq="MS")
    >>> cells = pd.merge(months.to_frame(name="month"), pd.Series([1, 2, 3], name="age"), "cross")
    >>> cells = cells.assign(at_risk=10_000, events=50 + 50 * (cells["month"].dt.year % 2))
    >>> model = EmvModel(components="em").fit(cells)
    >>> model.summary()[["events", "sigma_e"]].round(2)
       events  sigma_e
    0   10800     0.12
    >>> loans = pd.DataFrame({"age_months": [0], "term_months": [36]})
    >>> model.predict(loans, horizon=3).round(3)
          1      2      3
    0  0.01  0.009  0.009
    """

    def __init__(self, settings: EmvSettings | None = None, **changes: Any) -> None:
        self.settings = settings = EmvSettings(**dict(settings or ()) | changes)
        if settings.no_trend == "refuse" and set("emv") <= set(settings.components):
            raise ConfigError(
                f"[emv] components = {settings.components!r} is not identified, as age is month "
                "less vintage. Drop v, or set no_trend to 'vintage' or 'exogenous'."
            )
        if "scenarios" in changes:
            raise ConfigError("EmvModel reads no files. Give the scenarios to fit, as a frame.")

    @classmethod
    def from_results(cls, results: Any, tables: Sequence[str] = SCORING_TABLES) -> Self:
        """The model that a run fitted, with these of its stored tables."""
        model = cls()
        present = [name for name in tables if name != "emv_survival" or results.has(name)]
        model._findings = Findings({name: results.frame(name) for name in present})
        return model

    def fit(
        self,
        cells: pd.DataFrame,
        macro: pd.DataFrame | None = None,
        scenarios: pd.DataFrame | Sequence[Scenario] = (),
        *,
        as_of: Any = None,
        loans: pd.DataFrame | None = None,
        bands: pd.DataFrame | None = None,
    ) -> Self:
        """Fit the components, explain the cycle with macro series, and project it.

        `cells` are those of `fit_emv`, or the table `emv_cells`. `macro` has `month` and a column
        for each series, and `scenarios` the columns of the scenario file. The forecast starts after
        `as_of`, by default the cells' last month. With `loans`, as in `predict`, it also gives the
        rate of a book with their mix. With the table `emv_bands`, there are score cut-offs.
        """
        settings, found = self.settings, Findings()
        cells = cells.rename(columns={"at_risk": "default_at_risk", "events": "default_events"})
        fits = self._fit_targets(cells, found)
        fit, smoothed = fits["default"], fits["default"]._smoothed
        as_of = parse_month(cells["month"].max() if as_of is None else as_of)
        now = int(month_number(as_of))
        macro = pd.DataFrame({"month": []}) if macro is None else macro
        if "month" not in macro:
            raise InputError("The macro table has no column month.")
        if isinstance(scenarios, pd.DataFrame):
            text = scenarios.astype("string")
            scenarios = scenarios_in_force(text, as_of, "The scenario table", macro.columns)
        for series in [*(term.series for term in settings.macro_terms), *settings.macro_signs]:
            if series not in macro or series == "month":
                raise ConfigError(
                    f"[emv] names the series {series!r}, which the macro table lacks."
                )
        history, explained = monthly(macro, now), None
        try:
            explained = _outlook.macro_model(smoothed, history, scenarios, settings)
        except Skipped as reason:
            found.omitted["emv_macro_model"] = str(reason)
        self._describe(fits, explained, found)
        found.tables["emv_cycle_evidence"] = _with_target(
            {name: _evidence(fits[name], now) for name in ("default", "vt") if name in fits}
        )

        model = coefficients(found.tables)
        states = None if loans is None else loan_states(loans, "a" in model.effects)
        longest = OPEN_HORIZON if states is None else states["months_left"].max()
        lags = np.arange(max(MIN_HORIZON, longest))
        cycles = {"total": smoothed.cycle}
        cycles["residual"] = explained.residual if explained else smoothed.cycle
        by_lag = {name: cycle.autocorrelation(lags) for name, cycle in cycles.items()}
        found.tables["emv_cycle"] = pd.DataFrame({"lag": lags, **by_lag})
        months, half_life = now + 1 + lags, settings.reversion_half_life
        if scenarios:
            lags_used = [*settings.macro_lags, *(term.lag for term in settings.macro_terms)]
            first = int(smoothed.exogenous.months[0]) - max(lags_used) - 12
            history = filled(history, scenarios, range(first, now + 1))
            explained = _outlook.under_prior(
                found, smoothed, explained, history, settings, _log_slope(fit)
            )
        else:
            found.omitted["emv_sensitivities"] = "No macro scenarios are in force."
        basis, paths = _outlook.outlooks(
            found, smoothed, explained, history, scenarios, months, half_life
        )
        parts = []
        for scenario, outlook in paths:
            columns = {
                "scenario": scenario.name,
                "weight": scenario.weight,
                "basis": basis,
                "vehicle_value_fall": scenario.vehicle_value_fall,
                "month": month_dates(months),
                "exogenous": outlook.mean,
                "exogenous_sd": np.sqrt(outlook.variance),
            }
            if states is not None:
                columns |= forecast_rates(smoothed.estimate, states, now, outlook)
            parts.append(pd.DataFrame(columns))
        found.tables["emv_forecast"] = pd.concat(parts, ignore_index=True)
        if bands is None or len(model.effects.get("a", ([],))[0]) < 3:
            found.omitted["emv_cutoffs"] = (
                "Score cut-offs need an application score with defaults in three bands or more."
            )
        else:
            line = ScoreLine(model, bands.query("score == 'application'"), now)
            table = _outlook.cutoffs(line, paths, fit.sigma_e, settings.cutoff_pd, now)
            found.tables["emv_cutoffs"] = table
        self._findings = found
        return self

    def fit_survival(self, spells: pd.DataFrame, spacing: int = 1) -> Self:
        """Measure how long arrears and the behaviour score matter. Until then, PDs ignore both.

        A row of `spells` is some `loans` that were observed together: their `month`, `age`,
        `application_band`, `behaviour_band` and `arrears` then, the `months` for which they were
        followed, and whether they `defaulted` in the last. Observations are `spacing` months apart.
        """
        if not spells["defaulted"].any():
            raise Skipped("No loan that was observed performing went on to default.")
        self.tables["emv_survival"] = fit_survival(spells, coefficients(self.tables), spacing)
        return self

    def predict(
        self, loans: pd.DataFrame, horizon: int = 12, scenario: str | None = None
    ) -> pd.DataFrame:
        """Each loan's chance of defaulting in each month ahead, were default its only way out.

        `loans` has `age_months`, `term_months` and, if the model has a score, `application_band`.
        It may have `behaviour_band` and `arrears`. With no `scenario`, all are weighted together.
        """
        scoring, ahead = Scoring(self.tables, loans, horizon), np.arange(1, horizon + 1)
        paths = scoring.default_paths(scenario)
        chances = np.diff(paths.cum_pd)[paths.path] * (ahead <= scoring.months_left[:, None])
        return pd.DataFrame(chances, loans.index, ahead)

    def default_paths(
        self, loans: pd.DataFrame, horizon: int = 12, scenario: str | None = None
    ) -> DefaultPaths:
        """`predict` for the simulation: cumulative paths that like loans share, and a correlation.

        A named scenario fixes the macro path, so its correlation is point in time. The weighted one
        leaves the economy open, so its correlation is through the cycle.
        """
        return Scoring(self.tables, loans, horizon).default_paths(scenario)

    def shocks(self, loans: pd.DataFrame, horizon: int = 12) -> pd.DataFrame:
        """σ of the one shock to these loans' PD that stands for the monthly shocks to `horizon`.

        The rows are `ttc` (through the cycle), `pit` (point in time), and `ttc_low` and `ttc_high`,
        at the ends of σ_E's interval. The columns are the scales, `probit` and `cloglog`.
        """
        return Scoring(self.tables, loans, horizon).shocks()

    def outlook(self) -> pd.DataFrame:
        """A row for each `scenario` and each of its `months_ahead`.

        `exogenous` and `exogenous_sd` are the calendar effect's mean and standard deviation, on the
        scale of the link. `weight`, `vehicle_value_fall` and `basis` are constant in a scenario,
        and so is `follows_macro`, which says whether its series move the effect. `relative_rate` is
        a typical loan's default rate ÷ its rate in an average economy.
        """
        table = self.tables["emv_forecast"].loc[:, :"exogenous_sd"]
        row = self.tables["emv_parameters"].iloc[0]
        link, level = link_named(row["link"]), row["forecast_mu"]
        rate = link.mean_rate(level + table["exogenous"], table["exogenous_sd"])
        return table.assign(
            months_ahead=table.groupby("scenario").cumcount() + 1,
            follows_macro=table["basis"] == _outlook.BY_SCENARIO,
            relative_rate=rate / link.mean_rate(level, row["sigma_e"]),
        )

    def summary(self) -> pd.DataFrame:
        """For each kind of event, the size of the cycle and the asset correlation that follows."""
        columns = ["target", "components", "events", "sigma_e", "sigma_e_low", "sigma_e_high"]
        return self.tables["emv_parameters"][[*columns, "asset_correlation", "r_squared", "gini"]]

    def plot(self) -> Chart:
        """The actual default rate, against the one expected in an average economy."""
        return losses.rates(self.tables["emv_rates"], "default", "ttc")

    def _fit_targets(self, cells: pd.DataFrame, found: Findings) -> dict[str, EmvFit]:
        fits = {"default": fit_target(cells, "default", self.settings)}
        for target in self.settings.other_targets:
            if np.any(cells.get(f"{target}_events", 0)):
                try:
                    fits[target] = fit_target(cells, target, self.settings)
                except Skipped as reason:
                    found.note("fallback", f"One rate is not decomposed. {reason}")
        return fits

    def _describe(self, fits: dict[str, EmvFit], macro: MacroModel | None, found: Findings) -> None:
        """The tables, notes and checks of the fit itself."""
        if macro:
            found.tables["emv_macro_model"] = terms = macro.table(self.settings.macro_signs)
            wrong = ", ".join(terms.loc[~terms["sign_as_expected"], "series"])
            message = f"The sign of {wrong} is not the one expected."
            found.check(
                "macro_signs", not wrong, message if wrong else "No term has an unexpected sign."
            )
        fit, macros = fits["default"], {"default": macro}
        rows = [parameters(target, each, macros.get(target)) for target, each in fits.items()]
        rates = {t: monthly_rates(each._smoothed, macros.get(t)) for t, each in fits.items()}
        found.tables |= {
            "emv_parameters": pd.DataFrame(rows),
            "emv_components": _with_target({t: each.components for t, each in fits.items()}),
            "emv_coefficients": fit._smoothed.estimate.table()[
                ["component", "level", "label", "effect"]
            ],
            "emv_rates": _with_target(rates),
        }
        row, own = rows[0], rates["default"]
        if fit.constraint:
            found.note("assumption", f"To identify the EMV model: {fit.constraint}")
        if "a" in self.settings.components and "a" not in row["components"]:
            column = self.settings.application_score
            found.note(
                "fallback", f"The EMV model has no application score: {column} does not vary."
            )
        if row["sigma_e_low"] == 0:
            found.note(
                "warning",
                f"With {row['events']:,} defaults the credit cycle cannot be told from sampling "
                f"noise: σ_E could be anything from 0 to {row['sigma_e_high']:.2f}.",
            )
        outside = int(((own["actual"] < own["ttc_low"]) | (own["actual"] > own["ttc_high"])).sum())
        found.check(
            "rates_within_bands",
            outside == 0 or bdtrc(outside - 1, len(own), 0.05) > 0.001,
            f"{outside} of {len(own)} monthly default rates lie outside their 95% band.",
            outside=outside,
            months=len(own),
        )


def _log_slope(fit: EmvFit) -> float:
    """What a unit on the link's scale adds to the logarithm of the book's rate."""
    return float(fit._link.slope(fit._link.scale(fit._rate)) / fit._rate)


def _evidence(fit: EmvFit, now: int) -> pd.DataFrame:
    return cycle_evidence(fit._smoothed.exogenous, now, _log_slope(fit))


def _with_target(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["target", None]).reset_index(0).reset_index(drop=True)
