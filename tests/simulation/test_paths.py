"""Monthly paths: the plain AR(1), and a cycle around each loan's own chances."""

import pickle

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from simulation_pools import curve, loans, mixed

from lossbook.errors import InputError
from lossbook.simulation import Dependence, _simd, build_pool, expect, simulate, tables
from lossbook.simulation._dependence import Cycle, Process
from lossbook.simulation._paths import autoregression
from lossbook.simulation._shard import Shard
from lossbook.simulation.own_chances import HandBacks, PriceRisk, with_collateral


def loadings(law, months):
    """VTs rise with defaults, in a calm law and a rare wild one."""
    path = (0.35, 0.9)[law] * autoregression(0.95, months)
    return {"default": path, "vt": 0.5 * path, "news": np.tri(months)}


CYCLE = Dependence(cycle=Cycle((Process(np.array([0.9, 0.1]), loadings),), {"default": 0.05}))
PRICES = PriceRisk(volatility=0.1, correlation=-0.6, vt_slope=2, hand_back_slope=5)


@pytest.mark.parametrize(("rho", "phi"), [(0.05, 0.9), (0.5, 0.5), (0.9, 0.99)])
def test_two_months_meet_the_bivariate_normal(rho, phi):
    pool = build_pool(loans(term_months=2), curve("a", 0.1))
    found = expect(pool, Dependence(correlation=rho, persistence=phi)).by_month["defaults"]
    level, link = special.ndtri(0.1), rho * phi

    def second_alone(x):
        return stats.norm.pdf(x) * special.ndtr((level - link * x) / np.sqrt(1 - link**2))

    exact = integrate.quad(second_alone, level, 10)[0]
    assert found[:2].tolist() == pytest.approx([0.1, exact], rel=2e-5)


def test_a_path_with_no_memory_leaves_the_curves_as_they_are():
    pool = build_pool(*mixed(200))
    found = expect(pool, Dependence(correlation=0.3, persistence=0)).by_month
    assert found.to_numpy() == pytest.approx(expect(pool).by_month.to_numpy(), rel=1e-5)


def test_a_cycle_keeps_each_loans_own_chances_and_severities():
    frame, curves = mixed(3000, scale=2)
    frame["segment"] = frame["curve"] + frame["term_months"].astype(str)
    pool = with_collateral(build_pool(frame, curves), prices=PRICES)
    result = simulate(pool, CYCLE, scenarios=4000)
    exact = expect(pool)
    assert result.expected.by_month.equals(exact.by_month)
    for measure in ("defaults", "vts", "credit_loss", "vt_loss"):
        for month in (1, 12, 60):
            wanted = exact.by_month[measure][:month].sum()
            assert result.mean(measure, month).value == pytest.approx(wanted, rel=0.006)
    each = exact.by_loan.groupby(pool._segment)["credit_loss"].sum()
    for code, sums in result._sums.segments.items():
        mean = sums[:-1, 0].sum(axis=1) @ result._draws.weight * result._units.loss
        assert mean == pytest.approx(each[code], rel=0.04)
    rate = result.outcomes("credit_loss") / result.outcomes("default_exposure")
    assert np.corrcoef(rate, result.outcomes("defaults"))[0, 1] > 0.2


def test_a_mixture_of_laws_has_its_own_tail():
    pool = build_pool(loans(20_000, term_months=1), curve("a", 0.02), horizon=1)
    result = simulate(pool, CYCLE, scenarios=4000)
    sigmas = np.array([0.35, 0.9]) * 0.02 / stats.norm.pdf(special.ndtri(0.02))

    def rate(level):
        return special.ndtr(level / np.sqrt(1 + sigmas**2)) @ [0.9, 0.1]

    grid = np.linspace(-3, -1, 2001)
    level = np.interp(0.02, [rate(each) for each in grid], grid)
    for alpha in (0.5, 0.95, 0.999):
        shift = special.ndtri(result.quantile(alpha, "defaults").value / 20_000) - level
        assert special.ndtr(-shift / sigmas) @ [0.9, 0.1] == pytest.approx(1 - alpha, rel=0.08)


@pytest.mark.parametrize("dependence", [CYCLE, Dependence(persistence=0.9)])
def test_sure_events_happen_once(dependence):
    frame = loans(300, curve=["a", "b", "c"] * 100)
    curves = [curve("a", 1.0, 0.5), curve("b", 0.0, 1.0), curve("c", 0.0)]
    result = simulate(build_pool(frame, pd.concat(curves)), dependence, scenarios=50)
    assert set(result.outcomes("defaults")) == set(result.outcomes("vts", 1)) == {100}
    assert tables.agreement(result)[0]


@pytest.mark.parametrize("dependence", [CYCLE, Dependence(), Dependence(persistence=0.9)])
def test_hand_backs_keep_their_mean_and_take_nothing_from_other_events(dependence):
    plain, ones = build_pool(*mixed(1500), horizon=40), np.ones(1500)
    terms = HandBacks(plain._instalments, 0.2 * ones, 0.3 * ones, plain.balance / 3, 0.15 * ones)
    pool = with_collateral(plain, hand_backs=terms, prices=PRICES)
    result = simulate(pool, dependence, scenarios=3000)
    found = result.expected.by_loan
    assert found["credit_loss"].equals(expect(plain, dependence).by_loan["credit_loss"])
    if dependence.persistence is None:
        assert found["hand_backs"].to_numpy() == pytest.approx(0.06 * (terms.month <= 40))
    assert tables.agreement(result)[0]
    parts = sum(result.outcomes(f"{kind}_loss") for kind in ("credit", "vt", "hand_back"))
    assert result.outcomes() == pytest.approx(parts)
    assert result.quantile(0.99, "hand_back_loss").value > 3 * result.mean("hand_back_loss").value
    again = simulate(pool, dependence, scenarios=3000, shards=2, threads=1)
    assert np.array_equal(result.paths("hand_back_loss"), again.paths("hand_back_loss"))


@pytest.mark.parametrize("dependence", [CYCLE, Dependence()])
def test_a_loan_that_is_handed_back_has_no_other_event(dependence):
    pool, ones = build_pool(loans(100), curve("a", 0.05, 0.05)), np.ones(100)
    terms = HandBacks(12 * ones, 0.95**24 * ones, ones, ones, ones)
    result = simulate(with_collateral(pool, hand_backs=terms), dependence, scenarios=200)
    assert set(sum(result.outcomes(each) for each in ("defaults", "vts", "hand_backs"))) == {100}


def test_a_shard_that_comes_over_the_wire_gives_the_same_bytes(monkeypatch):
    run = Shard.run

    def remotely(shard, *arguments):
        buffers = []
        message = pickle.dumps(shard, 5, buffer_callback=buffers.append)
        return run(pickle.loads(message, buffers=[each.raw().tobytes() for each in buffers]))

    pool, defaults_alone = build_pool(*mixed(100)), Dependence(persistence=0.9)
    here = simulate(pool, defaults_alone, scenarios=50).paths()
    monkeypatch.setattr(Shard, "run", remotely)
    assert np.array_equal(simulate(pool, defaults_alone, scenarios=50).paths(), here)


def test_stated_errors_match_the_spread_between_seeds():
    pool, dependence = build_pool(*mixed(400), horizon=24), Dependence(persistence=0.8)
    runs = [simulate(pool, dependence, scenarios=1000, seed=seed, threads=1) for seed in range(40)]
    for estimates in ([r.mean() for r in runs], [r.quantile(0.99) for r in runs]):
        values, errors = np.transpose(estimates)
        assert 0.7 < values.std() / errors.mean() < 1.4


def test_the_arithmetic_meets_scipy():
    x = np.linspace(-12, 12, 999).astype(np.float32)
    tail = numba.njit(lambda value: _simd.normal_tail(value)[0])
    assert [tail(each) for each in x] == pytest.approx(special.ndtr(-abs(x)), rel=2e-5, abs=0)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"persistence": 1.5}, "from 0 to 1"),
        ({"persistence": 0.9, "degrees_of_freedom": 4}, "cannot be used with"),
        ({"persistence": 0.9, "correlation": 0.95}, "at most 0.9"),
    ],
)
def test_what_a_path_cannot_do_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        Dependence(**terms)
