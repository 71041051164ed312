"""The EMV model: components, the credit cycle, macro scenarios and forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from lossbook.assets import emv_outlook
from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.emv_cells import available, cells_of, fit_options, too_thin
from lossbook.emv import EmvFit, asset_correlation, fit_emv
from lossbook.emv._levels import NAMES
from lossbook.emv._macro import MacroModel
from lossbook.emv._paths import Coefficients
from lossbook.emv._rates import monthly_rates
from lossbook.errors import ConfigError, InputError, Skipped

EVENTS = {
    "default": "defaults",
    "roll": "rolls into deeper arrears",
    "write_off": "write-offs of loans already in default",
    "vt": "voluntary terminations",
}
MIN_HORIZON = 60


def fit_target(step: Step, cells: pd.DataFrame, target: str) -> EmvFit:
    """The forecast model's specification, fitted to one kind of event. Raises `Skipped`."""
    settings, rows = step.config.emv, cells_of(cells, target)
    if reason := too_thin(rows, EVENTS[target], settings):
        raise Skipped(reason)
    try:
        return fit_emv(rows, available(rows, settings.components), **fit_options(settings))
    except InputError as error:
        raise Skipped(f"The EMV model of {EVENTS[target]} is refused. {error}") from None


def _parameters(target: str, fit: EmvFit, macro: MacroModel | None) -> dict[str, Any]:
    low, high = fit.sigma_e_interval
    sigmas, levels = fit.sigmas, fit._levels["e"]
    residual = macro.residual.sigma if macro else fit.sigma_e

    def correlation(sigma: float) -> float:
        return asset_correlation(fit._on_probit_scale(sigma))

    return {
        "target": target,
        "components": "".join(fit._levels),
        "link": fit._link.name,
        "months": len(levels.first),
        "at_risk": int(levels.at_risk.sum()),
        "events": int(levels.events.sum()),
        "mu": fit.mu,
        "forecast_mu": fit._smoothed.estimate.beta[0],
        **{f"sigma_{letter}": sigmas.get(NAMES[letter], np.nan) for letter in "mva"},
        "sigma_e_raw": sigmas["exogenous"],
        "sigma_e": fit.sigma_e,
        "sigma_e_low": low,
        "sigma_e_high": high,
        "sigma_e_residual": residual,
        "asset_correlation_raw": correlation(sigmas["exogenous"]),
        "asset_correlation": fit.asset_correlation,
        "asset_correlation_low": correlation(low),
        "asset_correlation_high": correlation(high),
        "asset_correlation_pit": correlation(residual),
        "r_squared": macro.r_squared if macro else np.nan,
        "durbin_watson": macro.durbin_watson if macro else np.nan,
        "gini": fit.gini,
    }


def _with_target(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["target", None]).reset_index(0).reset_index(drop=True)


def _report(step: Step, fit: EmvFit, row: dict[str, Any], rates: pd.DataFrame) -> None:
    for key in (
        *("sigma_e", "asset_correlation", "sigma_e_raw", "sigma_e_low", "sigma_e_high"),
        *("asset_correlation_pit", "r_squared", "gini", "components", "link"),
    ):
        step.summary(f"emv.{key}", row[key], f"emv_parameters.{key}")
    for key in ("sigma_e", "asset_correlation", "gini"):
        step.metric("emv_parameters", key, row[key])
    if fit.constraint:
        step.note("assumption", f"To identify the EMV model: {fit.constraint}")
    if "a" in step.config.emv.components and "a" not in row["components"]:
        column = step.config.emv.application_score
        step.note("fallback", f"The EMV model has no application score: {column} does not vary.")
    if row["sigma_e_low"] == 0:
        step.note(
            "warning",
            f"With {row['events']:,} defaults the credit cycle cannot be told from sampling noise: "
            f"σ_E could be anything from 0 to {row['sigma_e_high']:.2f}.",
        )
    outside = int(
        ((rates["actual"] < rates["ttc_low"]) | (rates["actual"] > rates["ttc_high"])).sum()
    )
    step.check(
        "rates_within_bands",
        outside == 0 or bdtrc(outside - 1, len(rates), 0.05) > 0.001,
        f"{outside} of {len(rates)} monthly default rates lie outside their 95% band.",
        outside=outside,
        months=len(rates),
    )


@stage(
    group="emv",
    reads=("emv_cells", "emv_bands", "emv_pool", "macro"),
    settings=("emv",),
    tables={
        "emv_parameters": "For each kind of event: μ, each σ, the asset correlation and the fit.",
        "emv_components": "Each level's effect by maximum likelihood, with its 95% band.",
        "emv_coefficients": "The effects that forecasts use: months are smoothed of their noise.",
        "emv_rates": "Actual and fitted monthly rates, with point-in-time and through-the-cycle "
        "95% bands.",
        "emv_cycle": "The autocorrelation of the exogenous component, and of what macro series "
        "leave of it.",
        "emv_macro_model": "The regression of the exogenous component on macro series.",
        "emv_forecast": "The exogenous component and the monthly default rate in each scenario.",
        "emv_cutoffs": "The application score that holds first-year PD at a target, by scenario.",
    },
    checks={
        "rates_within_bands": Check("emv_rates", "About 95% of months lie within their band."),
        "macro_signs": Check("emv_macro_model", "No macro term has an unexpected sign."),
    },
    summary=("emv",),
)
def emv_model(step: Step) -> None:
    """Fits the EMV model, explains its cycle with macro series and carries it forward."""
    settings = step.config.emv
    if settings.no_trend == "refuse" and set("emv") <= set(settings.components):
        raise ConfigError(
            f"[emv] components = {settings.components!r} is not identified, as age is month less "
            "vintage. Drop v, or set no_trend to 'vintage' or 'exogenous'."
        )
    scenarios = emv_outlook.load_scenarios(step)
    cells = step.frame("emv_cells")
    fits = {"default": (fit := fit_target(step, cells, "default"))}
    for target in settings.other_targets:
        try:
            fits[target] = fit_target(step, cells, target)
        except Skipped as reason:
            if cells[f"{target}_events"].sum():
                step.note("fallback", f"One rate is not decomposed. {reason}")

    smoothed, history = fit._smoothed, emv_outlook.macro_history(step)
    macro = None
    try:
        macro = emv_outlook.macro_model(step, smoothed, history, scenarios)
        emv_outlook.write_macro_model(step, macro)
    except Skipped as reason:
        step.omit("emv_macro_model", str(reason))

    macros = {target: macro if target == "default" else None for target in fits}
    rows = [_parameters(target, each, macros[target]) for target, each in fits.items()]
    rates = {target: monthly_rates(each._smoothed, macros[target]) for target, each in fits.items()}
    step.write("emv_parameters", pd.DataFrame(rows))
    step.write("emv_components", _with_target({t: each.components for t, each in fits.items()}))
    coefficients = smoothed.estimate.table()[["component", "level", "label", "effect"]]
    step.write("emv_coefficients", coefficients)
    step.write("emv_rates", _with_target(rates))
    _report(step, fit, rows[0], rates["default"])

    pool = step.frame("emv_pool", ["age", "months_left", "application_band"])
    lags = np.arange(pool["months_left"].to_numpy().max(initial=MIN_HORIZON))
    cycles = {"total": smoothed.cycle, "residual": macro.residual if macro else smoothed.cycle}
    autocorrelations = {name: cycle.autocorrelation(lags) for name, cycle in cycles.items()}
    step.write("emv_cycle", pd.DataFrame({"lag": lags, **autocorrelations}))
    paths = emv_outlook.outlooks(step, smoothed, macro, history, scenarios, len(lags))
    if pool.empty:
        step.omit("emv_forecast", "No loan is performing at the as-of month.")
    else:
        emv_outlook.write_forecast(step, smoothed, pool, paths)
    model = Coefficients.from_table(coefficients, settings.link, rows[0]["forecast_mu"])
    emv_outlook.write_cutoffs(step, model, fit.sigma_e, paths)
