"""The out-of-time test of the collections forecast."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.recoveries._closed_form import ClosedForm, move_table
from lossbook.recoveries._history import DebtHistory, month_dates, month_numbers
from lossbook.recoveries._model import CollectionsModel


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


def out_of_time(
    history: DebtHistory, known: DebtHistory, model: CollectionsModel, then: dt.date, months: int
) -> Backtest:
    """Compares what the debts open `then` went on to pay with the forecast of `model`, which was
    fitted to what was `known`. A debt that leaves the tape counts until it does."""
    debts = known.open_debts()
    expected = model.forecast(debts, months, policy=None).collections
    place = pd.Index(debts["debt_id"]).get_indexer(history.months["debt_id"])
    ahead = history.calendar - month_numbers(then) - 1
    rows = (place >= 0) & (ahead >= 0) & (ahead < months)
    actual = np.zeros_like(expected)
    actual[place[rows], ahead[rows]] = history["payment"][rows]
    for row in np.flatnonzero(rows & history.exits(("left",))):
        expected[place[row], ahead[row] + 1 :] = 0
    misses = np.cumsum(actual - expected, axis=1)
    by_month = pd.DataFrame(
        {
            "month": month_dates(month_numbers(then) + 1 + np.arange(months)),
            "forecast": expected.sum(axis=0).cumsum(),
            "actual": actual.sum(axis=0).cumsum(),
            # Debtors are independent, so the spread of their misses gives that of the total.
            "sampling_error": misses.std(axis=0) * np.sqrt(len(debts)),
        }
    )
    moore = closed_form(model, move_table(known))
    total = moore.value(debts, model.monthly_payment(debts)).sum() if moore else np.nan
    return Backtest(by_month, len(debts), float(total))
