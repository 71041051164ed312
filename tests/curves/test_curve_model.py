import numpy as np
import pandas as pd
import pytest

from lossbook.curves import CurveModel
from lossbook.errors import InputError
from lossbook.simulation import SimulationModel, build_pool, expect

COUNTS = pd.DataFrame(
    {"grade": np.repeat(["a", "b"], 24), "age": np.tile(np.arange(1, 25), 2), "at_risk": 2000}
).assign(defaults=np.random.default_rng(0).integers(1, 40, 48), vts=0, settled=0)
LOANS = pd.DataFrame(
    {"curve": ["grade a", "grade b", "all"], "age_months": [0, 20, 30], "term_months": 24}
).assign(loan_id=list("xyz"), balance=100, apr=0, lgd=0.5, lgvt=0)


@pytest.mark.parametrize("additive", [False, True])
def test_predictions_are_the_engines_expected_defaults(additive):
    model = CurveModel(additive=additive).fit(COUNTS, ["grade"])
    chances = model.predict(LOANS, 12)
    engine = expect(build_pool(LOANS, model.tables["curves"], horizon=12, additive=additive))
    np.testing.assert_allclose(chances.sum(axis=1), engine.by_loan["defaults"], rtol=1e-5)
    np.testing.assert_allclose(chances.sum(), engine.by_month["defaults"], rtol=1e-5)
    assert not model.predict(LOANS, 12, "vt").to_numpy().any()


def test_the_curves_feed_a_simulation_with_no_store():
    curves = CurveModel().fit(COUNTS, ["grade"])
    assert curves.summary()["defaults"][0] == COUNTS["defaults"].sum()
    model = SimulationModel(scenarios=500).fit(LOANS, curves.tables["curves"], horizon=12)
    expected = curves.predict(LOANS, 12).to_numpy().sum()
    assert model.summary()["expected_events"].tolist() == pytest.approx([expected, 0, expected])
    assert set(model.predict(6)["month"]) == {6}
    for each in (curves, model):
        assert "<svg" in each.plot().html() and repr(each).startswith(type(each).__name__)


@pytest.mark.parametrize(
    ("loans", "message"),
    [
        (LOANS.assign(curve="grade c"), "not one of the model's curves"),
        (LOANS.drop(columns="curve"), "lacks curve"),
        (LOANS.assign(term_months=36), "higher last_age"),
    ],
)
def test_a_loan_with_no_curve_is_refused(loans, message):
    with pytest.raises(InputError, match=message):
        CurveModel().fit(COUNTS, ["grade"]).predict(loans, 12)
