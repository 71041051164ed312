import numpy as np
import pytest
from scipy.special import expit, logit

from lossbook.core.regression import FitFailure, Newton, maximise


def binomial(events, trials):
    def newton(theta):
        chance = expit(theta)
        information = trials * chance * (1 - chance)
        step = (events - trials * chance) / information
        value = np.sum(events * theta - trials * np.logaddexp(0, theta))
        return Newton(step, np.abs(step).max() < 1e-6, information, value)

    return newton


@pytest.mark.parametrize("longest_step", [2.0, 50.0])
@pytest.mark.parametrize("start", [-12.0, 0.0, 8.0])
def test_a_rare_events_rate_is_found_from_far_away(start, longest_step):
    theta, last = maximise(binomial(3, 10_000), np.array([start]), longest_step)
    assert theta + last.step == pytest.approx(logit(3e-4), abs=1e-6)
    assert last.curvature == pytest.approx(3 * (1 - 3e-4), rel=1e-5)


def test_a_likelihood_with_no_maximum_is_refused():
    with pytest.raises(FitFailure, match="no events"):
        maximise(binomial(0, 100), np.zeros(1), failure="no events")


def test_a_step_that_is_not_a_number_is_refused():
    with pytest.raises(FitFailure):
        maximise(lambda theta: Newton(theta * np.nan, False, theta, 0.0), np.ones(1))
