"""The stored tables of a whole run agree with one another and with the tape."""

import numpy as np
import pandas as pd
import pytest

KEY = ["loan_id", "default_number"]


def test_the_debts_forecasts_add_up_to_the_books(demo_results):
    each, book = (demo_results.frame(f"recovery_{n}") for n in ("debt_forecasts", "forecast"))
    values, summary = demo_results.frame("recovery_values"), demo_results.summary["recoveries"]
    by_month = each.groupby("month")["expected_collections"].sum().to_numpy()
    assert by_month == pytest.approx(book["expected_collections"].to_numpy(), abs=0.01)
    by_debt = each.groupby(KEY)["expected_collections"].sum().to_numpy()
    assert by_debt == pytest.approx(values["expected_collections"].to_numpy(), abs=0.01)
    assert (by_debt <= values["balance"]).all()
    assert book["present_value"].sum() == pytest.approx(summary["present_value"])
    assert book["month"].iloc[0] == pd.Timestamp("2026-01-01")


def test_lgd_is_the_loss_so_far_less_the_forecast_discounted_to_default(demo_results):
    rows = demo_results.frame("recovery_values").merge(demo_results.frame("workouts"), on=KEY)
    months = 12 * (2025 - rows["default_month"].dt.year) + 12 - rows["default_month"].dt.month
    to_come = rows["present_value"] / (1 + rows["discount_rate"] / 12) ** months / rows["exposure"]
    assert rows["lgd"].to_numpy() == pytest.approx((rows["realised_lgd"] - to_come).to_numpy())
    at_horizon = demo_results.frame("recovery_forecast")["lgd"].iloc[-1]
    assert at_horizon == pytest.approx(np.average(rows["lgd"], weights=rows["exposure"]))


def test_the_best_course_is_the_one_worth_most(demo_results):
    values = demo_results.frame("recovery_values")
    assert values["value_sale"].to_numpy() == pytest.approx(0.05 * values["balance"], rel=1e-3)
    keeping = np.maximum(values[["value_in_house", "value_agency"]].max(axis=1), 0)
    assert (values["break_even_price"] == keeping).all()
    assert ((values["best_course"] == "sale") == (values["value_sale"] > keeping)).all()
    policies = demo_results.frame("recovery_policies").set_index(["course", "policy"])
    agency = policies.loc["agency", "never"]
    assert agency["value"] == pytest.approx(values["value_agency"].sum())
    assert agency["costs"] == pytest.approx(0.2 * agency["collections"], rel=1e-3)


def test_the_challenger_is_in_the_league_and_near_the_mean_loss(demo_results):
    assert "payment_spells" in set(demo_results.frame("lgd_league")["model"])
    rows = demo_results.frame("recovery_lgd_predictions").merge(
        demo_results.frame("lgd_defaults"), on=KEY
    )
    for _, sample in rows.groupby("sample"):
        misses = sample["predicted_lgd"] - sample["completed_lgd"]
        assert abs(misses.mean()) < 3 * misses.sem()
