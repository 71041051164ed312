"""The out-of-time test of the collections forecast."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.recoveries._closed_form import ClosedForm, move_table
from lossbook.recoveries._decisions import stand_ins
from lossbook.recoveries._estimates import nudged
from lossbook.recoveries._history import DebtHistory, month_dates, month_numbers
from lossbook.recoveries._model import CollectionsModel

_SAMPLE, _STEP = 100, 0.1


def closed_form(model: CollectionsModel, moves: pd.DataFrame) -> ClosedForm | None:
    """None where the sum is infinite."""
    try:
        return ClosedForm.from_moves(
            moves, model.curves["first paying"], model.curves["later paying"]
        )
    except InputError:
        return None


@dataclass(frozen=True, eq=False)
class Backtest:
    by_month: pd.DataFrame
    debts: int
    closed_form: float


def _estimation_variance(
    model: CollectionsModel, debts: pd.DataFrame, expected: np.ndarray, path: pd.DataFrame
) -> np.ndarray:
    """Of the cumulative forecast by month, by the delta method on a sample of the debts."""
    size = expected.sum(axis=1)
    chosen, weight = stand_ins(debts, size + 0.2 * size.mean() + 1e-9, _SAMPLE)
    sample, months = debts.iloc[chosen], expected.shape[1]
    totals = [
        weight @ each.forecast(sample, months, macro=path, policy=None).collections.cumsum(axis=1)
        for each in (model, *nudged(model, _STEP))
    ]
    return (((np.array(totals[1:]) - totals[0]) / _STEP) ** 2).sum(axis=0)


def out_of_time(
    history: DebtHistory,
    known: DebtHistory,
    model: CollectionsModel,
    months: int,
    path: pd.DataFrame,
    outturn: pd.DataFrame,
) -> Backtest:
    """Compares what the debts still open in the `known` history went on to pay with the forecast
    of `model`, which was fitted to it. A debt that leaves the tape counts until it does.

    `path` is the economy as it was then foreseen, and `outturn` as it turned out.
    """
    debts = known.open_debts()
    then = month_numbers(debts["month"]).max()
    expected, with_hindsight = (
        model.forecast(debts, months, macro=macro, policy=None).collections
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
        }
    )
    moore = closed_form(model, move_table(known))
    total = moore.value(debts, model.monthly_payment(debts)).sum() if moore else np.nan
    return Backtest(by_month, len(debts), float(total))
