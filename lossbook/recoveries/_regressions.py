"""Moore's regressions: the share paying on the economy, and later recovery on the first year's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr

from lossbook.recoveries._drivers import macro_at
from lossbook.recoveries._history import CLEARED, DebtHistory, month_dates

COLUMNS = ["model", "term", "estimate", "standard_error", "p_value"]
_FEWEST_DEBTS, _FEWEST_ROWS, _HOLDOUT = 20, 12, 12


def _least_squares(
    model: str, x: pd.DataFrame, y: np.ndarray, in_time: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """Errors allow for unequal variances and, for a series `in_time`, for serial correlation."""
    design = np.column_stack([np.ones(len(y)), x])
    inverse = np.linalg.pinv(design)
    beta = inverse @ y
    residual = y - design @ beta
    scores, lags = inverse * residual, 12 * in_time
    variance = (scores**2).sum(axis=1)
    for lag in range(1, min(lags + 1, len(y))):
        variance += 2 * (1 - lag / (lags + 1)) * (scores[:, lag:] * scores[:, :-lag]).sum(axis=1)
    freedom = len(y) - len(beta)
    errors = np.sqrt(np.maximum(variance, 0) * len(y) / freedom)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * stdtr(freedom, -np.abs(beta / errors))
        facts = {
            "observations": len(y),
            "r squared": 1 - residual.var() / y.var(),
            "root mean squared error": np.sqrt(residual @ residual / freedom),
        }
        if in_time:
            facts["Durbin-Watson"] = (np.diff(residual) ** 2).sum() / (residual @ residual)
    rows = [*zip(["intercept", *x], beta, errors, p_values, strict=True)]
    rows += [(name, value, np.nan, np.nan) for name, value in facts.items()]
    return pd.DataFrame([(model, *row) for row in rows], columns=COLUMNS), beta


def share_paying(
    history: DebtHistory, macro: pd.DataFrame | None, series: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The share of open debts that pay each month, and its regression if the series allow one.

    With three years or more, the last year is held out of the fit.
    """
    rows = history["months_open"] > 0
    counts = (
        pd.Series(history["paying"][rows]).groupby(history.calendar[rows]).agg(["size", "mean"])
    )
    months, share = counts.index.to_numpy(), counts["mean"].to_numpy(float)
    table = pd.DataFrame(
        {"month": month_dates(months), "debts": counts["size"].to_numpy(), "share_paying": share}
    ).assign(fitted=np.nan, holdout=False)
    usable = np.flatnonzero(table["debts"] >= _FEWEST_DEBTS)
    train = usable[:-_HOLDOUT] if len(usable) >= 3 * _HOLDOUT else usable
    x = macro_at(macro, series, months)
    x = x.loc[:, x.iloc[train].nunique() > 1]
    if x.shape[1] == 0 or len(train) < _FEWEST_ROWS + x.shape[1]:
        return table, pd.DataFrame(columns=COLUMNS)
    terms, beta = _least_squares("share paying", x.iloc[train], share[train], in_time=True)
    table.loc[usable, "fitted"] = beta[0] + x.iloc[usable].to_numpy() @ beta[1:]
    if len(held := usable[len(train) :]):
        table.loc[held, "holdout"] = True
        error = np.sqrt(np.mean((table["fitted"] - share)[held] ** 2))
        terms.loc[len(terms)] = ["share paying", "holdout error", error, np.nan, np.nan]
    return table, terms


def later_recovery(history: DebtHistory) -> pd.DataFrame:
    """Recovery by 24 and 36 months on recovery by 12, and the same for the increments.

    Only debts old enough to have reached the horizon count, however soon they closed. One that
    left the tape before it is left out. One that was sold counts what it had paid by then.
    """
    size, owner, age = len(history.debts), history.owner, history["months_open"]
    started = np.zeros(size, int)
    started[owner[age == 0]] = history.calendar[age == 0]
    lost = history.months["exit"].notna().to_numpy() & ~history.exits(
        (*CLEARED, "sold", "written_off")
    )

    def recovered(months: int) -> np.ndarray:
        paid = np.bincount(owner, history["payment"] * (age <= months), size)
        return paid / history.debts["debt"].to_numpy()

    found, first_year = [pd.DataFrame(columns=COLUMNS)], recovered(12)
    for months in (24, 36):
        whole = started + months <= history.calendar.max()
        whole &= ~history.debts["late_entry"].to_numpy(bool)
        whole[owner[lost & (age < months)]] = False
        if whole.sum() < _FEWEST_DEBTS or np.ptp(first_year[whole]) == 0:
            continue
        x, y = pd.DataFrame({"recovery by 12 months": first_year[whole]}), recovered(months)[whole]
        found.append(_least_squares(f"recovery by {months} months", x, y)[0])
        found.append(
            _least_squares(f"recovery in months 13 to {months}", x, y - first_year[whole])[0]
        )
    return pd.concat(found[1:] or found, ignore_index=True)
