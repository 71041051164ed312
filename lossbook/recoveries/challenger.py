"""Whole-workout LGD from the collections model, for the league table."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from lossbook.errors import Skipped
from lossbook.recoveries._drivers import design, fit_terms, with_log_debt
from lossbook.recoveries._history import DebtHistory, fresh, month_numbers
from lossbook.recoveries._model import CollectionsModel

_VALUED = 150


def _regression(
    frame: pd.DataFrame, columns: Sequence[str], y: np.ndarray
) -> Callable[[pd.DataFrame], np.ndarray]:
    terms = fit_terms(frame, columns)
    x = design(terms, frame)
    means = x.mean(axis=0)
    beta = np.linalg.solve((x - means).T @ (x - means) + np.eye(len(terms)), (x - means).T @ y)
    return lambda other: y.mean() + (design(terms, other) - means) @ beta


def challenge(
    history: DebtHistory,
    defaults: pd.DataFrame,
    fit: Callable[[DebtHistory], CollectionsModel],
    drivers: Sequence[str],
    max_months: int,
) -> pd.DataFrame:
    """The LGD of each test sample of `lgd_defaults`, from a model that is `fit` without it."""
    key = ["loan_id", "default_number"]
    defaults = defaults[defaults["mature"]].merge(history.debts[[*key, "debt_id"]], how="left")
    # A default still on the book has not yet shown whether it will leave a debt.
    known = defaults["debt_id"].notna() | defaults["closed"] | defaults["cured"]
    parts = []
    for sample in ("holdout", "out_of_time"):
        test, train = defaults[defaults[sample]], defaults[~defaults[sample] & known]
        if test.empty:
            continue
        seen = history.of(history.debts["debt_id"].isin(train["debt_id"]).to_numpy())
        predicted = _predict_lgd(fit(seen), train, test, drivers, max_months)
        parts.append(test[key].assign(sample=sample, predicted_lgd=predicted))
    if not parts:
        raise Skipped("The LGD league has no test samples.")
    return pd.concat(parts, ignore_index=True)


def _predict_lgd(
    model: CollectionsModel,
    train: pd.DataFrame,
    test: pd.DataFrame,
    drivers: Sequence[str],
    max_months: int,
) -> np.ndarray:
    """LGD of the `test` defaults: the loss before collections, less what collections bring.

    Two regressions on the `train` defaults give the loss before collections (cures, the vehicle
    and costs) and the share of exposure that reaches collections. The spell model values that
    share. `train` has `realised_lgd`, and `debt_id` where it left a debt.
    """
    history = model.history
    debts, age = history.debts, history["months_open"]
    delay = month_numbers(debts["start_month"]) - month_numbers(debts["default_month"])
    growth, since_default = 1 + debts["discount_rate"].to_numpy() / 12, delay[history.owner] + age
    net = history["payment"] + history["debt_sale"] - history["cost"]
    net = net * (age > 0) * (since_default <= max_months) * growth[history.owner] ** -since_default
    collected = np.bincount(history.owner, net, len(debts))
    place = pd.Index(debts["debt_id"]).get_indexer(train["debt_id"].fillna(-1).astype(int))
    left, exposure = place >= 0, train["exposure"].to_numpy()
    loss = train["realised_lgd"].to_numpy() + left * collected[place] / exposure
    share = left * debts["debt"].to_numpy()[place] / exposure

    # A new debt's value is a smooth function of its drivers, so a spread of them is enough.
    first_rows = np.flatnonzero(age == 0)
    order = np.argsort(debts["debt"].to_numpy(), kind="stable")
    some = order[np.unique(np.linspace(0, len(order) - 1, _VALUED).astype(int))]
    sample = debts.iloc[some].assign(month=history.months["month"].max())
    placed = history["agency"][first_rows].mean()
    horizon = max(max_months - round(delay.mean()), 1)
    value = sum(
        weight * model.predict(fresh(sample, agency), horizon, policy=None).value
        for agency, weight in ((False, 1 - placed), (True, placed))
        if weight > 0
    )
    rate = value / sample["debt"].to_numpy() * growth[some] ** -delay[some]
    recovery = _regression(with_log_debt(sample), ["log_debt", *model.drivers], rate)

    # Recovery is per unit of debt, so it is read at the size that the average unit belongs to.
    weighted_share = np.average(share[left], weights=share[left])
    likely = with_log_debt(test.assign(debt=weighted_share * test["exposure"]))
    reaches = np.clip(_regression(train, drivers, share)(test), 0, 1)
    return _regression(train, drivers, loss)(test) - reaches * np.minimum(recovery(likely), 1)
