import numpy as np
import pytest
from scipy import optimize, special, stats

from lossbook.errors import InputError
from lossbook.securitisation import _vasicek as vasicek

LEVELS = [0.5, 0.95, 0.99, 0.999]


def test_quantiles():
    rates = vasicek.vasicek_quantile(0.08, 0.05, LEVELS)
    assert rates == pytest.approx([0.074711, 0.143615, 0.181973, 0.231894], abs=1e-6)


def test_no_correlation_is_a_point_mass():
    assert vasicek.vasicek_quantile(0.08, 0, 0.999) == pytest.approx(0.08)


@pytest.mark.parametrize(("pd", "rho"), [(0.08, 0.05), (0.002, 0.3), (0.6, 0.9), (0.01, 0.0)])
def test_default_correlation_agrees_with_owens_t(pd, rho):
    both = pd - 2 * special.owens_t(special.ndtri(pd), np.sqrt((1 - rho) / (1 + rho)))
    found = vasicek.default_covariance(pd, rho) / (pd * (1 - pd))
    assert found == pytest.approx((both - pd**2) / (pd * (1 - pd)), abs=1e-10)
    assert vasicek.asset_correlation(pd, found) == pytest.approx(rho, abs=1e-8)


@pytest.mark.parametrize(("loans", "rho"), [(300, 0.05), (1_000_000, 0.01), (5_000, 0.3)])
def test_fit_recovers_planted_parameters(loans, rho):
    rng = np.random.default_rng(1)
    defaults = rng.binomial(loans, vasicek.conditional_pd(0.01, rho, rng.normal(size=1500)))
    found = vasicek.fit(defaults, np.full(1500, loans))
    assert found.pd == pytest.approx(0.01, rel=0.15)
    assert found.rho == pytest.approx(rho, rel=0.15)
    assert found.rho_lower < rho < found.rho_upper


def test_fit_agrees_with_brute_force_integration():
    defaults, loans = np.array([0, 3, 9, 2, 14, 5, 1, 6]), np.full(8, 400)
    z = np.linspace(-8, 8, 801)[:, None]

    def loss(x):
        mass = stats.binom.pmf(defaults, loans, special.ndtr(x[0] + x[1] * z))
        return -np.log((mass * stats.norm.pdf(z)).sum(axis=0)).sum()

    sigma = optimize.minimize(loss, [-2.3, 0.3]).x[1]
    rho = vasicek.fit(defaults, loans).rho
    assert np.sqrt(rho / (1 - rho)) == pytest.approx(sigma, abs=1e-4)


def test_binomial_noise_is_not_correlation():
    rng = np.random.default_rng(2)
    defaults = rng.binomial(500, special.ndtr(-2.3), 400)
    assert vasicek.fit(defaults, np.full(400, 500)).rho_lower == 0
    defaults = rng.binomial(500, special.ndtr(-2.3 + np.linspace(-0.4, 0.4, 400)))
    assert vasicek.fit(defaults, np.full(400, 500)).rho > 0.03


@pytest.mark.parametrize(
    "call",
    [
        lambda: vasicek.vasicek_quantile(8, 0.05, 0.5),
        lambda: vasicek.vasicek_quantile(0.08, 1, 0.5),
        lambda: vasicek.vasicek_quantile(0.08, 0.05, 99),
        lambda: vasicek.fit([0, 0], [10, 10]),
        lambda: vasicek.fit([11, 0], [10, 10]),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(InputError):
        call()
