import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from lossbook.securitisation import _correlation as correlation
from lossbook.securitisation import _seasoning as seasoning
from lossbook.securitisation._vasicek import conditional_pd, default_covariance
from lossbook.securitisation.lifetime import laws, riskless_pool
from lossbook.simulation import Exposure


def factors(rng, paths, months, phi):
    z = rng.normal(size=(paths, months))
    for month in range(1, months):
        z[:, month] = phi * z[:, month - 1] + np.sqrt(1 - phi**2) * z[:, month]
    return z


@pytest.mark.parametrize("phi", [0.0, 0.8])
@threadpool_limits.wrap(1)
def test_planted_correlations_are_recovered_and_their_intervals_cover(phi):
    rng, months, loans = np.random.default_rng(3), np.arange(96), np.full((2, 96), 5000.0)
    fits, pairs, phis = [], [], []
    for _ in range(30):
        z = np.linalg.cholesky([[1, 0.6], [0.6, 1]]) @ factors(rng, 2, 96, phi)
        events = rng.binomial(5000, conditional_pd(0.004, 0.02, z)).astype(float)
        phis.append(correlation.persistence(months, events.sum(axis=0), loans.sum(axis=0)))
        fits.append(correlation.within(months, events[0], loans[0], phis[-1]))
        pairs.append(correlation.between(months, events, loans, phis[-1]))
    assert np.mean(phis) == pytest.approx(phi, abs=0.1)
    for found, planted in ((np.array(fits), 0.02), (np.array(pairs), 0.6)):
        assert found[:, 0].mean() == pytest.approx(planted, rel=0.15)
        assert ((found[:, 1] < planted) & (planted < found[:, 2])).sum() >= 25


def test_unmeasured_subgroups_follow_the_rest():
    full = correlation.extended(np.eye(2), np.array([True, False, True, False]), np.ones(2))
    assert full[0, 2] == 0
    assert full[1] == pytest.approx([0.5**0.5, 1, 0.5**0.5, 1])
    assert np.linalg.eigvalsh(full).min() > -1e-12
    assert (correlation.extended(np.eye(0), np.zeros(3, bool), np.ones(0)) == 1).all()


def test_seasoning_is_told_apart_from_the_cycle():
    month, age = (each.ravel() for each in np.meshgrid(np.arange(40), np.arange(1, 40)))
    cycle = 1 + month / 20
    counts = pd.DataFrame({"subgroup": "all", "month": month, "age": age, "tenth": age // 4})
    counts = counts.assign(at_risk=1e6, vt=0, settled=0)
    counts = counts.assign(default=1e3 * cycle * np.where(age < 13, 1, 3))[age <= month]
    fitted = seasoning.fit(counts)
    young, old = seasoning.relative_rate(fitted, "default", np.array([8, 30]), np.zeros(2, int))
    assert old / young == pytest.approx(3, rel=0.005)
    history = seasoning.standardised(counts, fitted)
    rate = history["default"] / history["default_at_risk"] / (1 + history["month"] / 20)
    assert rate.max() / rate.min() < 1.005


def pool_of(balances, term=36):
    loans = pd.DataFrame({"balance": balances, "apr": 0.0, "term_months": term, "age_months": 0})
    loans = loans.assign(loan_id=loans.index, lgd=0.5, lgvt=0.2)
    exposure = Exposure(cpr=0, default_clean_lag=0, default_dirty_lag=0)
    return riskless_pool(loans, term, exposure=exposure)


def rates_of(rate, rho, phi):
    return pd.Series(
        {
            "annual_default_rate": 1 - (1 - rate) ** 12,
            "annual_vt_rate": 0,
            "annual_settlement_rate": 1 - 0.99**12,
            "lifetime_correlation": np.nan,
            "monthly_correlation": rho,
            "persistence": phi,
            "vt_monthly_correlation": 0,
            "vt_persistence": 0,
            "stock_pd": np.nan,
            "stock_correlation": np.nan,
        }
    )


FLAT = pd.DataFrame({"event": [], "start": [], "relative_rate": []})


@pytest.mark.parametrize(("rate", "phi"), [(0.003, 0.0), (0.003, 0.9), (0.015, 0.9)])
def test_the_lifetime_law_matches_a_month_by_month_simulation(rate, phi):
    law = laws(pool_of([1000.0]), np.arange(1), rates_of(rate, 0.015, phi), FLAT)
    hazard = conditional_pd(rate, 0.015, factors(np.random.default_rng(4), 40_000, 36, phi))
    alive = np.cumprod(np.c_[np.ones(40_000), 1 - hazard[:, :-1] - 0.01], axis=1)
    loss = (alive * hazard) @ (500 * (1 - np.arange(36) / 36))
    assert law["default_pd"] * law["default_weight"] == pytest.approx(loss.mean(), rel=0.02)
    spread = np.sqrt(default_covariance(law["default_pd"], law["default_correlation"]))
    assert spread * law["default_weight"] == pytest.approx(loss.std(), rel=0.05)
    tail = law["default_weight"] * conditional_pd(
        law["default_pd"], law["default_correlation"], 2.326
    )
    assert tail == pytest.approx(np.quantile(loss, 0.99), rel=0.05)


def test_a_few_large_loans_make_a_pool_count_as_fewer():
    rates = rates_of(0.01, 0.01, 0.5)
    assert laws(pool_of([5.0] * 100, 1), np.arange(100), rates, FLAT)[
        "default_loans"
    ] == pytest.approx(100)
    uneven = laws(pool_of([99.0] + [1.0] * 99, 1), np.arange(100), rates, FLAT)
    assert uneven["default_loans"] == pytest.approx(198**2 / (99**2 + 99))
