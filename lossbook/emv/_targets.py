"""The forecast model's specification, fitted to one kind of event."""

from typing import Any

import numpy as np
import pandas as pd

from lossbook.emv._levels import COLUMNS, NAMES
from lossbook.emv._macro import MacroModel
from lossbook.emv._model import EmvFit, asset_correlation, fit_emv
from lossbook.emv._settings import EmvSettings
from lossbook.errors import InputError, Skipped

MIN_MONTHS = 12
EVENTS = {
    "default": "defaults",
    "roll": "rolls into deeper arrears",
    "write_off": "write-offs of loans already in default",
    "vt": "voluntary terminations",
}


def cells_of(cells: pd.DataFrame, target: str) -> pd.DataFrame:
    names = {f"{target}_at_risk": "at_risk", f"{target}_events": "events"}
    if absent := [name for name in ("month", *names) if name not in cells]:
        raise InputError(f"The cells have no column {', '.join(absent)}.")
    rows = cells.filter([*COLUMNS.values(), *names]).rename(columns=names)
    return rows[(rows["at_risk"] != 0) | (rows["events"] != 0)]


def available(cells: pd.DataFrame, components: str) -> str:
    """`components`, less the scores that the cells do not have."""
    scored = cells.reindex(columns=[COLUMNS["a"], COLUMNS["b"]]).gt(0).any()
    return "".join(letter for letter in components if scored.get(COLUMNS[letter], True))


def fit_options(settings: EmvSettings) -> dict[str, Any]:
    return settings.model_dump(include={"link", "no_trend", "min_level_events"})


def fit_target(cells: pd.DataFrame, target: str, settings: EmvSettings) -> EmvFit:
    """Raises `Skipped` if the history is too thin, or does not identify the model."""
    rows, least = cells_of(cells, target), settings.min_events
    events, months = int(rows["events"].sum()), rows["month"].nunique()
    if months < MIN_MONTHS or not least <= events <= rows["at_risk"].sum() - least:
        raise Skipped(
            f"The EMV model needs {least} {EVENTS[target]} and {MIN_MONTHS} months of history. "
            f"The calibration window has {events:,} in {months} months."
        )
    try:
        return fit_emv(rows, available(rows, settings.components), **fit_options(settings))
    except InputError as error:
        raise Skipped(f"The EMV model of {EVENTS[target]} is refused. {error}") from None


def parameters(target: str, fit: EmvFit, macro: MacroModel | None) -> dict[str, Any]:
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
