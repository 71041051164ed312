"""Equity as the forecast is fitted to it must be equity as the forecast can project it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.core import blocks
from lossbook.demo import generate_book, write_book
from lossbook.forecast import _fit
from lossbook.forecast._history import Months
from lossbook.forecast._moves import equity_class

RATE, TERM, FINANCED, WORTH = 0.01, 48, 10_000, 4_000


def on_schedule(age):
    growth = (1 + RATE) ** np.asarray(age)
    instalment = FINANCED * RATE / (1 - (1 + RATE) ** -TERM)
    return FINANCED * growth - instalment * (growth - 1) / RATE


def classes(balances, ages):
    """For loans of one contract and a constant value, given their opening balances by age."""
    count, age = len(balances), np.tile(ages, len(balances))
    loan, unused = np.repeat(np.arange(count), len(ages)), np.zeros(len(age), np.int8)
    months = Months(loan, age + 600, age, TERM - age, *[unused] * 4, np.ravel(balances), unused + 0)
    values = SimpleNamespace(rows=np.asarray, log_value=lambda rows, month: np.log(WORTH))
    terms = {"rate": np.full(count, RATE), "balloon": np.zeros(count)}
    _fit.value_equity(months, pd.DataFrame({"loan_id": range(count)}), terms, 0.0, values)
    return months.equity.reshape(count, -1)


@pytest.mark.parametrize("block", [7, 1000])
def test_a_balance_that_leaves_its_schedule_counts_a_year_later(block, monkeypatch):
    monkeypatch.setattr(_fit, "blocks", lambda rows: blocks.blocks(rows, block))
    ages = np.arange(TERM + 1)
    usual = on_schedule(np.maximum(ages - 1, 0))
    stalled, halved = np.maximum(usual, usual[30]), np.where(ages < 20, usual, usual / 2)
    found = classes([usual, stalled, halved], ages)
    expected, after_prepaying = (equity_class(np.log(usual * x / WORTH)) for x in (1, 0.5))
    assert (found[0] == expected).all()
    assert (found[1, :43] == expected[:43]).all() and (found[1, 44:47] > expected[44:47]).all()
    assert (found[2] == np.where(ages < 32, expected, after_prepaying)).all()


def test_a_loan_that_is_at_risk_again_starts_from_what_it_then_owes():
    ages = np.r_[3:20, 26:40]
    owed = on_schedule(ages - 1) * np.where(ages > 20, 1.5, 1)
    assert (classes([owed], ages)[0] == equity_class(np.log(owed / WORTH))).all()


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    made = generate_book(loans=20_000, seed=4)
    tape = write_book(made, tmp_path_factory.mktemp("tape"), format="parquet")
    return made, compute(tape, "residual_value_falls")


@pytest.mark.long
def test_a_fall_in_prices_brings_no_vts_where_none_follows_equity(book):
    """Here balances stand still for months before a VT, and the cars' values play no part."""
    vts = book[1].frame("residual_value_falls").set_index("price_fall")["vts"]
    assert vts[0.2] == pytest.approx(vts[0.0], rel=0.2)


@pytest.mark.long
def test_the_balloons_that_were_paid_down_are_counted(book):
    made, results = book
    loans = made.loans.query("balloon > 0 and origination_date >= '2018-01-01'")
    rows = made.performance.merge(loans[["loan_id", "balloon", "term_months"]], on="loan_id")
    by_loan = rows.groupby("loan_id", observed=True)
    last = rows[(by_loan.cumcount() == rows["term_months"] - 1) & (rows["status"] == "active")]
    share = results.frame("collateral_parameters")["paid_down_share"].item()
    assert share == pytest.approx((last["balance"] < 0.999 * last["balloon"]).mean(), abs=0.03)
    assert share > 0.1  # Or the book would show nothing.
