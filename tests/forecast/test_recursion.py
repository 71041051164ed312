import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from lossbook.forecast._hazard import Term, fit_hazard, walk
from lossbook.forecast._moves import MOVES
from lossbook.forecast._recursion import first_exits
from lossbook.forecast._states import BEHIND

STATES = 8


@pytest.mark.parametrize("seed", range(5))
def test_the_recursion_is_the_product_of_the_monthly_matrices(seed):
    rng, months, left, life = np.random.default_rng(seed), 9, 5, 8
    odds = {move: rng.lognormal(-2, 1, (months, 1)) for move in MOVES}
    by_state = {move: rng.lognormal(0, 1, STATES) for move in MOVES} | {"mature": np.ones(STATES)}
    ways = {
        kind: rng.dirichlet(np.ones(STATES + 1), STATES) for kind in ("worse", "better", "same")
    }
    start = rng.integers(STATES)
    found = first_exits(odds, by_state, ways, *np.array([[start], [left], [life]]))[:, 0]

    here, expected = np.eye(STATES)[start], np.zeros((3, months))
    for month in range(life):
        # The last three columns are settlement, VT and default.
        matrix, ended = np.zeros((STATES, STATES + 3)), month + 1 >= left
        for state, row in enumerate(matrix):
            up = ("default", "vt", "miss", "mature" if ended else "settle")
            moves = up if state < BEHIND else ("default_when_behind", "vt", "roll", "catch_up")
            own = np.array([odds[move][month, 0] * by_state[move][state] for move in moves])
            reached = np.r_[1, np.cumprod(1 / (1 + own))]
            row[-1], row[-2], worse, better = reached[:-1] - reached[1:]
            paid_up = np.eye(STATES + 1)[-1] if ended else ways["better"][state]
            row[:-2] = worse * ways["worse"][state] + better * paid_up
            row[:-2] += reached[-1] * ways["same"][state]
        after = here @ matrix
        here, expected[:, month] = after[:STATES], after[: STATES - 1 : -1]
    expected[2, life - 1] += here.sum()
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize("cells_at_once", [70, 1000])
def test_under_a_flat_prior_the_fit_is_a_logistic_regression(cells_at_once, monkeypatch):
    monkeypatch.setattr("lossbook.forecast._hazard._CELLS_AT_ONCE", cells_at_once)
    rng = np.random.default_rng(0)
    clocks = {"state": rng.integers(0, 3, 300), "age": rng.integers(0, 5, 300)}
    trials = np.full(300, 200.0)
    events = rng.binomial(200, expit(clocks["state"] - 4 + 0.2 * clocks["age"])).astype(float)
    terms = {"state": Term("state", np.eye(3), 1e3), "age": Term("age", np.eye(5)[:, 1:], 1e3)}
    found = fit_hazard(terms, clocks, trials, events)
    x = np.column_stack([np.eye(3)[clocks["state"]], np.eye(5)[clocks["age"], 1:]])
    other = sm.GLM(np.column_stack([events, trials - events]), x, sm.families.Binomial()).fit()
    for own, theirs in (("values", other.params), ("errors", other.bse)):
        ours = np.r_[getattr(found["state"], own), getattr(found["age"], own)[1:]]
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_an_unseen_age_carries_on_from_the_last_and_a_thin_one_leans_on_it():
    cells = pd.DataFrame({"age": range(7), "trials": [1e5] * 6 + [2], "events": [1e3] * 6 + [1]})
    ages = np.arange(12.0)
    terms = {
        "level": Term("age", np.ones((12, 1)), 10.0),
        "age": Term("age", walk(ages, ages), 0.1, widest=0.3),
    }
    found = fit_hazard(terms, {"age": cells["age"].to_numpy()}, *cells.to_numpy().T[1:])
    np.testing.assert_allclose(expit(found["level"].values + found["age"].values), 0.01, rtol=0.02)
