import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from scipy.special import ndtr, ndtri

from lossbook.errors import InputError
from lossbook.provisions import CapitalModel, irb_risk_weight
from lossbook.provisions._capital import Portfolio, aggregate, log_log_normal_quantile
from lossbook.securitisation._vasicek import vasicek_quantile


def test_basels_published_risk_weights():
    weights = irb_risk_weight([0.0003, 0.005, 0.01, 0.05, 0.2], 0.45)
    np.testing.assert_allclose(100 * weights, [4.45, 32.36, 45.77, 66.42, 100.28], atol=0.005)
    assert irb_risk_weight([0, 1], 0.45).tolist() == [0, 0]
    with pytest.raises(InputError, match="fraction"):
        irb_risk_weight(5, 0.45)


def test_the_log_log_normal_law_has_the_mean_and_spread_asked_for():
    def rate(level):
        return log_log_normal_quantile(np.array([0.03]), 0.4, level)[0]

    mean = integrate.fixed_quad(
        np.vectorize(lambda z: rate(ndtr(z)) * np.exp(-z * z / 2)), -7, 7, n=40
    )
    assert mean[0] / np.sqrt(2 * np.pi) == pytest.approx(0.03, rel=1e-4)
    assert np.log(np.log1p(-rate(ndtr(1))) / np.log1p(-rate(0.5))) == pytest.approx(0.4)


def portfolios(sigmas=(0.15, 0.25, 0.2)):
    pds, sizes = (0.02, 0.05, 0.01), (100.0, 30.0, 80.0)
    return [
        Portfolio(str(i), np.array([pd]), np.array([size]), sigma)
        for i, (pd, size, sigma) in enumerate(zip(pds, sizes, sigmas, strict=True))
    ]


def test_portfolios_that_move_as_one_do_not_diversify():
    table = aggregate(parts := portfolios(), np.ones((3, 3)), 0.999)
    alone = [
        p.severity * (vasicek_quantile(p.pd, p.sigma**2 / (1 + p.sigma**2), 0.999) - p.pd)
        for p in parts
    ]
    np.testing.assert_allclose(table["standalone"], np.ravel(alone), rtol=1e-9)
    np.testing.assert_allclose(table["contribution"], table["standalone"], rtol=5e-4)
    assert table["contribution"].sum() == pytest.approx(np.sum(alone), rel=1e-7)
    np.testing.assert_allclose(table["normal_contribution"], table["normal_standalone"])


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.6])
def test_contributions_match_plain_simulation(rho):
    matrix = np.where(np.eye(3), 1, rho)
    table = aggregate(parts := portfolios(), matrix, 0.99)
    shocks = np.random.default_rng(1).multivariate_normal(np.zeros(3), matrix, 600_000)
    pd, size, sigma = np.array([(p.pd[0], p.severity[0], p.sigma) for p in parts]).T
    losses = size * (ndtr(ndtri(pd) * np.sqrt(1 + sigma**2) + sigma * shocks) - pd)
    total = losses.sum(axis=1)
    capital = np.quantile(total, 0.99)
    assert table["contribution"].sum() == pytest.approx(capital, rel=0.015)
    near = losses[np.abs(total / capital - 1) < 0.05].mean(axis=0)
    np.testing.assert_allclose(table["contribution"], near, atol=0.04 * capital)
    assert table["normal_contribution"].sum() < capital < table["standalone"].sum()


def test_the_normal_approximation_is_exact_for_small_shocks():
    table = aggregate(portfolios((1e-4, 2e-4, 1e-4)), np.where(np.eye(3), 1, 0.4), 0.999)
    np.testing.assert_allclose(table["normal_contribution"], table["contribution"], rtol=0.05)
    assert table["normal_contribution"].sum() == pytest.approx(
        table["contribution"].sum(), rel=2e-3
    )


def test_basels_lgd_floors_follow_the_collateral():
    loans = pd.DataFrame({"stage": [1], "balance": 1e6, "pd_12m_ttc": 0.01, "lgd_12m": 0.05})

    def lgd(secured, **settings):
        return (
            CapitalModel(**settings).fit(loans.assign(secured=secured)).tables["capital_irb"]["lgd"]
        )

    assert [lgd(True)[0], lgd(False)[0], lgd(False, lgd_floor=0)[0]] == pytest.approx(
        [0.15, 0.3, 0.05]
    )


@pytest.mark.parametrize(
    ("excess", "error", "passes"),
    [(50, 130, True), (400, 130, False), (50, 10, False), (50, None, False), (30, None, True)],
)
def test_a_negative_benefit_is_judged_against_the_sampling_error(excess, error, passes):
    loans = pd.DataFrame({"stage": [1], "balance": 1e6, "pd_12m_ttc": 0.02, "lgd_12m": 0.4})
    year = pd.DataFrame({"measure": ["credit_loss", "total_loss"], "level": 0.999})
    year = year.assign(expected=8000.0, quantile=16000.0 + excess)
    shares = pd.DataFrame({"portfolio": ["broker", "dealer"], "standalone": 4000.0})
    model = CapitalModel(correlation=0.05).fit(loans)
    model.compare(year.assign(quantile_error=error) if error else year)
    model.share(shares.assign(contribution=4000 + excess / 2), None)
    assert model.findings.checks["diversification_is_a_benefit"].passed == passes
