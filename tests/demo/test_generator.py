"""The tape's own rows show what the generator says it planted."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from lossbook.demo import Parameters, generate_book, generate_parts
from lossbook.errors import InputError


def panel_of(book):
    rows = book.performance.merge(book.loans, on="loan_id")
    opened = rows["origination_date"].dt
    rows["age"] = 12 * (rows["month"].dt.year - opened.year) + rows["month"].dt.month - opened.month
    by_loan = rows.groupby("loan_id")
    for column in ("balance", "instalments_overdue", "status", "age", "behaviour_score"):
        rows[f"last_{column}"] = by_loan[column].shift()
    rows["defaulted"] = rows["instalments_overdue"] >= 3
    earlier = rows.groupby("loan_id")["defaulted"].cumsum() - rows["defaulted"]
    rows["at_risk"] = (earlier == 0) & rows["last_age"].notna()
    return rows


@pytest.fixture(scope="module")
def book():
    return generate_book(20_000, seed=1)


@pytest.fixture(scope="module")
def panel(book):
    return panel_of(book)


def z_score(happened, chance):
    return (happened.sum() - chance.sum()) / np.sqrt((chance * (1 - chance)).sum())


def test_events_follow_the_true_hazards(book, panel):
    rows = panel[panel["at_risk"]]
    own = book.true_hazards(rows["age"].to_numpy(), rows)
    vt = (1 - own["default"]) * own["vt"]
    early = (rows["status"] == "settled") & (rows["age"] < rows["term_months"])
    for happened, chance in (
        (rows["defaulted"], own["default"]),
        (rows["status"] == "vt", vt),
        (early, (1 - own["default"] - vt) * own["settled"]),
    ):
        risky = chance > chance.quantile(0.8)
        assert abs(z_score(happened[risky], chance[risky])) < 3.5
        assert abs(z_score(happened[~risky], chance[~risky])) < 3.5


def test_rows_are_a_possible_history(book, panel):
    later = panel[panel["last_age"].notna()]
    assert (later["age"] == later["last_age"] + 1).all()
    assert (later["instalments_overdue"] <= later["last_instalments_overdue"] + 1).all()
    assert (later["balance"] <= later["last_balance"]).all()
    assert later["last_status"].isin(["active", "default"]).all()
    assert (panel["payment"] >= 0).all()
    assert (panel.loc[panel["status"].isin(["active", "default"]), "balance"] > 0).all()
    first = panel[panel["last_age"].isna()]
    assert len(first) == len(book.loans) == 20_000
    new = first[first["age"] == 0]
    assert (new["balance"] == new["amount_financed"]).all()
    assert set(first.loc[first["age"] > 0, "month"]) == {pd.Timestamp("2018-01-01")}
    last = panel.drop_duplicates("loan_id", keep="last")
    assert (last.loc[last["status"].isin(["active", "default"]), "month"] == "2025-12-01").all()
    assert book.cashflows["date"].max() <= pd.Timestamp("2025-12-31")


def test_lags_are_the_months_of_a_flat_balance(book, panel):
    moved = panel["balance"] != panel["last_balance"]
    flat = panel.assign(seen=panel.groupby(moved.cumsum()).cumcount() - 1)
    for truth in (book.true_defaults, book.true_terminations):
        events = truth[truth["month"] >= "2019-01-01"].merge(flat, on=["loan_id", "month"])
        assert len(events) > 500
        assert (events["seen"] == events["lag"]).all()
        assert (events["exposure"] == events["balance"]).all()


def test_prepayments_give_the_planted_cpr(panel):
    rows = panel.query(
        "status == 'active' and instalments_overdue == 0 and last_instalments_overdue == 0 "
        "and balance < last_balance and balloon == 0"
    )
    rate, left = rows["apr"] / 12, rows["term_months"] - rows["last_age"]
    scheduled = rows["last_balance"] * (1 + rate - rate / (1 - (1 + rate) ** -left))
    assert 1 - (rows["balance"].sum() / scheduled.sum()) ** 12 == pytest.approx(0.04, abs=0.002)


def test_the_behaviour_score_warns_before_any_arrears(panel):
    clean = panel[panel["at_risk"] & (panel["instalments_overdue"] == 0)]
    doomed = clean["loan_id"].isin(panel.loc[panel["defaulted"], "loan_id"])
    given_credit_score = clean["behaviour_score"] - 35 / 80 * clean["credit_score"]
    assert given_credit_score[doomed].mean() < given_credit_score[~doomed].mean() - 15


def test_cures_follow_their_chance_and_serve_probation(book, panel):
    truth = book.true_defaults
    assert abs(z_score(truth["cures"], truth["cure_chance"])) < 3.5
    curable = truth[truth["cure_chance"] > 0]
    assert np.corrcoef(logit(curable["cure_chance"]), curable["ltv_at_default"])[0, 1] < -0.5
    relapses = truth[truth["redefault"]].merge(panel, on="loan_id", suffixes=("", "_row"))
    between = relapses[relapses["month_row"] < relapses["month"]]
    between = between[between.groupby("loan_id")["defaulted"].cumsum() > 0]
    assert (between["instalments_overdue"].eq(0).groupby(between["loan_id"]).sum() >= 3).all()
    assert truth["redefault"].sum() > 10


def test_no_debtor_pays_more_than_the_debt(book):
    cash = book.cashflows.query("kind == 'payment'").merge(book.true_debts, on="loan_id")
    paid = (
        cash[cash["date"] > cash["month"]].groupby("loan_id").agg({"amount": "sum", "debt": "max"})
    )
    assert (paid["amount"] <= paid["debt"] + 0.005).all()
    assert (paid["amount"] > paid["debt"] - 0.005).any()


def test_a_flat_economy_gives_the_planted_lgvt():
    p = Parameters(vt_peak=0.05)
    book = generate_book(8000, flat_economy=True, parameters=p)
    assert (book.macro.drop(columns="month").nunique() == 1).all()
    assert (book.true_factors[["macro_effect", "shock"]] == 0).all(axis=None)
    cash = book.cashflows.assign(net=lambda c: c["amount"].where(c["kind"] != "cost", -c["amount"]))
    sold = book.true_terminations.join(cash.groupby("loan_id")["net"].sum(), "loan_id", "inner")
    sold = sold[~sold["loan_id"].isin(book.true_defaults["loan_id"])].merge(
        book.loans, on="loan_id"
    )
    lgvt = (1 - sold["net"] / sold["exposure"]).groupby(sold["fuel_type"]).mean()
    assert lgvt[["petrol", "diesel", "hybrid", "electric"]].tolist() == pytest.approx(
        p.lgvt, abs=0.02
    )


def test_a_change_starts_in_its_month(book):
    p = Parameters(change_from="2025-01", vt_multiplier=2, lgd_shift=0.1)
    changed = generate_book(3000, seed=1, parameters=p)
    loans = changed.loans
    ratio = (changed.true_hazards(20)["vt"] / book.true_hazards(20, loans)["vt"]).round(9)
    assert (ratio == np.where(loans["origination_date"] >= "2023-05-01", 2, 1)).all()
    defaults = changed.true_defaults.query("not redefault")
    costs = changed.cashflows.assign(month=lambda c: c["date"] - pd.Timedelta(days=27))
    costs = defaults.merge(costs, on=["loan_id", "month"])
    extra = 0.1 * costs["exposure"] * (costs["month"] >= "2025-01-01")
    assert costs["amount"].to_numpy() == pytest.approx(60 + extra.to_numpy(), abs=0.01)


def test_the_factor_has_its_volatility_and_correlation():
    p = Parameters(factor_volatility=0.2, factor_correlation=0.7)
    factors = generate_book(1, months=480, parameters=p).true_factors
    shocks = factors.pivot(index="month", columns="portfolio", values="shock")
    assert shocks.std().tolist() == pytest.approx([0.2, 0.2], abs=0.02)
    assert shocks.corr().iloc[0, 1] == pytest.approx(0.7, abs=0.08)


def test_parts_share_an_economy_and_nothing_else():
    one, two = generate_parts(300, seed=3, part_size=150)
    pd.testing.assert_frame_equal(one.true_factors, two.true_factors)
    assert not set(one.loans["loan_id"]) & set(two.loans["loan_id"])
    assert not one.loans["asset_value"].equals(two.loans["asset_value"])
    pd.testing.assert_frame_equal(one.performance, generate_book(150, seed=3).performance)


@pytest.mark.parametrize(
    "make",
    [
        lambda: generate_book(0),
        lambda: generate_book(10, months=0),
        lambda: generate_book(10, seed=-1),
        lambda: Parameters(factor_correlation=1.5),
        lambda: Parameters(vt_multiplier=2),
        lambda: Parameters(change_from="soon"),
    ],
)
def test_impossible_requests_are_refused(make):
    with pytest.raises(InputError):
        make()
