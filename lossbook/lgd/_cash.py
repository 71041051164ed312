"""Lays each default's or VT's money out by month, counting once what two tables both show."""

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


def lay_out(flows: pd.DataFrame, panel: pd.DataFrame, shape: tuple[int, int], policy: str) -> Cash:
    """`flows` and `panel` have a row for each `workout` and `months` since its event."""
    payments, sales, debt_sales, costs = (
        spread(rows := flows[flows["kind"] == kind], rows["amount"], shape)
        for kind in ("payment", "sale", "debt_sale", "cost")
    )
    fall = (panel["opening_balance"] - panel["balance"]).fillna(0).clip(lower=0)
    # The fall to nothing at a write-off is not money.
    shown = panel["payment"].fillna(fall.where(~panel["closed"], 0))
    # Exposure is the month-end balance if there is one, so is net of that month's payment.
    netted = (panel["months"] == 0) & (panel["balance"] > 0)
    before = spread(panel, panel["payment"].fillna(fall).where(netted & (fall > 0), 0), shape)[0]
    sold = np.where(before >= POSTED * sales[0], np.minimum(sales[0], before), 0)
    payments[0] -= _shown_by_both(payments[0], before - sold)
    paid = spread(panel, shown.where(~netted, 0), shape)
    if policy == "unmatched":
        some = np.flatnonzero(paid.any(axis=0))
        proceeds = sales[:, some] + debt_sales[:, some]
        paid[:, some] = _unmatched(paid[:, some], payments[:, some], proceeds)
    elif policy == "ignore":
        paid[:] = 0
    return Cash(payments + paid, sales, debt_sales, costs, paid.sum(axis=0))
