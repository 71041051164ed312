"""From macro series and scenarios to the exogenous component ahead, and its score cut-offs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.core.months import month_dates
from lossbook.emv._links import Ints
from lossbook.emv._macro import MacroModel, Term, fit_macro, select_terms
from lossbook.emv._model import Smoothed
from lossbook.emv._rates import ScoreLine
from lossbook.emv._scenarios import Outlook, Scenario, reverting_outlook, scenario_outlook
from lossbook.emv._sensitivities import sensitivities
from lossbook.emv._settings import EmvSettings
from lossbook.errors import ConfigError, Skipped

BY_SCENARIO, BY_REVERSION = "macro scenario", "mean reversion"
CUTOFF_MONTHS = 24
DEFAULT_CUTOFF_SHARE = 0.15


def macro_model(
    smoothed: Smoothed, macro: pd.DataFrame, scenarios: Sequence[Scenario], settings: EmvSettings
) -> MacroModel:
    terms = [Term(term.series, term.transform, term.lag) for term in settings.macro_terms]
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


def under_prior(
    found: Findings,
    smoothed: Smoothed,
    own: MacroModel | None,
    macro: pd.DataFrame,
    settings: EmvSettings,
    scale: float,
) -> MacroModel | None:
    """The model that scenarios act through. It adds the table `emv_sensitivities`."""
    try:
        model, table = sensitivities(smoothed.exogenous, macro, own, settings, scale)
    except Skipped as reason:
        found.omitted["emv_sensitivities"] = str(reason)
        return own
    found.tables["emv_sensitivities"] = table
    if names := ", ".join(table["series"][table["prior_weight"] > 0.5].unique()):
        found.note(
            "assumption",
            f"The history says little about how default rates answer to {names}. A prior, more "
            "than this book's experience, sets how far those series move the macro scenarios.",
        )
    return model


def _warn_of_extrapolation(
    found: Findings, model: MacroModel, name: str, ahead: np.ndarray
) -> None:
    explained = model.design @ model.coefficients
    reach = np.ptp(explained) / 2
    path = ahead[np.isfinite(ahead).all(axis=1)] @ model.coefficients
    if path.max() > explained.max() + reach or path.min() < explained.min() - reach:
        found.note(
            "warning",
            f"Macro scenario {name!r} goes well beyond the history that the macro model was "
            "fitted to, so its default rates are an extrapolation. Check its units too.",
        )


def outlooks(
    found: Findings,
    smoothed: Smoothed,
    model: MacroModel | None,
    macro: pd.DataFrame,
    scenarios: Sequence[Scenario],
    months: Ints,
    half_life: float,
) -> tuple[str, list[tuple[Scenario, Outlook]]]:
    """What the paths are based on, and each scenario with its path."""
    reverting = reverting_outlook(smoothed.cycle, smoothed.exogenous, months)
    if not scenarios:
        found.note(
            "assumption",
            "No macro scenarios are in force, so provisions assume that the credit cycle returns "
            "to its average as fast as it has in the past. Name a file in [emv] scenarios.",
        )
        return BY_REVERSION, [(Scenario("base", 1.0, 0.0, pd.DataFrame()), reverting)]
    why = "none of their series has an expected sign, which [emv] macro_signs would give"
    if model:
        try:
            paths = []
            for scenario in scenarios:
                joined = scenario.joined(macro)
                path = scenario_outlook(model, joined, months, half_life)
                _warn_of_extrapolation(
                    found, model, scenario.name, model.regressors(joined, months)
                )
                paths.append((scenario, path))
            return BY_SCENARIO, paths
        except Skipped as reason:
            why = str(reason).rstrip(".").lower()
    found.note(
        "warning",
        f"The macro scenarios do not move default rates, because {why}. In each, the credit "
        "cycle returns to its average as fast as it has in the past.",
    )
    return BY_REVERSION, [(scenario, reverting) for scenario in scenarios]


def cutoffs(
    line: ScoreLine,
    paths: list[tuple[Scenario, Outlook]],
    sigma: float,
    target: float | None,
    now: int,
) -> pd.DataFrame:
    neutral = np.zeros(12), np.full(12, sigma**2)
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
        for scenario, outlook in paths
    ]
    return pd.concat(parts, ignore_index=True)
