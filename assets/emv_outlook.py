"""The macro model, the scenarios and the forecasts of the `emv_model` stage."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.emv._levels import month_dates, month_number
from lossbook.emv._macro import MacroModel, Term, fit_macro, monthly, select_terms
from lossbook.emv._paths import Coefficients
from lossbook.emv._rates import ScoreLine, forecast_rates
from lossbook.emv._scenarios import (
    Outlook,
    Scenario,
    read_scenarios,
    reverting_outlook,
    scenario_outlook,
)
from lossbook.errors import ConfigError, InputError, Skipped

if TYPE_CHECKING:
    from lossbook.emv._model import Smoothed

BY_SCENARIO, BY_REVERSION = "macro scenario", "mean reversion"
CUTOFF_MONTHS = 24
DEFAULT_CUTOFF_SHARE = 0.15


def scenario_cells(step: Step, path: Path) -> pd.DataFrame:
    """The scenario file, however it was saved, as plain text by line number."""
    from lossbook.tape._schema import Field
    from lossbook.tape._table import read_table

    fields = (
        Field("scenario", "id", required=True),
        Field("weight", "rate", required=True),
        Field("month", "month", required=True),
        Field("as_of", "month"),
        Field("vehicle_value_fall", "rate"),
    )
    notes: list[str] = []
    table = read_table(step.file(path), fields, notes, series=True)
    for text in notes:
        step.note("assumption", f"{path.name}: {text}")
    return table.astype("string")


def load_scenarios(step: Step) -> list[Scenario]:
    """Those of the file, or none if there is no file or it has no forecast for this month."""
    if (path := step.config.emv.scenarios) is None:
        return []
    try:
        scenarios = read_scenarios(
            scenario_cells(step, path), int(month_number(step.month)), path.name
        )
    except Skipped as reason:
        step.note("warning", f"The macro scenarios are not used. {reason}")
        return []
    known = [name for name in step.columns("macro") if name != "month"]
    if known and (unknown := [name for name in scenarios[0].series if name not in known]):
        raise InputError(
            f"{path.name} has the series {', '.join(unknown)}, which the tape's macro table does "
            f"not. It has {', '.join(known)}."
        )
    return scenarios


def macro_model(
    step: Step, smoothed: "Smoothed", macro: pd.DataFrame, scenarios: list[Scenario]
) -> MacroModel:
    settings = step.config.emv
    terms = [Term(term.series, term.transform, term.lag) for term in settings.macro_terms]
    for series in [*(term.series for term in terms), *settings.macro_signs]:
        if series not in step.columns("macro") or series == "month":
            raise ConfigError(f"[emv] names the series {series!r}, which the macro table lacks.")
    if macro.empty or any(term.series not in macro for term in terms):
        raise Skipped("The tape has no macro values to explain defaults with. Add a macro table.")
    if scenarios:
        forecast = [name for name in macro if name in scenarios[0].series]
        if absent := [term.series for term in terms if term.series not in forecast]:
            raise ConfigError(f"[emv] macro_terms uses {absent[0]}, which the scenarios lack.")
        macro = macro[forecast]
    terms = terms or select_terms(
        smoothed.exogenous,
        macro,
        settings.macro_lags,
        settings.macro_signs,
        settings.macro_significance,
        settings.macro_max_terms,
    )
    return fit_macro(smoothed.exogenous, macro, terms)


def write_macro_model(step: Step, model: MacroModel) -> None:
    table = model.table(step.config.emv.macro_signs)
    step.write("emv_macro_model", table)
    wrong = table.loc[~table["sign_as_expected"], "series"].tolist()
    message = f"The sign of {', '.join(wrong)} is not the one expected."
    step.check("macro_signs", not wrong, message if wrong else "No term has an unexpected sign.")


def _warn_of_extrapolation(step: Step, model: MacroModel, name: str, ahead: np.ndarray) -> None:
    explained = model.design @ model.coefficients
    reach = np.ptp(explained) / 2
    path = ahead[np.isfinite(ahead).all(axis=1)] @ model.coefficients
    if path.max() > explained.max() + reach or path.min() < explained.min() - reach:
        step.note(
            "warning",
            f"Macro scenario {name!r} goes well beyond the history that the macro model was "
            "fitted to, so its default rates are an extrapolation. Check its units too.",
        )


def outlooks(
    step: Step,
    smoothed: "Smoothed",
    model: MacroModel | None,
    macro: pd.DataFrame,
    scenarios: list[Scenario],
    horizon: int,
) -> list[tuple[Scenario, str, Outlook]]:
    """Each scenario, what its path is based on, and the path."""
    months = int(month_number(step.month)) + 1 + np.arange(horizon)
    reverting = reverting_outlook(smoothed.cycle, smoothed.exogenous, months)
    if not scenarios:
        step.note(
            "assumption",
            "No macro scenarios are in force, so provisions assume that the credit cycle returns "
            "to its average as fast as it has in the past. Name a file in [emv] scenarios.",
        )
        return [(Scenario("base", 1.0, 0.0, pd.DataFrame()), BY_REVERSION, reverting)]
    why = "there is no macro model"
    if model:
        try:
            found = []
            for scenario in scenarios:
                joined = scenario.joined(macro)
                path = scenario_outlook(model, joined, months, step.config.emv.reversion_half_life)
                _warn_of_extrapolation(step, model, scenario.name, model.regressors(joined, months))
                found.append((scenario, BY_SCENARIO, path))
            return found
        except Skipped as reason:
            why = str(reason).rstrip(".").lower()
    step.note(
        "warning",
        f"The macro scenarios do not move default rates, because {why}. In each, the credit "
        "cycle returns to its average as fast as it has in the past.",
    )
    return [(scenario, BY_REVERSION, reverting) for scenario in scenarios]


def write_forecast(
    step: Step, smoothed: "Smoothed", pool: pd.DataFrame, paths: list[tuple[Scenario, str, Outlook]]
) -> None:
    now = int(month_number(step.month))
    parts = []
    for scenario, basis, outlook in paths:
        rates = forecast_rates(smoothed.estimate, pool, now, outlook)
        known = {"scenario": scenario.name, "weight": scenario.weight, "basis": basis}
        known["vehicle_value_fall"] = scenario.vehicle_value_fall
        parts.append(pd.DataFrame(known, index=rates.index).join(rates))
    step.write("emv_forecast", pd.concat(parts, ignore_index=True))


def write_cutoffs(
    step: Step, model: Coefficients, sigma: float, paths: list[tuple[Scenario, str, Outlook]]
) -> None:
    if len(model.effects.get("a", ([],))[0]) < 3:
        reason = "Score cut-offs need an application score with defaults in three bands or more."
        return step.omit("emv_cutoffs", reason)
    now = int(month_number(step.month))
    bands = step.frame("emv_bands").query("score == 'application'")
    line = ScoreLine(model, bands, now)
    neutral = np.zeros(12), np.full(12, sigma**2)
    target = step.config.emv.cutoff_pd
    if target is None:
        target = float(line.first_year_pd(line.riskiest(DEFAULT_CUTOFF_SHARE), *neutral)[0])
    steady = line.cutoffs(Outlook(np.zeros(13), np.full(13, sigma**2), np.zeros(13)), target, 1)
    parts = [
        pd.DataFrame(
            {
                "scenario": scenario.name,
                "month": month_dates(now + 1 + np.arange(CUTOFF_MONTHS)),
                "target_pd": target,
                "cutoff": line.cutoffs(outlook, target, CUTOFF_MONTHS),
                "cutoff_ttc": steady[0],
            }
        )
        for scenario, _, outlook in paths
    ]
    return step.write("emv_cutoffs", pd.concat(parts, ignore_index=True))


def macro_history(step: Step) -> pd.DataFrame:
    return monthly(step.frame("macro"), int(month_number(step.month)))
