"""How often the lights turn red, by repeated simulation, and what they do with little data."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy import special, stats

from lossbook.validation import _draws, _lights, discrimination, pool, provision, stability
from lossbook.validation._continuous import common_error
from lossbook.validation._settings import BacktestSettings
from lossbook.validation.drift import Population, driver_stability, moved_by_ageing

SETTINGS = BacktestSettings()
SIGNIFICANCE = BacktestSettings(materiality=100)
LOANS, YEARS = 4000, 4


def yearly_counts(random, rate, rho, size, loans=LOANS):
    shocked = (special.ndtri(rate) + np.sqrt(rho) * random.normal(size=size)) / np.sqrt(1 - rho)
    return random.binomial(loans, special.ndtr(shocked))


def one_backtest(random, rho, multiplier=1.0, settings=SIGNIFICANCE):
    """A model of the right form, calibrated on a history of its own, against a new year.

    As the engine's do under a copula, its scenarios know each exposure but not each LGD.
    """

    def amounts(count):
        return random.gamma(4, 2500, count) * random.beta(1, 1.5, count)

    history = random.binomial(LOANS * YEARS, 0.02)
    exposure, share = random.gamma(4, 2500, history), random.beta(1, 1.5, history)
    rate, lgd = history / (LOANS * YEARS), np.average(share, weights=exposure)
    counts = yearly_counts(random, rate, rho, (4000, 1))
    forecast = pool.Forecast(
        events=np.array([rate * LOANS]),
        exposure=np.array([rate * LOANS * 10_000]),
        loss=np.array([rate * LOANS * 10_000 * lgd]),
        simulated=counts,
        simulated_loss=lgd * random.gamma(4 * counts, 2500),
        chances=np.full(LOANS, rate),
        variation=pool.severity_variation(exposure, share),
        history=history,
    )
    hit = np.arange(LOANS) < yearly_counts(random, 0.02 * multiplier, rho, None)
    outcomes = pd.DataFrame({"event": hit, "months": 1, "censored": False, "exposure": 1e4})
    outcomes["loss"] = np.r_[amounts(hit.sum()), np.zeros((~hit).sum())]
    verdicts = pool.compare(forecast, outcomes, True, settings).verdicts
    return verdicts["events"].light, verdicts["loss"].light


def assert_near_the_stated_levels(lights):
    lights = np.asarray(lights)
    for count, level in (((lights == "red").sum(), 0.01), ((lights != "green").sum(), 0.05)):
        low, high = stats.binom.interval(0.998, len(lights), level)
        assert low <= count <= high


@pytest.fixture
def fewer_draws(monkeypatch):
    monkeypatch.setattr(_draws, "DRAWS", 4000)


@pytest.mark.parametrize("rho", [0.0, 0.05])
def test_a_right_forecast_is_red_as_rarely_as_stated(rho, fewer_draws):
    random = np.random.default_rng(1)
    for lights in zip(*(one_backtest(random, rho) for _ in range(400)), strict=True):
        assert_near_the_stated_levels(lights)


def test_doubled_vt_rates_turn_red(fewer_draws):
    random = np.random.default_rng(2)
    assert [one_backtest(random, 0.0, 2)[0] for _ in range(40)] == ["red"] * 40


def test_doubled_defaults_are_seldom_green_however_wide_the_band(fewer_draws):
    random = np.random.default_rng(2)
    lights = [one_backtest(random, 0.015, 2, SETTINGS)[0] for _ in range(100)]
    assert lights.count("green") < 15 and lights.count("red") > 45


@pytest.mark.parametrize(
    ("spread", "realised", "light"),
    [
        (60, 120, "green"),
        (60, 139, "amber"),
        (60, 70, "amber"),
        (20, 145, "amber"),
        (30, 165, "red"),
    ],
)
def test_a_material_miss_is_never_green(spread, realised, light):
    draws = np.random.default_rng(6).normal(100, spread, 20_000)
    assert _lights.judge_draws(100, realised, draws, 100, SETTINGS).light == light


def test_a_right_lgd_with_a_cycle_is_red_far_less_often_once_the_cycle_is_allowed_for():
    random, years, red = np.random.default_rng(8), np.arange(1800) // 300, np.zeros(2)
    errors = []
    for _ in range(300):
        losses = random.normal(0.4, 0.3, 1800) + random.normal(0, 0.06, 6)[years]
        past, new = losses[:1500], losses[1500:]
        errors.append(common_error(past - past.mean(), years[:1500]))
        for place, common in enumerate((None, errors[-1])):
            verdict = _lights.judge_mean([past.mean()] * 300, new, 1500, SIGNIFICANCE, common)
            red[place] += verdict.light == "red"
    sizes = np.array([error.size for error in errors])
    assert np.sqrt(np.mean(sizes**2)) == pytest.approx(0.06 * np.sqrt(1.2), rel=0.06)
    assert red[0] > 100 and red[1] < 12


def test_a_provisions_cost_is_what_hindsight_would_have_provided():
    rows = [
        # ecl, lifetime, event, months, censored, loss, ecl_today
        (10, 30, "default", 6, False, 500, 400),
        (10, 30, "default", 14, False, 500, 400),
        (10, 30, None, 18, False, np.nan, 25),
        (30, 30, None, 18, False, np.nan, 25),
        (30, 30, "settled", 3, False, np.nan, np.nan),
        (30, 30, "removed", 3, True, np.nan, np.nan),
    ]
    columns = ["ecl", "ecl_lifetime", "event", "months", "censored", "loss", "ecl_today"]
    loans = pd.DataFrame(rows, columns=columns).assign(ecl_12m=10, apr=0.12)
    cost = [500 / 1.01**6, 0, 0, 25 / 1.01**18, 0, 27.5]
    assert provision.performing_cost(loans) == pytest.approx(cost)
    then = pd.DataFrame({"loan_id": ["a"], "default_month": pd.Timestamp("2020-01")})
    then = then.assign(exposure=1000, discount_rate=0.12, completed_lgd=0.4)
    revised = provision.revisions(then, then.assign(completed_lgd=0.5), dt.date(2020, 4, 1))
    assert revised == pytest.approx([100 * 1.01**3])


def test_ageing_excuses_only_the_drivers_that_it_moves():
    drivers = ["age_months", "apr", "behaviour_score"]
    before = pd.DataFrame(np.random.default_rng(9).normal(size=(3000, 3)), columns=drivers)

    def lights(months_older, share_new):
        ageing = moved_by_ageing(drivers, months_older, share_new, at_default=False)
        table = driver_stability([Population("pool", before, before + 1, ageing)], SETTINGS)
        return table["light"].tolist()

    assert lights(12, 0.0) == ["ageing", "ageing", "red"]
    assert lights(5, 0.4) == ["ageing", "red", "red"]
    assert lights(-5, 0.8) == ["red", "red", "red"]


def lgd_light(random, rise):
    """300 defaults, of which 30% lose nothing, against the mean of 1,000 earlier ones."""
    losses = random.beta(2, 2, 1300) * (random.random(1300) > 0.3)
    predicted = np.full(300, losses[300:].mean())
    return _lights.judge_mean(predicted, losses[:300] + rise, 1000, SETTINGS).light


def test_a_right_lgd_is_red_as_rarely_as_stated_and_ten_points_more_is_red():
    random = np.random.default_rng(3)
    assert_near_the_stated_levels([lgd_light(random, 0) for _ in range(1500)])
    assert np.mean([lgd_light(random, 0.1) == "red" for _ in range(200)]) > 0.95


def test_a_persistent_factor_gives_the_spread_of_loans_simulated_one_by_one():
    random, totals = np.random.default_rng(4), []
    root = np.linalg.cholesky(0.8 ** np.abs(np.arange(6)[:, None] - np.arange(6)))
    for _ in range(2000):
        factor = (root @ random.normal(size=6))[:, None]
        assets = np.sqrt(0.1) * factor + np.sqrt(0.9) * random.normal(size=(6, 200))
        totals.append((assets < special.ndtri(0.05)).sum())
    draws = _draws.correlated_total([10] * 6, [200] * 6, 0.1, 0.8, history=0)
    assert stats.ks_2samp(totals, draws).pvalue > 0.01


def test_stored_quantiles_give_back_their_law():
    levels = np.array([0.0005, 0.005, 0.025, 0.25, 0.5, 0.75, 0.975, 0.995, 0.9995])
    law = stats.nbinom(8, 0.1)
    draws = _draws.from_quantiles(levels, law.ppf(levels)[:, None])
    assert _lights.band(draws, 0.05)[:, 0].tolist() == law.ppf([0.025, 0.975]).tolist()
    assert (draws.mean(), draws.std()) == pytest.approx((law.mean(), law.std()), rel=0.03)


def test_censored_loans_leave_the_forecast_when_they_leave_the_tape():
    random, loans, months = np.random.default_rng(5), 40_000, 6
    event, sale = random.geometric(0.1, loans), random.geometric(0.2, loans)
    happened = event <= np.minimum(sale, months)
    outcomes = pd.DataFrame(
        {"months": np.minimum(np.minimum(event, sale), months), "censored": ~happened & (sale < 6)}
    )
    seen = pool.still_followed(outcomes, np.ones(loans), months)
    np.testing.assert_allclose(seen, 0.8 ** np.arange(months), atol=0.01)
    expected = loans * 0.1 * 0.9 ** np.arange(months) @ seen
    assert happened.sum() == pytest.approx(expected, rel=0.02)


def test_a_miss_splits_into_frequency_exposure_and_severity():
    # 10 events of 100 losing 50%, against 20 events of 120 losing 25%.
    parts = pool.split_miss(np.array([10, 1000, 500]), np.array([20, 2400, 600]))
    assert parts == {"frequency": 500, "exposure": 200, "severity": -600}
    assert sum(pool.split_miss(np.zeros(3), np.array([1, 90, 40])).values()) == 40


@pytest.mark.parametrize(
    ("expected", "realised", "light"),
    [
        (2, 0, "too little data"),
        (2, 2, "too little data"),
        (2, 15, "red"),
        (0, 3, "red"),
        (0, 0, "too little data"),
        (50, 0, "red"),
        (50, 66, "amber"),
        (50, 52, "green"),
        (1e6, 1.01e6, "green"),
        (50, np.nan, "too little data"),
    ],
)
def test_few_events_are_never_green(expected, realised, light):
    draws = np.random.default_rng(6).poisson(expected, 20_000)
    assert _lights.judge_draws(expected, realised, draws, expected, SETTINGS).light == light


def test_thin_means_rankings_and_drivers_are_never_green():
    lights = [
        _lights.judge_mean([], [], 100, SETTINGS).light,
        _lights.judge_mean([0.4] * 5, [0.3, 0.5, 0.4, 0.4, 0.4], 100, SETTINGS).light,
        _lights.judge_mean([0.4] * 50, [np.nan] * 50, 100, SETTINGS).light,
        _lights.judge_ranking(discrimination([0.1] * 99 + [1], [0] * 99 + [1]), SETTINGS).light,
        _lights.judge_stability(stability(range(1000), [500] * 3), SETTINGS),
        _lights.judge_ranking(
            discrimination(
                range(100), [i in (*range(0, 50, 12), *range(70, 100, 4)) for i in range(100)]
            ),
            SETTINGS,
        ).light,
        _lights.judge_stability(stability([], []), SETTINGS),
    ]
    assert set(lights) == {"too little data"}


def test_a_model_that_cannot_rank_is_red():
    tied = discrimination([0.1] * 500, [1] * 50 + [0] * 450)
    assert _lights.judge_ranking(tied, SETTINGS).light == "red"


@pytest.mark.parametrize(("shift", "light"), [(0, "green"), (0.4, "amber"), (0.7, "red")])
def test_stability_thresholds(shift, light):
    before, after = np.random.default_rng(7).normal(size=(2, 5000))
    assert _lights.judge_stability(stability(before, after + shift), SETTINGS) == light


def test_red_must_be_rarer_than_amber():
    with pytest.raises(ValidationError, match="red_level must not be above amber_level"):
        BacktestSettings(red_level=0.1)
