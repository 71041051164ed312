"""The stages on a synthetic book, against what was planted in it and against its own future."""

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.assets.lgd_pool import pool_lgd, score_defaults
from lossbook.demo import Parameters, generate_book, write_book
from lossbook.lgd import load_model
from lossbook.lgd.projection import Projection

# Many defaults from few loans keep the test quick.
PLANTED = Parameters(default_intercept=-2.2)
KEY = ["loan_id", "default_number"]
CONFIG = {"workout": {"max_months": 24}, "lgd": {"champion": "cure_segments"}}

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def book():
    return generate_book(12_000, seed=1, flat_economy=True, parameters=PLANTED)


@pytest.fixture(scope="module")
def tape(book, once):
    return once("lgd-tape", lambda folder: write_book(book, folder, "parquet"))


@pytest.fixture(scope="module")
def later(tape):
    return compute(tape, ["lgd_loans", "lgd_collections"], CONFIG)


@pytest.fixture(scope="module")
def earlier(tape):
    """Two years before the end, so that every one of its workouts closes by then."""
    return compute(tape, ["lgd_loans"], CONFIG, "2023-12")


def mean(frame, name):
    return np.average(frame[name], weights=frame["exposure"])


def with_outcomes(frame, later):
    final = later.frame("workouts", [*KEY, "closed", "realised_lgd", "cured"])
    frame = frame.merge(
        final.add_prefix("final_"), left_on=KEY, right_on=[f"final_{k}" for k in KEY]
    )
    assert frame["final_closed"].mean() > 0.99
    return frame


def test_the_mean_is_unbiased_while_the_last_years_workouts_are_open(earlier, later):
    both = with_outcomes(earlier.frame("workouts"), later)
    truth = mean(both, "final_realised_lgd")
    assert earlier.summary["lgd"]["mean_realised"] == pytest.approx(truth, abs=0.004)
    assert earlier.summary["lgd"]["cure_rate"] == pytest.approx(
        both["final_cured"].mean(), abs=0.005
    )
    assert mean(both, "realised_lgd") > truth + 0.04
    recent = both[both["default_month"] >= "2023-01"]
    assert mean(recent, "completed_lgd") == pytest.approx(
        mean(recent, "final_realised_lgd"), abs=0.02
    )
    assert mean(recent[recent["closed"]], "realised_lgd") < 0.15


def test_the_recovery_curve_ends_at_what_is_not_lost(later):
    recovered = later.frame("lgd_recovery_curve")["cumulative_recovery"].iloc[-1]
    assert recovered == pytest.approx(1 - later.summary["lgd"]["mean_realised"], abs=0.015)


def test_best_estimates_match_what_the_loans_went_on_to_lose(earlier, later):
    loans = earlier.frame("lgd_best_estimates").merge(
        with_outcomes(earlier.frame("workouts").query("outcome == 'in_default'"), later)[
            ["loan_id", "exposure", "final_realised_lgd", "final_cured", "payments"]
        ].query("payments == 0")
    )
    assert mean(loans, "best_estimate_lgd") == pytest.approx(
        mean(loans, "final_realised_lgd"), abs=0.04
    )
    by_reason = loans.groupby("default_reason")["best_estimate_lgd"].mean()
    assert by_reason["fraud"] > by_reason["arrears"] + 0.25


def test_the_planted_drivers_are_recovered(later):
    """A used car has too small an effect on cure for even the true model to see in this book."""
    terms = later.frame("lgd_terms").query("model == 'cure_segments'")

    def effect(part, term):
        rows = terms[(terms["part"] == f"{part}, all") & terms["term"].str.startswith(term)]
        return rows["coefficient"].iloc[0]

    company = effect("cure", "borrower_type: company") - effect("cure", "borrower_type: individual")
    assert company == pytest.approx(PLANTED.cure_company_effect, abs=0.25)
    assert effect("cure", "ln(ltv)") < -0.5
    assert effect("cure", "age") > 0
    assert effect("loss given non-cure", "ln(ltv)") > 1
    # A van's lower price is in its value, and so in its loan-to-value.
    shares = later.frame("collateral_depreciation").query("age_months == 24").set_index("segment")
    vans, cars = (
        shares.loc[f"diesel / {kind} / used", "value_share"] for kind in ("commercial", "car")
    )
    assert np.log(vans / cars) == pytest.approx(PLANTED.sale_commercial_effect, abs=0.08)
    depreciation = later.frame("lgd_valuation")["depreciation"].iloc[0]
    assert depreciation == pytest.approx(PLANTED.depreciation, abs=0.03)


def test_a_borrowers_age_is_not_a_driver_unless_named(later):
    assert "borrower_age" in later.columns("loans")
    assert "borrower_age" not in later.columns("lgd_defaults")


def test_an_earlier_champion_scores_later_defaults(earlier, later):
    scored = score_defaults(earlier, later).query("mature")
    assert scored["default_month"].min() == pd.Timestamp("2024-01")
    assert mean(scored, "predicted_lgd") == pytest.approx(mean(scored, "completed_lgd"), abs=0.025)
    assert np.corrcoef(scored["predicted_lgd"], scored["completed_lgd"])[0, 1] > 0.2


def test_the_pools_lgd_is_that_of_the_defaults_it_goes_on_to_have(earlier, later):
    pool = earlier.frame("pool")
    scored = score_defaults(earlier, later).merge(pool[["loan_id"]].reset_index())
    month = (scored["default_month"].dt.year - 2024) * 12 + scored["default_month"].dt.month
    scored["forecast"] = pool_lgd(earlier, pool, 24)[scored["index"], month - 1]
    assert mean(scored, "forecast") == pytest.approx(mean(scored, "predicted_lgd"), abs=0.01)
    assert np.corrcoef(scored["forecast"], scored["predicted_lgd"])[0, 1] > 0.9


def test_pool_lgd_runs_down_rises_under_stress_and_works_in_chunks(later):
    pool = later.frame("pool")
    base, stressed = (pool_lgd(later, pool, 60, fall) for fall in (0, 0.2))
    assert base.shape == (len(pool), 60) and base.dtype == np.float32
    assert base[:, 0] == pytest.approx(later.frame("lgd_loans")["lgd"].to_numpy(), abs=1e-6)
    assert base[:, 35].mean() < base[:, 0].mean() - 0.03
    assert (stressed > base).all()
    np.testing.assert_array_equal(pool_lgd(later, pool.iloc[::-7], 17), base[::-7, :17])
    assert pool_lgd(later, pool[:0], 5).shape == (0, 5)


@pytest.mark.parametrize("name", ["mean", "cure_trees", "two_stage_woe", "two_stage_beta"])
def test_any_champion_rises_by_the_rule(later, name):
    model = load_model(later.frame("lgd_models").set_index("model").loc[name, "json"])
    defaults, projection = (
        later.frame("lgd_defaults"),
        Projection(model, False, 0.16, None, 3, 0, 0.5),
    )
    base = projection.predict(defaults, 0)
    assert projection.predict(defaults, 0.2) == pytest.approx(base + 0.1 * (1 - base))


def test_the_league_ranks_the_challenger_on_the_same_defaults(demo_results):
    league = demo_results.frame("lgd_league")
    assert league.groupby("sample")["model"].nunique().tolist() == [9, 9]
    assert (league.groupby("sample")["defaults"].nunique() == 1).all()
    assert (
        league.loc[league["champion"], "model"].tolist()
        == [demo_results.summary["lgd"]["champion"]] * 2
    )


def test_each_collector_has_five_second_stages_and_ranked_debts(later):
    league, debts = later.frame("lgd_collections"), later.frame("lgd_ranked_debts")
    assert league.groupby("collector").size().to_dict() == {"in_house": 6, "third_party": 6}
    assert debts["expected_recovery"].between(0, debts["debt"]).all()
    assert (debts.groupby("collector")["expected_recovery"].diff().dropna() <= 0).all()
    sums = debts.groupby("collector")[["expected_recovery", "debt"]].sum()
    rate = sums["expected_recovery"] / sums["debt"]
    assert rate["in_house"] > 1.5 * rate["third_party"]
