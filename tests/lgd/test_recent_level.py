"""Severity follows a planted change of level, leaves a steady book alone, and rewards ranking."""

import numpy as np
import pandas as pd
import pytest

from lossbook.lgd import LossGivenDefault, league_table, load_model
from lossbook.lgd import _completion as chain
from lossbook.lgd._recent import after_change, beyond_noise, recovery_change
from lossbook.lgd.league import choose, league_frame

MONTHS = 72


def sales(price, pace, seed=0, size=6000):
    """Workouts that end in one sale. `price` and `pace` are by months before the as-of month."""
    rng = np.random.default_rng(seed)
    age, t = rng.integers(MONTHS, size=size), np.arange(MONTHS)[:, None]
    ago = np.maximum(age - t, 0)
    sells = (rng.random(ago.shape) < pace(ago)) & (t > 0) & (t <= age)
    sold = np.where(sells.any(axis=0), sells.argmax(axis=0), MONTHS)
    cash = (t == sold) * price(ago) * rng.uniform(0.5, 1.5, size)
    state = np.where(t >= sold, chain.CLOSED, chain.IN_DEFAULT).astype(np.int8)
    none, seen = np.zeros(size, int), np.minimum(sold, age)
    paths = chain.Paths(none + 1.0, cash, 0 * cash, state, seen, none > 0, none, none == 0)
    ahead = chain.outlook(paths)
    change = recovery_change(paths, ahead, age)
    return ahead.recovery[0, 0, 0], after_change(ahead, change).recovery[0, 0, 0]


def test_open_workouts_follow_a_fall_in_prices_and_not_a_backlog():
    history, recent = sales(lambda ago: np.where(ago < 24, 0.4, 0.6), lambda ago: 0.2)
    assert history > 0.5
    assert recent == pytest.approx(0.4, abs=0.025)
    _, recent = sales(lambda ago: 0.6, lambda ago: np.where(ago < 6, 0.1, 0.2))
    assert recent == pytest.approx(0.6, abs=0.015)


def defaults(shift, seed):
    rng = np.random.default_rng(seed)
    months = pd.date_range("2020-01", periods=60, freq="MS").repeat(50)
    lgd = rng.beta(2, 3, len(months)) + shift * (months >= "2023-01")
    frame = pd.DataFrame({"default_month": months, "completed_lgd": lgd, "exposure": 5000.0})
    return frame.assign(loan_id=frame.index, cure_probability=0.0)


def test_the_champion_takes_the_recent_level_and_keeps_it_when_stored():
    def fitted(frame, **settings):
        return LossGivenDefault([], min_defaults=10_000, **settings).fit(frame)

    frame = defaults(0.2, 0)
    model = fitted(frame)
    stored = load_model(model.tables["lgd_models"].query("champion")["json"].iloc[0])
    assert model.predict(frame[:1]) == stored.predict(frame[:1]) == pytest.approx(0.6, abs=0.025)
    assert "Recent defaults are losing more" in repr(model)
    assert fitted(frame, recent_level=False).predict(frame[:1]) == pytest.approx(0.48, abs=0.01)
    steady = [fitted(defaults(0, seed)).predict(frame[:1])[0] for seed in range(20)]
    assert np.sqrt(np.mean((np.array(steady) - 0.4) ** 2)) < 0.006


def test_the_correction_grows_from_nothing_without_a_jump():
    kept = np.array([beyond_noise(gap, 1.0) for gap in np.linspace(0, 20, 2001)])
    assert not kept[:150].any()
    assert 0 <= np.diff(kept).min() <= np.diff(kept).max() < 0.021
    assert kept[-1] == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize(
    ("change", "champion"),
    [({}, "ranker"), ({"bias": 0.1}, "mean"), ({"spearman": 0.05}, "mean")],
)
def test_a_model_that_ranks_without_bias_wins_before_its_error_is_significant(change, champion):
    mean = {"model": "mean", "defaults": 120, "mse": 0.1, "r_squared": 0.0, "bias": 0.01}
    ranker = mean | {"model": "ranker", "mse": 0.097, "spearman": 0.3, "z_score": 0.8} | change
    rows = [mean | {"sample": sample} for sample in ("holdout", "out_of_time")]
    rows += [ranker | {"sample": "holdout", "r_squared": 0.07}]
    rows += [ranker | {"sample": "out_of_time", "r_squared": -0.01}]
    assert choose(league_frame(rows))[0] == champion


def test_a_real_driver_wins_on_a_small_book():
    rng = np.random.default_rng(1)
    ltv = rng.uniform(0.5, 1.5, 500)
    lgd = (rng.random(500) > 0.3) * rng.beta(2 * ltv**2, 2)
    frame = pd.DataFrame({"ltv": ltv, "lgd": lgd, "month": rng.integers(36, size=500)})
    league = league_table(frame, ["ltv"], month="month")
    assert league.loc[league["champion"], "spearman"].min() > 0.1
