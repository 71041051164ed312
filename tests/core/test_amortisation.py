import numba
import numpy as np
import pandas as pd
import pytest

from lossbook._duck import connect
from lossbook.audit._sql_lineage import sql_lineage
from lossbook.core import amortisation
from lossbook.core.amortisation import balance_after, level_instalment


@pytest.fixture(scope="module")
def loans():
    rng, size = np.random.default_rng(0), 300
    balance, months = rng.uniform(500, 50_000, size), rng.integers(1, 361, size)
    return pd.DataFrame(
        {
            "balance": balance,
            "rate": rng.uniform(0.001, 0.03, size) * (rng.random(size) > 0.2),
            "months": months,
            "balloon": balance * rng.choice([0, 0.4, 1], size),
            "paid": rng.integers(0, months + 1),
        }
    )


def test_the_textbook_mortgage():
    assert level_instalment(200_000, 0.06 / 12, 360, 0) == pytest.approx(1199.10, abs=0.005)


def test_an_interest_free_loan_is_exact():
    assert level_instalment(1000, 0, 8, 200) == 100
    assert balance_after(1000, 0, 8, 200, 3) == 700


def test_a_ledger_of_interest_and_instalments_ends_at_the_balloon(loans):
    for *terms, paid in loans.itertuples(index=False):
        balance, rate, months, balloon = terms
        ledger, instalment = [balance], level_instalment(*terms)
        for _ in range(months):
            ledger.append(ledger[-1] * (1 + rate) - instalment)
        assert ledger[-1] == pytest.approx(balloon, abs=1e-3)
        assert ledger[paid] == pytest.approx(balance_after(*terms, paid), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "arguments"), [("first_principal", 4), ("level_instalment", 4), ("balance_after", 5)]
)
def test_each_macro_agrees_with_python_and_keeps_its_lineage(loans, name, arguments):
    columns = list(loans)[:arguments]
    query = f"SELECT {name}({', '.join(columns)}) AS x FROM loans"
    with connect() as db:
        db.register("loans", loans)
        found = db.execute(query).df()["x"]
    expected = getattr(amortisation, name)(*(loans[column] for column in columns))
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-7)
    sources = sql_lineage(query, {"loans": list(loans)}).columns["x"]
    assert sources == sorted(f"loans.{column}" for column in columns)


def test_numba_compiles_the_balance():
    terms = (9000.0, 0.01, 48, 2000.0, 17)
    assert numba.njit(balance_after)(*terms) == pytest.approx(balance_after(*terms), rel=1e-14)
