import numpy as np
import pandas as pd
import pytest

from lossbook.forecast.challengers import Curves
from lossbook.provisions._ecl import provide, stages
from lossbook.provisions._settings import ProvisionSettings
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


def provided(forecast, loans, days):
    lgd = np.full((len(loans), HORIZON), 0.4)
    return provide(forecast, loans, lambda fall: lgd, np.array(days), ProvisionSettings())[:2]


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


def test_staging_needs_a_relative_and_an_absolute_rise_or_arrears():
    now = np.array([0.039, 0.04, 0.003, 0.01, 0.01, 0.1, 0.0])
    then = np.array([0.02, 0.02, 0.001, 0.02, 0.02, 0.02, 0.0])
    days = np.array([0, 0, 0, 29, 30, 60, np.nan])
    stage, reason = stages(now, then, days, ProvisionSettings())
    assert stage.tolist() == [1, 2, 1, 1, 2, 2, 1]
    assert reason[stage == 2].tolist() == ["pd_rise", "past_due", "past_due"]
