"""`LossGivenDefault` on plain frames, with no store."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from lossbook.errors import InputError
from lossbook.lgd import LossGivenDefault

SIZE = 3000


@pytest.fixture(scope="module")
def defaults():
    """30% cure, and the rest lose ltv ÷ (1 + ltv) on average."""
    rng = np.random.default_rng(3)
    ltv, cured = rng.uniform(0.3, 1.5, SIZE), rng.random(SIZE) < 0.3
    return pd.DataFrame(
        {
            "loan_id": range(SIZE),
            "default_month": pd.date_range("2021-01", periods=60, freq="MS").repeat(SIZE // 60),
            "exposure": rng.uniform(2000, 9000, SIZE),
            "ltv": ltv,
            "cure_probability": cured,
            "completed_lgd": ~cured * rng.beta(8 * ltv, 8),
        }
    )


@pytest.fixture(scope="module")
def model(defaults):
    model = LossGivenDefault(["ltv"], depreciation=0, champion="cure_segments")
    # With few sales, a fall in values acts through loan-to-value and not by the rule.
    return model.fit(defaults, sale_share=0.2)


def planted(ltv):
    return 0.7 * ltv / (1 + ltv)


def test_the_planted_loss_is_predicted(model):
    frame = pd.DataFrame({"ltv": [0.5, 0.8, 1.1]})
    assert model.predict(frame) == pytest.approx(planted(frame["ltv"]), abs=0.015)
    assert model.predict(frame, 0.2) == pytest.approx(planted(frame["ltv"] / 0.8), abs=0.015)


def test_a_performing_loans_lgd_falls_with_its_balance(model):
    terms = {"balance": 1200, "apr": 0, "term_months": 12, "age_months": 0, "balloon": [0, 600]}
    lgd = model.predict_by_month(pd.DataFrame(terms).assign(indexed_value=1000), 7)
    owed = np.array([[1200, 900, 600], [1200, 1050, 900]])
    assert lgd[:, ::3] == pytest.approx(planted(owed / 1000), abs=0.015)


def test_it_prints_and_plots(model):
    summary = model.summary().set_index("model")
    assert summary.index[summary["champion"]].tolist() == ["cure_segments"]
    assert summary.loc["cure_segments", "r_squared_out_of_time"] > 0.05
    assert "cure_segments" in repr(model) and "0.0% a year" in repr(model)
    assert model.plot().svg.count("<circle") == 10


def test_too_few_mature_defaults_leave_the_mean(defaults):
    model = LossGivenDefault(["ltv"]).fit(defaults, as_of="2022-01")
    mean = np.average(defaults["completed_lgd"], weights=defaults["exposure"])
    assert model.predict(defaults[:1]) == pytest.approx(mean)
    assert "the tape has 50" in repr(model)
    assert model.plot().svg.count("<circle") == 1


@pytest.mark.parametrize("name", ["loan_id", "default_month", "ltv", "exposure", "completed_lgd"])
def test_a_missing_column_is_named(defaults, name):
    with pytest.raises(InputError, match=name):
        LossGivenDefault(["ltv"]).fit(defaults.drop(columns=name))


def test_every_stored_model_loads_in_a_fresh_interpreter(model):
    code = (
        "import sys; from lossbook.lgd import load_model; print(len([*map(load_model, sys.stdin)]))"
    )
    stored = "\n".join(model.tables["lgd_models"]["json"])
    done = subprocess.run(
        [sys.executable, "-c", code], input=stored, text=True, capture_output=True
    )
    assert done.stdout.strip() == "8", done.stderr
