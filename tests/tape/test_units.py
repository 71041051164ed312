"""The tape tested against itself."""

import numpy as np
import pandas as pd
import pytest
from support import compute
from tape.forms import rows_of, typed, write
from tapes import write_histories

from lossbook.errors import InputError, QualityError
from lossbook.tape._contradictions import contradictions

NO_CASH = pd.DataFrame(columns=["source_file", "kind", "share"])


def measures(seed, balloon=0.0):
    """A sound book, a year into its loans, with an undeclared balloon of this share."""
    rng = np.random.default_rng(seed)
    amount, apr = rng.uniform(3000, 30_000, 60), rng.uniform(0.06, 0.2, 60)
    term, growth = rng.choice([36.0, 48.0, 60.0], 60), 1 + apr / 12
    paid = amount * (growth**term - balloon) * (growth - 1) / (growth**term - 1)
    left = amount * growth**12 - paid * (growth**12 - 1) / (growth - 1)
    columns = {"portfolio": "", "amount": amount, "apr": apr, "term": term, "balloon": 0.0}
    columns |= {"instalment": paid, "payment": paid, "deposit": amount / 9, "first_age": 0}
    columns |= {"asset_value": amount * 1.1, "first_balance": amount, "last_balance": left}
    return pd.DataFrame(columns | {"last_age": 12.0, "final_age": 12, "first_arrears": 1.0})


def told(loans):
    return " ".join(each.text for each in contradictions(loans, NO_CASH))


@pytest.mark.parametrize(
    ("column", "factor", "remedy"),
    [
        ("apr", 1 / 12, "scale = 12 under [tape.loans.columns.apr]"),
        ("apr", 0.01, "scale = 100 under [tape.loans.columns.apr]"),
        ("term", 1 / 12, "scale = 12 under [tape.loans.columns.term_months]"),
        ("term", 52 / 12, "term_months * 12 / 52"),
        ("instalment", 100, "scale = 0.01 under [tape.loans.columns.instalment]"),
        ("instalment", 12 / 52, "instalments are weekly"),
        ("amount", 100, "scale = 0.01 (pence or cents) under [tape.loans.columns.amount_f"),
        ("amount", 0.001, "scale = 1000 (thousands) under [tape.loans.columns.amount_f"),
        ("first_balance", 100, "0.01 (pence or cents) under [tape.performance.columns.balance]"),
        ("payment", 100, "0.01 (pence or cents) under [tape.performance.columns.payment]"),
        ("first_arrears", 30, "map it as days_past_due"),
    ],
)
def test_a_wrong_unit_is_named_with_its_setting(column, factor, remedy):
    loans = measures(0)
    assert remedy in told(loans.assign(**{column: loans[column] * factor}))


def test_one_portfolio_in_another_unit_is_named():
    odd = measures(1)[:20].assign(portfolio="North", apr=lambda loans: loans["apr"] / 12)
    assert told(pd.concat([measures(0), odd], ignore_index=True)).startswith("in North, ")


def test_an_effective_apr_is_noticed():
    loans = measures(0)
    assert "apr_is" in told(loans.assign(apr=(1 + loans["apr"] / 12) ** 12 - 1))


@pytest.mark.parametrize("seed", range(12))
def test_balloons_fees_and_the_currencys_unit_contradict_nothing(seed):
    loans = measures(seed, balloon=seed / 11)
    money = ["amount", "instalment", "payment", "deposit", "asset_value"]
    loans[[*money, "first_balance", "last_balance"]] *= 10.0 ** (seed % 4)
    assert told(loans) == ""
    assert told(loans.assign(instalment=loans["instalment"] * (1 + seed / 100))) == ""


def test_cash_in_pence_and_placeholder_dates_at_the_gate(tmp_path):
    cash = [(loan, "2020-05-02", 200_000, "sale") for loan in "abc"]
    made = ["2020-01-15", "2020-01-15", "1900-01-01"]
    write_histories(tmp_path, dict.fromkeys("abc", "0123W"), cash, origination_date=made)
    with pytest.raises(QualityError, match=r"scale = 0.01 under \[tape.cashflows.columns.amount"):
        compute(tmp_path, "loans")
    config = {"tape": {"cashflows": {"columns": {"amount": {"scale": 0.01}}}}}
    results = compute(tmp_path, "loans", config)
    assert rows_of(results, "quality_findings", "rule", "loan_id") == [("placeholder_date", "c")]


def test_one_run_reads_one_currency(tmp_path):
    write_histories(tmp_path, dict.fromkeys("abc", "00"), currency=["EUR", "eur", "SEK"])
    write(tmp_path, {"cashflows.csv": "loan_id,date,amount,kind\nc,2020-02-01,5,cost"})
    with pytest.raises(InputError, match=r'in EUR, SEK.*currency = "EUR" under \[tape\]'):
        typed(tmp_path)
    results = typed(tmp_path, {"tape": {"currency": "EUR"}})
    assert rows_of(results, "typed_performance", "loan_id") == list("aabb")
    assert not rows_of(results, "typed_cashflows")
