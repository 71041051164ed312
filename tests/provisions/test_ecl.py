import numpy as np
import pandas as pd
import pytest

from lossbook.provisions._ecl import provide, stages
from lossbook.provisions._forecast import Economy, Forecast
from lossbook.provisions._settings import ProvisionSettings
from lossbook.simulation import Dependence, Exposure, build_pool, simulate

HORIZON = 48
MONTHS = np.arange(HORIZON + 1)
NO_LAGS = Exposure(cpr=0, default_clean_lag=0, default_dirty_lag=0, vt_clean_lag=0, vt_dirty_lag=0)


def cumulative(*hazards, months=MONTHS):
    return np.array([1 - (1 - hazard) ** months for hazard in hazards])


def pool_of(loans, vt=0.0, settled=0.0, **options):
    ages = np.arange(100)
    columns = dict(
        zip(
            ("cum_pd", "cum_vt", "cum_settled"),
            cumulative(0, vt, settled, months=ages),
            strict=True,
        )
    )
    curves = pd.DataFrame({"curve": "all", "month": ages, **columns})
    loans = loans.assign(loan_id=range(len(loans)), curve="all", lgd=0.4, lgvt=0.2)
    return build_pool(loans, curves, horizon=HORIZON, **options)


def forecast_of(pool, weighted, path=None):
    """The forecast and the LGD."""
    economies = [Economy("any", weight, cum_pd) for weight, cum_pd in weighted]
    path, first = np.zeros(len(pool), int) if path is None else path, economies[0]
    forecast = Forecast("planted", path, economies, first, first.cum_pd, first.cum_pd)
    return forecast, lambda fall: np.full((len(pool), HORIZON), 0.4)


def test_an_interest_only_loan_has_the_closed_form():
    loans = pd.DataFrame({"balance": [1000.0] * 2, "balloon": 1000.0, "apr": 0.12})
    pool = pool_of(loans.assign(term_months=40, age_months=4), 0.005, 0.02, exposure=NO_LAGS)
    scenarios = [(0.75, cumulative(0.01)), (0.25, cumulative(0.03))]
    table, totals = provide(
        pool, *forecast_of(pool, scenarios), np.array([0, 30]), ProvisionSettings()
    )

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
    paths, path = cumulative(0.001, 0.004, 0.05), rng.integers(0, 3, size)
    pool = pool_of(
        loans.assign(balloon=rng.choice([0, 400], size)), 0.004, 0.015, default_paths=(paths, path)
    )
    table, _ = provide(
        pool, *forecast_of(pool, [(1, paths)], path), np.zeros(size), ProvisionSettings()
    )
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
