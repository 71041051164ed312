"""Lays each default's money out by month, counting once what two tables both show."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.core.regression import Floats

# A balance that falls by this share of a sale has had the sale posted to it, perhaps net of costs.
POSTED = 0.8
PENNY = 0.005


@dataclass(frozen=True)
class Cash:
    """Undiscounted matrices of (months since default, workouts). Earlier money is in month 0."""

    payments: Floats
    sales: Floats
    debt_sales: Floats
    costs: Floats
    exposure: Floats
    """Before any sale."""
    from_performance: Floats
    """The part of each workout's payments that only the performance table shows."""


def spread(rows: pd.DataFrame, values: pd.Series, shape: tuple[int, int]) -> Floats:
    """Sums values into a (months, workouts) matrix, leaving out later months."""
    months = rows["months"].to_numpy().clip(0)
    cell = months * shape[1] + rows["workout"].to_numpy()
    inside = months < shape[0]
    sums = np.bincount(cell[inside], values.to_numpy(float)[inside], shape[0] * shape[1])
    return sums.astype(float, copy=False).reshape(shape)


def _shown_by_both(a: Floats, b: Floats) -> Floats:
    return np.clip(a, np.minimum(b, 0), np.maximum(b, 0))


def _unmatched(paid: Floats, payments: Floats, sales: Floats) -> Floats:
    """The part of the performance table's money that the cash flows do not show."""
    both = _shown_by_both(paid, payments)
    left, spare, sales = paid - both, payments - both, sales.copy()
    echo = np.zeros(paid.shape, bool)
    now, early, late = slice(None), slice(None, -1), slice(1, None)
    # The two tables can date the same money a month apart.
    for here, there in ((now, now), (late, early), (early, late)):
        posted = (sales[there] > 0) & (left[here] >= POSTED * sales[there])
        left[here][posted] = np.maximum(left[here][posted] - sales[there][posted], 0)
        sales[there][posted] = 0
        echo[there] |= (paid[here] > 0) & (np.abs(payments[there] - paid[here]) < PENNY)
    total = left.sum(axis=0)
    repeated = (spare * echo).sum(axis=0)
    return left * np.where(total > 0, 1 - np.minimum(repeated / np.maximum(total, PENNY), 1), 1)


def _gross_exposure(exposure: Floats, flows: pd.DataFrame, panel: pd.DataFrame) -> Floats:
    """Adds back a sale that the balance at default is already net of."""
    early = flows[(flows["kind"] == "sale") & (flows["months"] <= 0)]
    sales = early.groupby("workout", as_index=False).agg({"months": "min", "amount": "sum"})
    sales = sales.merge(panel.loc[panel["months"] <= 0, ["workout", "months", "opening_balance"]])
    at, amount = sales["workout"].to_numpy(), sales["amount"].to_numpy()
    fall = sales["opening_balance"].to_numpy() - exposure[at]
    gross = exposure.copy()
    gross[at] += np.where((amount > 0) & (fall >= POSTED * amount), np.minimum(fall, amount), 0)
    return gross


def lay_out(
    exposure: Floats, flows: pd.DataFrame, panel: pd.DataFrame, months: int, policy: str
) -> Cash:
    """`flows` and `panel` have a row for each `workout` and `months` since its default."""
    shape = (months, len(exposure))
    payments, sales, debt_sales, costs = (
        spread(rows := flows[flows["kind"] == kind], rows["amount"], shape)
        for kind in ("payment", "sale", "debt_sale", "cost")
    )
    rows = panel[panel["months"] >= 0]
    fall = (rows["opening_balance"] - rows["balance"]).fillna(0).clip(lower=0)
    # The fall to nothing at a write-off is not money.
    shown = rows["payment"].fillna(fall.where(~rows["closed"], 0))
    # Exposure is the month-end balance if there is one, so is net of that month's payment.
    netted = (rows["months"] == 0) & (rows["balance"] > 0)
    before = spread(rows, shown.where(netted & (fall > 0), 0), (1, shape[1]))[0]
    payments[0] -= _shown_by_both(payments[0], before)
    paid = spread(rows, shown.where(~netted, 0), shape)
    if policy == "unmatched":
        some = np.flatnonzero(paid.any(axis=0))
        proceeds = sales[:, some] + debt_sales[:, some]
        paid[:, some] = _unmatched(paid[:, some], payments[:, some], proceeds)
    elif policy == "ignore":
        paid[:] = 0
    gross = _gross_exposure(exposure, flows, panel)
    return Cash(payments + paid, sales, debt_sales, costs, gross, paid.sum(axis=0))
