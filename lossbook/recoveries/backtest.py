"""The out-of-time test of the collections forecast."""

import numpy as np
import pandas as pd

from lossbook.core.formats import money
from lossbook.core.model import Findings
from lossbook.recoveries._decisions import stand_ins
from lossbook.recoveries._estimates import nudged
from lossbook.recoveries._history import DebtHistory, month_dates, month_numbers
from lossbook.recoveries._model import CollectionsModel

_SAMPLE, _STEP = 100, 0.1
_TOLERANCE, _Z = 0.05, 1.96


def _estimation_variance(
    model: CollectionsModel, debts: pd.DataFrame, expected: np.ndarray, path: pd.DataFrame
) -> np.ndarray:
    """Of the cumulative forecast by month, by the delta method on a sample of the debts."""
    size = expected.sum(axis=1)
    chosen, weight = stand_ins(debts, size + 0.2 * size.mean() + 1e-9, _SAMPLE)
    sample, months = debts.iloc[chosen], expected.shape[1]
    totals = [
        weight @ each.predict(sample, months, macro=path, policy=None).collections.cumsum(axis=1)
        for each in (model, *nudged(model, _STEP))
    ]
    return (((np.array(totals[1:]) - totals[0]) / _STEP) ** 2).sum(axis=0)


def out_of_time(
    history: DebtHistory,
    model: CollectionsModel,
    months: int,
    path: pd.DataFrame,
    outturn: pd.DataFrame,
) -> Findings:
    """Compares the forecast of a `model` that was fitted to the start of `history` with what the
    debts then open went on to pay. A debt that leaves the tape counts until it does.

    `path` is the economy as it was then foreseen, and `outturn` as it turned out.
    """
    debts = model.history.open_debts()
    as_of = debts["month"].max()
    then = month_numbers(debts["month"]).max()
    expected, with_hindsight = (
        model.predict(debts, months, macro=macro, policy=None).collections
        for macro in (path, outturn)
    )
    place = pd.Index(debts["debt_id"]).get_indexer(history.months["debt_id"])
    ahead = history.calendar - then - 1
    rows = (place >= 0) & (ahead >= 0) & (ahead < months)
    actual = np.zeros_like(expected)
    actual[place[rows], ahead[rows]] = history["payment"][rows]
    for row in np.flatnonzero(rows & history.exits(("left",))):
        expected[place[row], ahead[row] + 1 :] = with_hindsight[place[row], ahead[row] + 1 :] = 0
    # Debtors are independent, so the spread of their misses gives that of the total.
    luck = len(debts) * np.cumsum(actual - expected, axis=1).var(axis=0)
    by_month = pd.DataFrame(
        {
            "month": month_dates(then + 1 + np.arange(months)),
            "forecast": expected.sum(axis=0).cumsum(),
            "actual": actual.sum(axis=0).cumsum(),
            "sampling_error": np.sqrt(luck + _estimation_variance(model, debts, expected, path)),
            "forecast_given_economy": with_hindsight.sum(axis=0).cumsum(),
            "closed_form": model.closed_form(debts).sum(),
        }
    )
    found = Findings({"recovery_backtest": by_month})
    forecast, paid, error = by_month.iloc[-1][["forecast", "actual", "sampling_error"]]
    found.check(
        "forecast_held_out_of_time",
        abs(forecast - paid) <= max(_TOLERANCE * paid, _Z * error),
        f"The {len(debts):,} debts open in {as_of:%Y-%m} paid {money(paid)} in {months} months, "
        f"against a forecast of {money(forecast)} ± {money(_Z * error)}.",
    )
    return found
