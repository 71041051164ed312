import numpy as np
import pytest
from scipy import special, stats

from lossbook.errors import InputError
from lossbook.securitisation import _tranches as tranches
from lossbook.securitisation import _vasicek as vasicek
from lossbook.securitisation import simulate_subgroups, tranche_loss
from lossbook.securitisation._copula import herfindahl

EVEN = (np.arange(10_000) + 1) / 100_000  # uniform on (0, 10%]
UNIFORM = tranches.equally_likely(EVEN)


def test_one_subgroup_reproduces_vasiceks_quantiles():
    losses = simulate_subgroups(0.08, 0.05, 1.0)
    found = np.quantile(losses, [0.5, 0.95, 0.99, 0.999])
    assert found == pytest.approx([0.074711, 0.143615, 0.181973, 0.231894], rel=0.002)


def test_the_copula_has_the_correlation_asked_for_and_keeps_each_law():
    asked = np.array([[1, 0.8, -0.2], [0.8, 1, 0.3], [-0.2, 0.3, 1]])
    pd, rho, weight = np.array([0.02, 0.1, 0.3]), np.array([0.2, 0.05, 0.1]), np.array([5, 1, 2])
    rates = simulate_subgroups(pd, rho, weight, asked) / weight
    assert np.corrcoef(special.ndtri(rates).T) == pytest.approx(asked, abs=0.01)
    assert np.quantile(rates, 0.99, axis=0) == pytest.approx(
        vasicek.vasicek_quantile(pd, rho, 0.99), rel=0.03
    )


def test_of_two_pools_with_one_mean_the_concentrated_has_the_fatter_tail():
    spread, concentrated = np.full(10, 0.1), np.r_[0.82, np.full(9, 0.02)]
    thin, fat = (simulate_subgroups(0.05, 0.1, w, 0.2).sum(axis=1) for w in (spread, concentrated))
    assert (herfindahl(spread), herfindahl(concentrated)) == pytest.approx((0.1, 0.676))
    assert fat.mean() == pytest.approx(thin.mean(), rel=0.01)
    assert np.quantile(fat, 0.99) > 1.4 * np.quantile(thin, 0.99)


def test_a_finite_pool_with_no_correlation_is_binomial():
    defaults = simulate_subgroups(0.1, 0.0, 20.0, loans=20)[:, 0].round().astype(int)
    found = np.bincount(defaults, minlength=21) / len(defaults)
    assert found == pytest.approx(stats.binom.pmf(range(21), 20, 0.1), abs=0.005)


def test_tail_contributions_add_up_to_the_shortfall():
    losses = simulate_subgroups([0.05, 0.05], [0.01, 0.3], 1.0, 0.5)
    parts = tranches.tail_contributions(losses, 0.99)
    whole = tranches.pool_figures(tranches.equally_likely(losses.sum(axis=1)), 0.99)
    assert parts.sum() == pytest.approx(whole["expected_shortfall"])
    assert parts[1] > 4 * parts[0]


def test_a_tranche_of_a_uniform_loss():
    assert tranche_loss(EVEN[::-1], 0.08, 0.12, level=0.9) == pytest.approx(
        {
            "expected_loss": 0.05,
            "probability_of_loss": 0.2,
            "tail_loss": 0.25,
            "expected_shortfall": 0.375,
        },
        abs=2e-4,
    )


@pytest.mark.parametrize("target", [0.05, 0.01, 0.001])
def test_the_enhancement_is_the_least_that_meets_its_target(target):
    found = tranches.enhancement(UNIFORM, target)
    assert tranche_loss(EVEN, found["enhancement"], 1)["probability_of_loss"] == pytest.approx(
        target
    )
    assert tranche_loss(EVEN, found["enhancement"] - 1e-9, 1)["probability_of_loss"] > target + 5e-5
    assert found["scenarios_beyond"] == 10_000 * target


def test_too_few_scenarios_give_no_enhancement():
    assert np.isnan(tranches.enhancement(UNIFORM, 1e-5)["enhancement"])


def test_risk_transfer():
    moved = tranches.risk_transfer(UNIFORM, [(0.05, 0.07), (0.07, 1)], 0.99)
    assert list(moved.values()) == pytest.approx([0.25, (0.049 - 0.0125) / 0.049], abs=1e-3)
    assert list(tranches.risk_transfer(UNIFORM, [], 0.99).values()) == [0, 0]
    assert list(tranches.risk_transfer(UNIFORM, [(0, 1)], 0.99).values()) == [1, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda: simulate_subgroups([0.1] * 3, 0.1, 1, -0.9),
        lambda: simulate_subgroups([0.1] * 3, [0.1] * 2, 1),
        lambda: simulate_subgroups([0.1] * 2, 0.1, 1, np.eye(3)),
        lambda: simulate_subgroups(0.1, 0.1, -1),
        lambda: tranche_loss(EVEN, 3, 8),
        lambda: tranche_loss([0, np.nan], 0, 1),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(InputError):
        call()
