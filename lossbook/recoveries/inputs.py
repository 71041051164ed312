"""What the collections model is given: its payments, drivers and economy."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from lossbook.emv._scenarios import Scenario, read_scenarios
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.recoveries._drivers import macro_at
from lossbook.recoveries._history import DebtHistory, month_dates, month_numbers
from lossbook.recoveries._model import MIN_MACRO_MONTHS, CollectionsModel
from lossbook.recoveries._settings import RecoverySettings

# Columns that the model adds to the debts, which a driver of the same name would hide.
_TAKEN = (
    *("month", "months_open", "paying", "spell_number", "duration", "balance", "agency"),
    *("collector", "payments", "log_paid", "log_debt", "first_wait"),
)


def choose_sources(
    counts: pd.Series, filled: Callable[[str], bool], settings: RecoverySettings
) -> tuple[bool, bool, str | None]:
    """Whether debts start at write-off, whether cash flows follow them, and the other source.

    `counts` is the row of `recovery_sources`. `filled` says if a column of the panel has values.
    """
    follow, source = bool(counts["cash_payments"] > 0), None
    secured = follow and counts["vehicle_sales"] > 0
    at_write_off = bool(settings.start == "write_off" or (settings.start == "auto" and secured))
    if not at_write_off:
        source = _payment_source(counts, filled, settings.payments)
    if not follow and source is None:
        raise Skipped(
            "The tape shows no payments by defaulters. Add a cashflows table with payments"
            + ("." if at_write_off else ", or payment or arrears to performance.")
        )
    return at_write_off, follow, source


def _payment_source(counts: pd.Series, filled: Callable[[str], bool], asked: str) -> str | None:
    # Balances that stand still while arrears clear are not kept up monthly.
    balances = counts["balance_falls"] > 0 and 2 * counts["both_fall"] >= counts["arrears_falls"]
    usable = {
        "recorded": counts["recorded_payments"] > 0,
        "balances": balances,
        "arrears": counts["arrears_rows"] > 0 and counts["cash_payments"] == 0,
    }
    if asked == "auto":
        return next((source for source, ok in usable.items() if ok), None)
    column = {"recorded": "payment", "balances": "balance", "arrears": "arrears"}[asked]
    if not filled(column):
        raise ConfigError(f"[recoveries] payments is {asked!r}, but performance has no {column}.")
    return asked


def choose_drivers(
    settings: RecoverySettings,
    kinds: Mapping[str, str],
    filled: Callable[[str], bool],
    taken: Iterable[str],
) -> list[str]:
    """The configured drivers. The default ones are dropped if the tape lacks them.

    `kinds` gives the SQL type of each column of loans, and `filled` whether it has values.
    """
    default = settings.drivers == type(settings).model_fields["drivers"].default
    for name in settings.drivers:
        if not default and not filled(name):
            raise ConfigError(
                f"[recoveries] names the driver {name!r}, of which loans has no values."
            )
        if name in (*_TAKEN, *taken) or kinds[name].startswith(("DATE", "TIME")):
            raise ConfigError(
                f"[recoveries] names the driver {name!r}, which is a date or has the name of a "
                "column that the model uses. Make it a number or a category, under another name."
            )
    return [name for name in dict.fromkeys(settings.drivers) if filled(name)]


def _macro_series(
    history: DebtHistory, macro: pd.DataFrame, named: Sequence[str] | None
) -> list[str]:
    """Those configured, or else unemployment if the history is long enough to show its effect."""
    known = [name for name in macro.columns if name != "month" and macro[name].notna().any()]
    if named is None:
        long_enough = np.ptp(history.calendar) >= MIN_MACRO_MONTHS
        return [name for name in known if "unemp" in name.lower() and long_enough][:1]
    if absent := [name for name in named if name not in known]:
        raise ConfigError(f"[recoveries] macro_series names {absent[0]!r}, which macro lacks.")
    return list(dict.fromkeys(named))


def fit_or_skip(
    history: DebtHistory,
    macro: pd.DataFrame,
    drivers: Sequence[str],
    settings: RecoverySettings,
    when: str = "",
) -> CollectionsModel:
    """Raises `Skipped` if the history is too thin. `when` says which history it is."""
    if history.payers < settings.min_payers:
        raise Skipped(
            f"The collections model needs {settings.min_payers} debtors who have made a payment "
            f"([recoveries] min_payers), and there are {history.payers}{when}."
        )
    series = _macro_series(history, macro, settings.macro_series)
    options = settings.model_dump(include={"payment_model", "flat_from", "min_segment"})
    known = macro[macro["month"] <= history.months["month"].max()]
    try:
        return CollectionsModel(history, known, drivers=drivers, macro_series=series, **options)
    except InputError as error:
        raise Skipped(f"The collections model cannot be fitted{when}. {error}") from None


def earlier_scenarios(cells: pd.DataFrame, month: dt.date, source: str) -> list[Scenario]:
    """Those in force in a past month. Only a dated set is known not to have been made since."""
    try:
        return read_scenarios(cells, int(month_numbers(month)), source) if "as_of" in cells else []
    except Skipped:
        return []


def macro_path(
    macro: pd.DataFrame,
    series: Sequence[str],
    month: dt.date,
    horizon: int,
    scenarios: Sequence[Scenario],
    chosen: str | None,
) -> tuple[pd.DataFrame, list[str]]:
    """The series from `month` on, by the chosen scenario or the scenarios' weighted mean, and the
    names of those that no scenario covers, which are held level."""
    weights = [float(each.name == chosen) if chosen else each.weight for each in scenarios]
    if chosen and not any(weights):
        raise ConfigError(
            f"[recoveries] scenario is {chosen!r}, but [emv] scenarios has none of that name "
            f"in force in {month:%Y-%m}."
        )
    months = month_numbers(month) + np.arange(horizon + 1)
    path = macro_at(macro[macro["month"] <= pd.Timestamp(month)], series, months)
    level = [name for name in series if not scenarios or name not in scenarios[0].series]
    for name in (name for name in series if name not in level):
        today, points = path[name].iloc[0], [each.series[name].dropna() for each in scenarios]
        lines = [np.interp(months, [months[0], *each.index], [today, *each]) for each in points]
        path[name] = np.array(weights) @ np.array(lines)
    return path.assign(month=month_dates(months)), level
