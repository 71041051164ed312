"""What the collections stages share: fitting the model, and the economy to forecast under."""

import datetime as dt
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.assets.recoveries_debts import HISTORY_READS, drivers
from lossbook.errors import ConfigError, InputError, Skipped

if TYPE_CHECKING:
    from lossbook.emv._scenarios import Scenario
    from lossbook.recoveries import CollectionsModel, DebtHistory

MODEL_READS = (*HISTORY_READS, "macro")
MIN_MACRO_MONTHS = 24


def macro_series(step: Step, history: "DebtHistory") -> list[str]:
    """Those configured, or else unemployment if the history is long enough to show its effect."""
    named = step.config.recoveries.macro_series
    known = [c for c in step.columns("macro") if c != "month" and step.has_values("macro", c)]
    if named is None:
        long_enough = np.ptp(history.calendar) >= MIN_MACRO_MONTHS
        return [name for name in known if "unemp" in name.lower() and long_enough][:1]
    if absent := [name for name in named if name not in known]:
        raise ConfigError(f"[recoveries] macro_series names {absent[0]!r}, which macro lacks.")
    return list(dict.fromkeys(named))


def fit(step: Step, history: "DebtHistory", when: str = "") -> "CollectionsModel":
    """Skips the stage if the history is too thin."""
    from lossbook.recoveries import CollectionsModel

    settings = step.config.recoveries
    if history.payers < settings.min_payers:
        step.skip(
            f"The collections model needs {settings.min_payers} debtors who have made a payment "
            f"([recoveries] min_payers), and there are {history.payers}{when}."
        )
    named, series, macro = drivers(step), macro_series(step, history), step.frame("macro")
    try:
        return CollectionsModel(
            history,
            macro[macro["month"] <= history.months["month"].max()],
            drivers=named,
            macro_series=series,
            payment_model=settings.payment_model,
            flat_from=settings.flat_from,
            min_segment=settings.min_segment,
        )
    except InputError as error:
        step.skip(f"The collections model cannot be fitted{when}. {error}")


def _scenarios(step: Step, month: dt.date) -> list["Scenario"]:
    """Those in force in `month`. For an earlier month, only a dated set is known to be no later."""
    from lossbook.assets.emv import load_scenarios, scenario_cells
    from lossbook.emv._scenarios import read_scenarios
    from lossbook.recoveries._history import month_numbers

    current, path = load_scenarios(step), step.config.emv.scenarios
    if path is None or month == step.month:
        return current
    cells = scenario_cells(step, path)
    try:
        return (
            read_scenarios(cells, int(month_numbers(month)), path.name) if "as_of" in cells else []
        )
    except Skipped:
        return []


def macro_path(step: Step, series: list[str], month: dt.date, horizon: int) -> pd.DataFrame:
    """The series from `month` on, as foreseen then: by the chosen scenario, or the scenarios'
    weighted mean, or held flat."""
    from lossbook.recoveries._drivers import macro_at
    from lossbook.recoveries._history import month_dates, month_numbers

    scenarios = _scenarios(step, month)
    weights = [scenario.weight for scenario in scenarios]
    if (chosen := step.config.recoveries.scenario) and month == step.month:
        weights = [float(scenario.name == chosen) for scenario in scenarios]
        if not any(weights):
            raise ConfigError(
                f"[recoveries] scenario is {chosen!r}, but [emv] scenarios has none of that name "
                f"in force in {month:%Y-%m}."
            )
    months, macro = month_numbers(month) + np.arange(horizon + 1), step.frame("macro")
    path = macro_at(macro[macro["month"] <= pd.Timestamp(month)], series, months)
    for name in series:
        if not scenarios or name not in scenarios[0].series:
            step.note(
                "assumption", f"The collections forecast from {month:%Y-%m} holds {name} level."
            )
            continue
        today, points = path[name].iloc[0], [each.series[name].dropna() for each in scenarios]
        lines = [np.interp(months, [months[0], *each.index], [today, *each]) for each in points]
        path[name] = np.array(weights) @ np.array(lines)
    return path.assign(month=month_dates(months))
