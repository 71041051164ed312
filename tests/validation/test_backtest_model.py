"""The public backtest, on plain frames."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lossbook.errors import InputError
from lossbook.validation import Backtest


def test_the_band_of_independent_loans_is_the_binomials():
    band = Backtest(correlation=0).predict(pd.DataFrame({"predicted": [0.03] * 2000}))
    exact = [60, *stats.binom.interval(0.95, 2000, 0.03)]
    assert band[["expected", "low", "high"]].tolist() == pytest.approx(exact, abs=1)


def test_a_right_model_is_told_from_a_low_one_and_from_one_that_cannot_rank():
    rng = np.random.default_rng(0)
    chance = rng.beta(1, 20, 20_000)
    models = {"right": chance, "low": chance / 2, "shuffled": rng.permutation(chance)}
    loans = pd.DataFrame({**models, "realised": rng.random(len(chance)) < chance})
    test = Backtest(correlation=0).fit(loans.melt("realised", list(models), "model", "predicted"))
    assert test.summary().groupby("model")["light"].agg(list).to_dict() == {
        "right": ["green", "green"],
        "low": ["red", "green"],
        "shuffled": ["green", "red"],
    }
    assert "<svg" in test.plot().svg


@pytest.mark.parametrize("predicted", [5, None])
def test_a_prediction_that_is_no_probability_is_refused(predicted):
    with pytest.raises(InputError, match="row 2, column predicted"):
        Backtest().fit(pd.DataFrame({"predicted": [0.1, predicted], "realised": [0, 1]}))
