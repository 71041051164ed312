"""Spells from small tapes whose answers can be read off."""

import pandas as pd
import pytest
from support import compute

from lossbook.errors import ConfigError

MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")


def tape(folder, loans, cash=None):
    """Loans of 1,000 over ten months. Each maps columns to their values from age 1."""
    terms = {"origination_date": MONTHS[0], "term_months": 10, "amount_financed": 1000, "apr": 0}
    pd.DataFrame({"loan_id": list(loans), **terms}).to_csv(folder / "loans.csv", index=False)
    rows = [pd.DataFrame(columns).assign(loan_id=name) for name, columns in loans.items()]
    rows = [each.assign(month=MONTHS[1 : len(each) + 1]) for each in rows]
    pd.concat(rows).to_csv(folder / "performance.csv", index=False)
    if cash:
        flows = pd.DataFrame(cash, columns=["loan_id", "date", "amount", "kind", "collector"])
        flows.assign(date=MONTHS[flows["date"]]).to_csv(folder / "cashflows.csv", index=False)
    return folder


def spells(results, loan):
    rows = results.frame("recovery_spells").query(f"loan_id == '{loan}'")
    return list(rows[["paying", "months", "paid", "outcome"]].itertuples(index=False, name=None))


def test_moores_figures_5_2_and_5_3(tmp_path):
    # Her balances were yearly, so they say nothing about single months.
    arrears = {
        "5.2": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9],
        "5.3": [0, 1, 2, 1, 2, 3, 4, 5, 6, 7, 7],
        "level": [0, 1, 2, 3, 3, 3, 4, 5, 6, 7, 6],
    }
    loans = {name: {"balance": 900, "instalments_overdue": a} for name, a in arrears.items()}
    config = {"events": {"default_instalments": 1}}
    results = compute(tape(tmp_path, loans), "recovery_spells", config)
    assert spells(results, "5.2") == [(False, 10, 0, "censored")]
    assert spells(results, "5.3") == [
        (False, 2, 0, "started"),
        (True, 1, 200, "stopped"),
        (False, 7, 0, "censored"),
    ]
    # Level arrears are a payment while instalments still fall due, and not after.
    assert [spell[1:3] for spell in spells(results, "level")] == [
        (3, 0),
        (2, 200),
        (4, 0),
        (1, 100),
    ]
    assert any("inferred from their arrears" in note.text for note in results.notes)


def test_payments_from_balances_with_a_cure_and_a_write_off(tmp_path):
    loans = {
        "cures": {
            "balance": [900, 900, 900, 900, 900, 400, 300, 200],
            "instalments_overdue": [0, 1, 2, 3, 4, 0, 0, 0],
        },
        "lost": {
            "balance": [900, 900, 900, 900, 850, 850, 0],
            "instalments_overdue": [0, 1, 2, 3, 4, 5, 6],
            "status": ["active"] * 6 + ["written_off"],
        },
    }
    results = compute(tape(tmp_path, loans), "recovery_spells")
    assert spells(results, "cures") == [(False, 2, 0, "started"), (True, 3, 900, "cured")]
    assert spells(results, "lost") == [
        (False, 1, 0, "started"),
        (True, 1, 50, "stopped"),
        (False, 2, 0, "written_off"),
    ]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    written_off = {"balance": [900, 900, 900, 0], "status": ["active"] * 3 + ["written_off"]}
    loans = dict.fromkeys(["clears", "bounces", "sold", "silent", "late sale"], written_off)
    loans["live"] = {"balance": range(990, 870, -10)}
    cash = [(name, 4, 500, "sale", None) for name in ("clears", "bounces", "sold", "silent")]
    cash += [
        ("clears", 6, 60, "payment", "in_house"),
        ("clears", 6, 40, "payment", "in_house"),
        ("clears", 7, 310, "payment", "third_party"),
        ("bounces", 5, 400, "payment", None),
        ("bounces", 6, -400, "payment", None),
        ("sold", 8, 20, "debt_sale", None),
        ("late sale", 6, 700, "sale", None),
        ("late sale", 12, 50, "payment", None),
    ]
    return tape(tmp_path_factory.mktemp("secured"), loans, cash)


def test_spells_from_cash_flows(secured):
    results = compute(secured, ["recovery_spells", "recovery_values"])
    assert spells(results, "clears") == [(False, 2, 0, "started"), (True, 2, 400, "paid_off")]
    assert spells(results, "bounces")[1:] == [
        (True, 1, 400, "stopped"),
        (False, 7, -400, "censored"),
    ]
    assert spells(results, "sold") == [(False, 5, 0, "sold")]
    assert spells(results, "silent") == [(False, 9, 0, "censored")]
    assert spells(results, "late sale") == [(False, 8, 0, "started"), (True, 1, 50, "censored")]
    last = results.frame("recovery_months").groupby("loan_id").last()
    assert last["balance"].tolist() == [400, 0, 150, 400, 400]
    assert last.loc["clears", ["excess", "agency"]].tolist() == [10, True]
    assert "needs 20 debtors" in results.skipped("recovery_values")


def test_an_earlier_month_sees_nothing_later(secured):
    results = compute(secured, "recovery_spells", as_of="2020-07")
    assert spells(results, "clears") == [(False, 2, 0, "started"), (True, 1, 100, "censored")]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"drivers": ["shoe_size"]}, "shoe_size"),
        ({"drivers": ["origination_date"]}, "is a date"),
        ({"start": "default", "payments": "arrears"}, "has no arrears"),
    ],
)
def test_settings_that_the_tape_cannot_meet_are_refused(secured, settings, message):
    with pytest.raises(ConfigError, match=message):
        compute(secured, "recovery_values", {"recoveries": settings})


def test_an_instalment_inferred_from_arrears_allows_for_the_balloon(tmp_path):
    terms = pd.DataFrame(
        [
            ("interest free", 0, 600, None, 40),
            ("stated as 0", 0, 600, 0, 40),
            ("stated", 0, 600, 45, 45),
            ("no balloon", 0.12, None, None, 105.58),
            # Interest of 1% on the balloon, and the annuity of 10.558% on the other 400.
            ("with interest", 0.12, 600, None, 48.23),
        ],
        columns=["loan_id", "apr", "balloon", "instalment", "expected"],
    )
    one_payment = {"balance": 900, "instalments_overdue": [0, 1, 2, 2, 3, 4]}
    path = tape(tmp_path, dict.fromkeys(terms["loan_id"], one_payment)) / "loans.csv"
    loans = pd.read_csv(path).drop(columns="apr").merge(terms.drop(columns="expected"))
    loans.to_csv(path, index=False)
    results = compute(tmp_path, "recovery_spells", {"events": {"default_instalments": 1}})
    paid = results.frame("recovery_spells").groupby("loan_id")["paid"].sum()
    assert paid.to_dict() == terms.set_index("loan_id")["expected"].to_dict()
