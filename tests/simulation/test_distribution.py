"""The fast sampler against brute force and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from simulation_pools import curve, loans, mixed, reference

from lossbook.simulation import Dependence, Exposure, _simd, build_pool, simulate

TERMS = Exposure(default_clean_lag=2.5, vt_clean_lag=0, vt_dirty_lag=5.25, vt_dirty_share=0.7)
COUNT = 30
IDS = [f"L{i}" for i in range(COUNT)]
FACTORS = pd.DataFrame([[1, -0.4], [-0.4, 1]], ["x", "y"], ["x", "y"])
CHAIN = pd.DataFrame(0.8 ** np.abs(np.subtract.outer(range(COUNT), range(COUNT))), IDS, IDS)
COPULAS = {
    "independent": Dependence(correlation=0),
    "one factor": Dependence(correlation=0.3),
    "comonotone": Dependence(correlation=1),
    "factors": Dependence(correlation=0.5, factor_correlations={"y": 0.2}, factor_matrix=FACTORS),
    "loan matrix": Dependence(loan_matrix=CHAIN, vt_correlation=0.2),
    "loan matrix, t": Dependence(loan_matrix=CHAIN, degrees_of_freedom=3),
    "linked VTs": Dependence(correlation=0.6, vt_correlation=0.5, vt_default_correlation=0.9),
    "t": Dependence(correlation=0, degrees_of_freedom=3),
    "random LGD": Dependence(correlation=0.3, lgd_volatility=0.4, lgd_correlation=0.5),
    "everything": Dependence(
        correlation=0.4,
        factor_matrix=FACTORS,
        vt_correlation=0.4,
        vt_default_correlation=-0.7,
        degrees_of_freedom=4,
        lgd_volatility=0.3,
        lgd_correlation=0.7,
    ),
    "a path": Dependence(correlation=0.3, persistence=0.9),
    "a steep and constant path": Dependence(correlation=0.9, persistence=1),
    "paths for everything": Dependence(
        correlation=0.4,
        factor_correlations={"y": 0.0},
        factor_matrix=FACTORS,
        vt_correlation=0.3,
        vt_default_correlation=0.7,
        lgd_volatility=0.3,
        lgd_correlation=0.7,
        persistence=0.7,
    ),
}


def same_law(ours, theirs):
    # Single precision moves an atom by a hair, which the test would take for a difference.
    grid = max(np.abs(theirs).max(), 1) / 997.3
    test = stats.ks_2samp(np.round(ours / grid), np.round(theirs / grid), method="asymp")
    return test.pvalue > 1e-4


@pytest.mark.parametrize("name", COPULAS)
def test_distribution_and_expectation_match_brute_force(name):
    dependence = COPULAS[name]
    pool, curves = mixed(COUNT)
    if dependence.factor_matrix is not None:
        pool["factor"] = ["x", "y"] * (COUNT // 2)
    paths, closing = reference(pool, curves, dependence, 70, TERMS)
    result = simulate(
        build_pool(pool, curves, horizon=70, exposure=TERMS), dependence, scenarios=40_000
    )
    exact = result.expected.by_month
    for measure, path in paths.items():
        for month in (1, 9, 70):
            assert same_law(result.outcomes(measure, month), path[:, month - 1]), (measure, month)
        if measure in exact:
            assert abs(path[:, -1].mean() - exact[measure].sum()) < 4 * stats.sem(path[:, -1])
            mean, error = result.mean(measure)
            assert abs(mean - exact[measure].sum()) < 4 * error, measure
    assert exact["balance"].to_numpy() == pytest.approx(closing, abs=0.005 * pool["balance"].sum())


def test_the_comparison_can_fail():
    pool, curves = mixed(COUNT)
    paths, _ = reference(pool, curves, Dependence(correlation=0.3))
    result = simulate(build_pool(pool, curves), Dependence(correlation=0.2), scenarios=40_000)
    assert not same_law(result.outcomes("defaults"), paths["defaults"][:, -1])


@pytest.mark.parametrize(
    ("chance", "count", "rho"),
    [(0.5, 1, 0.2), (0.999, 300, 0.1), (0.08, 3000, 0.05), (1e-4, 5000, 0.4), (1e-6, 20_000, 0)],
)
def test_count_of_defaults_follows_the_mixed_binomial(chance, count, rho):
    pool = build_pool(loans(count, term_months=1), curve("a", chance), horizon=1)
    result = simulate(pool, Dependence(correlation=rho), scenarios=50_000, stratify=False)
    z = np.linspace(-7, 7, 701)
    given = special.ndtr((special.ndtri(chance) - np.sqrt(rho) * z) / np.sqrt(1 - rho))
    counts = result.outcomes("defaults")
    cuts = np.unique(np.quantile(counts, [0.01, *np.arange(0.1, 1, 0.1), 0.99, 0.999]).round())
    exact = stats.binom.cdf(cuts[:, None], count, given) @ (stats.norm.pdf(z) * 0.02)
    found = (counts <= cuts[:, None]).mean(axis=1)
    assert (np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / 50_000) + 1e-9).all()


def test_no_loan_or_scenario_is_favoured_by_its_place_in_a_tile():
    count = 300
    pool = build_pool(
        loans(count, term_months=1, segment=np.arange(count) // 270), curve("a", 0.02), horizon=1
    )
    counts = simulate(pool, Dependence(correlation=0), scenarios=64_000, stratify=False)
    by_place = counts._values("defaults", 1).reshape(-1, 128).sum(axis=0)
    assert stats.chisquare(by_place).pvalue > 1e-3
    # With balances of 1, 2, 4… a scenario's loss spells out which loans defaulted.
    pool = loans(20, term_months=1, balance=2.0 ** np.arange(20), lgd=1.0)
    losses = simulate(build_pool(pool, curve("a", 0.3), horizon=1), Dependence(correlation=0))
    defaulted = (losses.outcomes().astype(int)[:, None] >> np.arange(20)) & 1
    assert np.abs(defaulted.mean(axis=0) - 0.3).max() < 4 * np.sqrt(0.21 / 10_000)
    assert np.abs(np.corrcoef(defaulted.T) - np.eye(20)).max() < 0.04


def test_large_pool_meets_vasicek():
    pool = build_pool(loans(20_000, term_months=1), curve("a", 0.08), horizon=1)
    result = simulate(pool)
    found = [result.quantile(q, "defaults").value / 20_000 for q in (0.5, 0.95, 0.99, 0.999)]
    assert found == pytest.approx([0.074711, 0.143615, 0.181973, 0.231894], rel=0.006)


def test_a_curve_for_each_loan():
    rng = np.random.default_rng(0)
    hazards = 10 ** rng.uniform(-5, -0.5, (300, 2))
    curves = pd.concat(curve(i, *pair, months=12) for i, pair in enumerate(hazards))
    pool = loans(300, curve=range(300))
    paths, _ = reference(pool, curves, Dependence(), 12, scenarios=5000)
    result = simulate(build_pool(pool, curves, horizon=12))
    assert all(same_law(result.outcomes(name), path[:, -1]) for name, path in paths.items())


def test_single_precision_functions():
    import numba

    @numba.njit
    def both(values):
        return [(_simd.log(value), _simd.inverse_normal(value)) for value in values]

    p = np.concatenate([np.geomspace(1e-36, 0.5, 3000), 1 - np.geomspace(6e-8, 0.5, 1000)])
    p = p.astype(np.float32)
    logs, quantiles = np.array(both(p)).T
    assert logs == pytest.approx(np.log(p.astype(float)), rel=5e-7, abs=0)
    assert quantiles == pytest.approx(special.ndtri(p.astype(float)), rel=1e-6, abs=1e-7)
