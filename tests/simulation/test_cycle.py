"""The credit cycle under its prior, on planted paths."""

import numpy as np
import pytest
from emv_books import cycle

from lossbook.emv._cycle import Exogenous
from lossbook.emv._evidence import cycle_evidence, evidence_of_a_count
from lossbook.simulation.cycle import _loadings, posterior


def fitted(effect, noise=0.05, lag=0):
    months = np.arange(len(effect))
    seen = Exogenous(months, effect, noise**2 * np.eye(len(effect)))
    return posterior(cycle_evidence(seen, months[-1]), 0.35, lag)


def test_a_long_history_finds_its_own_cycle_and_a_short_one_the_prior():
    rng = np.random.default_rng(0)
    path = cycle(rng, 240, 0.7, 0.92) + rng.normal(0, 0.05, 240)
    long, short = fitted(path)[1], fitted(path[:6], noise=0.5)[1]
    assert long["sigma"] == pytest.approx(0.8 * 0.7 + 0.2 * 0.37, rel=0.2)
    assert long["prior_weight"] < 0.3 < 0.9 < short["prior_weight"]
    assert short["sigma"] == pytest.approx(0.37, rel=0.1)


def test_a_calm_history_keeps_a_tail_and_nothing_jumps():
    rng = np.random.default_rng(1)
    path, noise = cycle(rng, 60, 1, 0.97), rng.normal(0, 0.1, 60)
    spreads = [
        fitted(size * path + noise, 0.1)[1]["year_spread"] for size in np.linspace(0, 0.5, 11)
    ]
    assert spreads[0] > 0.15
    # The planted cycle grows by 0.05 a step, and a year sees only part of it.
    assert 0 < np.diff(spreads).min() < np.diff(spreads).max() < 0.05


def test_the_paths_have_the_variance_that_kriging_gives():
    months, phi = np.arange(40), 0.96
    laws, _ = fitted(np.sin(months / 5) / 3)
    law = laws.query("persistence == @phi").nlargest(1, "weight").iloc[0]
    every = np.arange(52)
    # A wide prior on the level stands for a flat one.
    joint = 1e4 + law["sigma"] ** 2 * phi ** np.abs(every[:, None] - every)
    past = joint[:40, :40] + (0.05**2 + law["monthly_shock"] ** 2) * np.eye(40)
    wanted = joint[40:, 40:] - joint[40:, :40] @ np.linalg.solve(past, joint[:40, 40:])
    wanted += 0.1**2 + law["monthly_shock"] ** 2 * np.eye(12)
    loadings = _loadings(law, 12)[0]
    assert loadings @ loadings.T == pytest.approx(wanted, rel=0.02)


def test_a_shock_reaches_default_only_after_the_lag():
    law = posterior(evidence_of_a_count(20, 8), 0.35, 2)[0].iloc[0]
    lasting = _loadings(law, 12)[0][:, 2::2]
    assert not lasting[:2].any()
    assert np.flatnonzero(lasting[2]).tolist() == [0]
