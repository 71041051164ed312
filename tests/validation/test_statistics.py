"""The statistics against SciPy, statsmodels, scikit-learn and published values."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from lossbook import validation
from lossbook.errors import InputError
from lossbook.validation._binary import grades


@pytest.fixture
def scored():
    """Predictions with many ties, and outcomes drawn from them."""
    random = np.random.default_rng(1)
    predicted = np.round(random.beta(2, 12, 3000), 2)
    return predicted, random.random(3000) < predicted


@pytest.mark.parametrize(
    ("cases", "events", "probability", "published"),
    [(820, 1, 0.0012, 0.421), (210, 17, 0.07, 0.259)],
)
def test_jeffreys_gives_the_published_values(cases, events, probability, published):
    p_value = validation.jeffreys_test(cases, events, probability)
    assert p_value == pytest.approx(published, abs=5e-4)


def test_jeffreys_inverts_the_interval_of_statsmodels():
    from statsmodels.stats.proportion import proportion_confint

    low, _ = proportion_confint(17, 210, alpha=0.1, method="jeffreys")
    assert validation.jeffreys_test(210, 17, low) == pytest.approx(0.05)


@pytest.mark.parametrize("events", [0, 1, 17, 210])
@pytest.mark.parametrize("probability", [0, 0.07, 1])
def test_binomial_agrees_with_scipy(events, probability):
    expected = stats.binomtest(events, 210, probability, alternative="greater").pvalue
    assert validation.binomial_test(210, events, probability) == pytest.approx(expected)


def test_hosmer_lemeshow_is_pearsons_test_on_the_grades(scored):
    table = grades(*scored)
    observed = np.r_[table.events, table.cases - table.events]
    expected = np.r_[table.expected, table.cases - table.expected]
    oracle = stats.chisquare(observed, expected, ddof=len(table) - 1)
    result = validation.hosmer_lemeshow(*scored)
    assert (result.statistic, result.p_value) == pytest.approx(tuple(oracle))
    assert result.degrees_of_freedom == len(table) >= 9
    assert (table.cases.sum(), table.events.sum()) == (3000, scored[1].sum())


def test_discrimination_agrees_with_scikit_learn_and_scipy(scored):
    predicted, outcome = scored
    result = validation.discrimination(predicted, outcome)
    false_rate, hit_rate, _ = metrics.roc_curve(outcome, predicted, drop_intermediate=False)
    assert result.auc == pytest.approx(metrics.roc_auc_score(outcome, predicted))
    assert result.ks == pytest.approx(stats.ks_2samp(predicted[outcome], predicted[~outcome])[0])
    np.testing.assert_allclose(result.curve.share_of_non_events, false_rate)
    np.testing.assert_allclose(result.curve.share_of_events, hit_rate)
    cap_area = metrics.auc(result.curve.share_of_cases, result.curve.share_of_events)
    assert result.gini == pytest.approx((cap_area - 0.5) / (0.5 - outcome.mean() / 2))


def test_the_error_of_the_auc_is_delongs(scored):
    predicted, outcome = scored
    wins = (np.sign(predicted[outcome][:, None] - predicted[~outcome]) + 1) / 2
    variance = sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1))
    assert validation.discrimination(*scored).auc_error == pytest.approx(math.sqrt(variance))


def test_accuracy_and_t_test_agree_with_scikit_learn_and_scipy():
    random = np.random.default_rng(2)
    predicted = np.round(random.random(400), 1)
    realised = np.clip(predicted + random.normal(0.03, 0.3, 400), 0, 1)
    result = validation.accuracy(predicted, realised)
    mean = np.full(400, realised.mean())
    assert result.mse == pytest.approx(metrics.mean_squared_error(realised, predicted))
    assert result.mad == pytest.approx(metrics.mean_absolute_error(realised, predicted))
    assert result.mse_of_mean == pytest.approx(metrics.mean_squared_error(realised, mean))
    assert result.mad_of_mean == pytest.approx(metrics.mean_absolute_error(realised, mean))
    assert result.r_squared == pytest.approx(metrics.r2_score(realised, predicted))
    assert result.spearman == pytest.approx(stats.spearmanr(predicted, realised).statistic)
    test, oracle = validation.t_test(predicted, realised), stats.ttest_rel(realised, predicted)
    assert (test.statistic, test.p_value) == pytest.approx((oracle.statistic, oracle.pvalue))


def test_stability_agrees_with_scipy():
    random = np.random.default_rng(3)
    before, after = random.normal(size=2000), random.normal(0.2, 1, 900)
    edges = np.r_[-np.inf, np.sort(before)[199:-1:200] + 1e-12, np.inf]
    counts = [np.histogram(sample, edges)[0] for sample in (before, after)]
    result = validation.stability(before, after)
    assert result.index == pytest.approx(stats.entropy(*counts) + stats.entropy(*counts[::-1]))
    oracle = stats.chi2_contingency(counts)
    assert result.chi_squared.statistic == pytest.approx(oracle.statistic)
    assert result.chi_squared.p_value == pytest.approx(oracle.pvalue)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([5.0] * 100, [3.0] * 100),
        ([5.0] * 100, [7.0] * 100),
        ([0.0] * 3 + [1.0] * 97, [0.5] * 100),
        (list(range(100)), [None] * 100),
        ([None] * 100, list(range(100))),
        (["petrol"] * 100, ["electric"] * 100),
        (["petrol"] * 100, [None] * 100),
    ],
)
def test_a_wholesale_move_is_large_and_finite(before, after):
    result = validation.stability(before, after)
    assert 1 < result.index < math.inf
    assert result.chi_squared.p_value < 1e-6


def test_too_little_data_gives_nan():
    assert math.isnan(validation.stability([], [1.0]).index)
    assert math.isnan(validation.binomial_test(0, 0, 0.1))
    assert math.isnan(validation.jeffreys_test(0, 0, 0.1))
    assert math.isnan(validation.hosmer_lemeshow([0.0] * 50, [1] + [0] * 49).p_value)
    assert math.isnan(validation.discrimination([0.1, 0.2], [0, 0]).auc)
    assert math.isnan(validation.accuracy([0.1, 0.2], [1, 1]).r_squared)
    assert math.isnan(validation.accuracy([0.1, 0.1], [0, 1]).spearman)
    assert math.isnan(validation.t_test([0.1] * 3, [0.3] * 3).p_value)


def test_tied_predictions_have_no_power_and_missing_ones_are_counted_out():
    result = validation.discrimination(pd.array([0.1, 0.1, 0.1, None]), [0, 1, 0, 1])
    assert (result.observations, result.auc, result.gini, result.ks) == (3, 0.5, 0, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: validation.binomial_test(10, 11, 0.1), "11 events among 10"),
        (lambda: validation.jeffreys_test(10, 1, 7), "between 0 and 1"),
        (lambda: validation.discrimination([0.1], [2]), "0 or 1"),
        (lambda: validation.accuracy([0.1], [1, 2]), "1 predictions for 2"),
        (lambda: validation.t_test(["high"], [1]), "numbers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.sampled_from([0, 0.2, 0.5, 1, math.nan]), st.booleans()), max_size=60))
def test_no_statistic_is_ever_infinite(cases):
    predicted, outcome = np.array(cases, dtype=float).reshape(-1, 2).T
    with np.errstate(divide="raise", invalid="raise"):
        results = [
            test(predicted, outcome)
            for test in (
                validation.hosmer_lemeshow,
                validation.discrimination,
                validation.accuracy,
                validation.t_test,
                validation.stability,
            )
        ]
    values = [v for result in results for v in vars(result).values() if isinstance(v, float)]
    assert not np.isinf(values).any()
    assert not results[-1].index < 0
