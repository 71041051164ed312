import numpy as np
import pandas as pd
import pytest

from lossbook.errors import InputError
from lossbook.forecast.challengers import Curves
from lossbook.provisions import ProvisionModel
from lossbook.provisions._ecl import provide
from lossbook.provisions._settings import ProvisionSettings
from lossbook.provisions._staging import expected_at_origination, stages
from lossbook.provisions.sensitivities import sensitivities
from lossbook.simulation import Dependence, Exposure, simulate

HORIZON = 48
NO_LAGS = Exposure(cpr=0, default_clean_lag=0, default_dirty_lag=0, vt_clean_lag=0, vt_dirty_lag=0)


def curves_of(hazards, vt, settled):
    """A curve for each monthly default rate, named by its place."""
    ages = np.arange(100)
    others = {"cum_vt": 1 - (1 - vt) ** ages, "cum_settled": 1 - (1 - settled) ** ages}
    return pd.concat(
        pd.DataFrame({"curve": place, "month": ages, "cum_pd": 1 - (1 - hazard) ** ages, **others})
        for place, hazard in enumerate(hazards)
    )


class TwoScenarios(Curves):
    """Every loan takes the first curve in one scenario, and the second in the other."""

    scenarios = pd.DataFrame({"weight": [0.75, 0.25], "vehicle_value_fall": 0.0}, ["good", "bad"])

    def exits(self, loans, months, economies):
        return [
            Curves.exits(self, loans.assign(curve=int(each.scenario == "bad")), months, [each])[0]
            for each in economies
        ]


def provided(forecast, loans, days, **settings):
    lgd = np.full((len(loans), HORIZON), 0.4)
    loans = loans.assign(days_past_due=days)
    return provide(forecast, loans, lambda *_: lgd, ProvisionSettings(**settings))[:2]


def test_an_interest_only_loan_has_the_closed_form():
    loans = pd.DataFrame({"balance": [1000.0] * 2, "balloon": 1000.0, "apr": 0.12})
    loans = loans.assign(loan_id=["a", "b"], term_months=40, age_months=4, lgvt=0.2)
    forecast = TwoScenarios(curves_of([0.01, 0.03], 0.005, 0.02), NO_LAGS)
    table, totals = provided(forecast, loans, [0, 30])

    def expected(months, discount, vt=False):
        total = 0
        for weight, hazard in ((0.75, 0.01), (0.25, 0.03)):
            ratio = (1 - hazard) * 0.995 * 0.98 * discount
            chance = (1 - hazard) * 0.005 if vt else hazard
            total += weight * chance * discount * (1 - ratio**months) / (1 - ratio)
        return total

    assert table["stage"].tolist() == [1, 2]
    np.testing.assert_allclose(table["pd_12m"], expected(12, 1))
    np.testing.assert_allclose(table["pd_lifetime"], expected(36, 1))
    np.testing.assert_allclose(table["ecl"], [400 * expected(n, 1 / 1.01) for n in (12, 36)])
    np.testing.assert_allclose(
        table["vt_loss"], [200 * expected(n, 1 / 1.01, True) for n in (12, 36)]
    )
    assert np.dot([0.75, 0.25], totals["ecl"]) == pytest.approx(table["ecl"].sum())

    cecl = provided(forecast, loans, [0, 30], standard="cecl")[0]
    np.testing.assert_allclose(cecl["ecl"], 400 * expected(36, 1 / 1.01))
    own_rate = provided(forecast, loans.assign(effective_rate=[0.2, np.nan]), [30, 30])[0]
    discounts = (1.2 ** (-1 / 12), 1 / 1.01)
    np.testing.assert_allclose(own_rate["ecl"], [400 * expected(36, each) for each in discounts])

    cases = sensitivities(table, totals, ProvisionSettings()).set_index("case")["ecl"]
    assert cases["Every performing loan in stage 2"] == pytest.approx(cecl["ecl"].sum(), abs=0.01)
    forecast.scenarios = forecast.scenarios.assign(weight=[0.65, 0.35])
    reweighed = provided(forecast, loans, [0, 30])[0]["ecl"].sum()
    assert cases["10% of the weight from good to bad"] == pytest.approx(reweighed, abs=0.01)


def test_undiscounted_loss_is_the_mean_of_the_simulation():
    rng, size = np.random.default_rng(1), 4000
    loans = pd.DataFrame(
        {"balance": rng.uniform(500, 2e4, size), "apr": rng.choice([0, 0.1], size)}
    )
    loans = loans.assign(term_months=48, age_months=rng.integers(0, 52, size))
    loans = loans.assign(curve=rng.integers(0, 3, size), balloon=rng.choice([0, 400], size))
    loans = loans.assign(loan_id=range(size), lgd=0.4, lgvt=0.2)
    forecast = Curves(curves_of([0.001, 0.004, 0.05], 0.004, 0.015))
    table, pool = provided(forecast, loans, np.zeros(size))[0], forecast.pool(loans, HORIZON)
    losses = simulate(pool, Dependence(correlation=0), scenarios=2000, seed=1).outcomes(
        "credit_loss"
    )
    error = losses.std() / np.sqrt(len(losses))
    assert table["loss_undiscounted"].sum() == pytest.approx(losses.mean(), abs=4 * error)
    assert error < 0.001 * losses.mean()
    free = loans["apr"] == 0
    np.testing.assert_allclose(table["ecl_lifetime"][free], table["loss_undiscounted"][free])
    assert (table["ecl_lifetime"] < table["loss_undiscounted"])[~free].all()
    assert (table["ecl_12m"] <= table["ecl_lifetime"]).all()


def test_a_book_that_is_taken_in_slices_has_the_same_provision(monkeypatch):
    monkeypatch.setattr("lossbook.provisions._ecl.RECONCILED_LOANS", 40)
    rng, size, asked = np.random.default_rng(2), 300, []
    loans = pd.DataFrame({"balance": rng.uniform(500, 2e4, size), "lgd": rng.random(size)})
    loans = loans.assign(term_months=48, age_months=np.sort(rng.integers(0, 48, size)), apr=0.1)
    loans = loans.assign(loan_id=range(size), curve=0, lgvt=0.2, days_past_due=0)

    def lgd(some, horizon, fall):
        asked.append(len(some))
        return some[["lgd"]].to_numpy() * np.linspace(1, 0.5, horizon)

    curves = curves_of([0.01], 0.004, 0.015)
    whole, sliced = (
        ProvisionModel().fit(loans, curves, lgd=lgd, loans_at_once=n) for n in (None, 70)
    )
    assert asked == [300, 70, 70, 70, 70, 20]
    for name, table in whole.tables.items():
        pd.testing.assert_frame_equal(sliced.tables[name], table, rtol=1e-12)
    passed, message, _ = sliced.findings.checks["agrees_with_engine"]
    assert passed and message == whole.findings.checks["agrees_with_engine"][1]
    with pytest.raises(InputError, match="loans_at_once is 0"):
        ProvisionModel().fit(loans, curves, loans_at_once=0)


def test_staging_needs_a_relative_and_an_absolute_rise_or_arrears():
    now = np.array([0.039, 0.04, 0.003, 0.01, 0.01, 0.1, 0.0])
    then = np.array([0.02, 0.02, 0.001, 0.02, 0.02, 0.02, 0.0])
    days = np.array([0, 0, 0, 29, 30, 60, np.nan])
    stage, reason = stages(pd.DataFrame({"days_past_due": days}), now, then, ProvisionSettings())
    assert stage.tolist() == [1, 2, 1, 1, 2, 2, 1]
    assert reason[stage == 2].tolist() == ["pd_rise", "past_due", "past_due"]


def test_flags_and_probation_hold_a_loan_in_stage_2():
    rows = [(1, 0, None, None), (0, 1, None, None), (0, 0, 3, None), (0, 0, 4, None)]
    rows += [(0, 0, None, 24), (0, 0, None, 25)]
    columns = ["forborne", "watch_list", "months_since_trigger", "months_since_forborne"]
    rules, same = ProvisionSettings(forborne_probation_months=24), np.full(len(rows), 0.02)
    assert stages(pd.DataFrame(rows, columns=columns), same, same, rules)[1].tolist() == [
        *("forborne", "watch_list", "probation", "performing", "probation", "performing")
    ]


def test_a_loan_that_goes_as_expected_has_the_pd_that_was_recorded_for_it():
    curves = curves_of([0.01], 0.005, 0.02)
    curves["cum_pd"] = 1 - np.exp(-((curves["month"] / 60) ** 2))
    loan = {"loan_id": "a", "balance": 1000.0, "apr": 0.1, "term_months": 36, "curve": 0, "lgvt": 0}
    later = pd.DataFrame([loan | {"loan_id": str(age), "age_months": age} for age in range(36)])
    recorded = expected_at_origination(Curves(curves), later[:1])["pd_lifetime"]
    np.testing.assert_allclose(recorded, provided(Curves(curves), later, 0)[0]["pd_lifetime"])

    recalled = later[10:12].assign(pd_lifetime_origination=[recorded[10] / 2.1, np.nan])
    assert provided(Curves(curves), recalled, 0)[0]["reason"].tolist() == ["pd_rise", "performing"]
