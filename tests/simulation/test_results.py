"""Statistics, repeatability and the published reference values."""

import os
import signal
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from simulation_pools import curve, loans, mixed

from lossbook.simulation import (
    Dependence,
    Exposure,
    _chunks,
    build_pool,
    expect,
    simulate,
    simulate_subsamples,
    tables,
)
from lossbook.simulation._result import LOSSES
from lossbook.simulation._statistics import Distribution


def test_statistics_of_a_known_sample():
    law = Distribution(np.arange(1000.0, 0, -1), np.full(1000, 0.001))
    assert law.quantile(0.99).value == 990
    assert law.shortfall(0.99).value == pytest.approx(995.5)
    atoms = Distribution(np.array([0.0, 10, 10, 50]), np.array([0.8, 0.1, 0.08, 0.02]))
    assert atoms.shortfall(0.9).value == pytest.approx(18)
    assert atoms.tail_weights(0.9) @ atoms.values == pytest.approx(18)


@pytest.mark.parametrize(
    ("dependence", "stratify"),
    [(Dependence(), True), (Dependence(), False), (Dependence(degrees_of_freedom=6), True)],
)
def test_stated_errors_match_the_spread_over_seeds(dependence, stratify):
    pool = build_pool(*mixed(400, scale=0.3), horizon=6)
    runs = (
        simulate(pool, dependence, seed=seed, stratify=stratify, threads=1) for seed in range(60)
    )
    found = np.array(
        [[r.mean(), r.quantile(0.95, month=3), r.quantile(0.999), r.shortfall(0.99)] for r in runs]
    )
    stated = np.sqrt((found[..., 1] ** 2).mean(axis=0))
    assert stated / found[..., 0].std(axis=0, ddof=1) == pytest.approx(1, abs=0.33)


def test_stratifying_sharpens_the_tail():
    pool = build_pool(loans(5000, term_months=1), curve("a", 0.05), horizon=1)
    plain, sharp = (
        np.std([simulate(pool, seed=seed, stratify=on).quantile(0.999).value for seed in range(10)])
        for on in (False, True)
    )
    assert sharp < plain / 3


def test_contributions_add_up_and_follow_the_risk():
    frame, curves = mixed(600)
    result = simulate(build_pool(frame.assign(segment=frame["curve"]), curves), scenarios=2000)
    parts = result.contributions(0.99).set_index("segment")
    assert parts["shortfall"].sum() == pytest.approx(result.shortfall(0.99).value, rel=1e-9)
    exact = result.expected.by_loan.groupby(frame["curve"])["credit_loss"].sum()
    assert parts["credit_loss"].tolist() == pytest.approx(exact.tolist())
    assert (parts["shortfall"] > parts["credit_loss"] + parts["vt_loss"]).all()
    assert parts["shortfall"].idxmax() == "b"
    assert np.array_equal(result.paths()[:, -1], result.outcomes())


def fingerprint(result):
    parts = [result.paths(m) for m in ("total_loss", "vts", "default_exposure")]
    parts += [result.expected.by_month.to_numpy(), result.expected.by_loan["vt_loss"].to_numpy()]
    parts += [result.contributions()["shortfall"].to_numpy(), np.array(result.quantile(0.999))]
    return b"".join(part.tobytes() for part in parts)


@pytest.mark.parametrize(("by_loan", "persistence"), [(False, None), (True, None), (False, 0.9)])
def test_threads_and_shards_change_no_byte(by_loan, persistence):
    frame, curves = mixed(60 if by_loan else 9000)
    pool = build_pool(frame.assign(segment=frame["term_months"]), curves, horizon=24)
    matrix = pd.DataFrame(0.2 + 0.8 * np.eye(60), pool.loan_id[:60], pool.loan_id[:60])
    dependence = Dependence(
        loan_matrix=matrix if by_loan else None, lgd_volatility=0.1, persistence=persistence
    )
    ways = [{"threads": 1}, {"threads": 5}, {"threads": 2, "shards": 3}, {"shards": 50}]
    found = {fingerprint(simulate(pool, dependence, scenarios=300, **way)) for way in ways}
    assert len(found) == 1
    assert fingerprint(simulate(pool, dependence, scenarios=300, seed=1)) not in found


def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    frame, curves = mixed(6000)
    pool = build_pool(frame.assign(segment=np.arange(6000) % 40), curves, horizon=12)
    alone = fingerprint(simulate(pool))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    # Dask would otherwise knock at the dead worker's door for 30 seconds.
    patience = dask.config.set({"distributed.comm.timeouts.connect": "8s"})
    with (
        patience,
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
    ):
        scheduler, unfinished = cluster.scheduler, []
        victim = cluster.workers[0]
        address = victim.worker_address

        def kill_a_busy_worker(_):
            if not unfinished:
                unfinished.append(len(scheduler.workers[address].processing))
                os.kill(victim.pid, signal.SIGKILL)
                time.sleep(0.1)

        result = simulate(
            pool, scheduler=cluster.scheduler_address, shards=40, progress=kill_a_busy_worker
        )
        assert unfinished[0] > 0
        assert address not in scheduler.workers
    assert fingerprint(result) == alone


def test_the_check_on_the_mean_passes_and_can_fail():
    frames = mixed(500)
    result = simulate(build_pool(*frames), scenarios=2000)
    assert tables.agreement(result)[0]
    other = expect(build_pool(*frames, exposure=Exposure(cpr=0.2)))
    passed, message, _ = tables.agreement(replace(result, expected=other))
    assert not passed
    assert "standard errors apart" in message
    rare = simulate(build_pool(loans(), curve("a", 1e-7)))
    assert tables.agreement(rare)[0]


@pytest.fixture(scope="module")
def reference_pool(shared_data):
    folder = shared_data / "reference-pool"
    return build_pool(pd.read_csv(folder / "pool.csv"), pd.read_csv(folder / "curves.csv"))


def tail_ratios(risk, expected):
    tail = risk[(risk["level"] == 0.999) & (risk["month"] == 60)].set_index("measure")["quantile"]
    credit, vt = expected.by_month[["credit_loss", "vt_loss"]].sum()
    return tail[list(LOSSES)].to_numpy() / [credit, vt, credit + vt]


def test_reference_pool(reference_pool):
    result = simulate(reference_pool)
    years = tables.build_tables(result, Dependence())["by_year"]
    exact = {
        "defaults": [533.19, 583.38, 410.11, 190.44, 46.78],
        "vts": [496.67, 534.71, 276.20, 65.40, 5.97],
        "credit_loss": [3_127_708, 2_561_061, 1_207_050, 338_272, 42_288],
        "vt_loss": [1_264_003, 1_058_568, 380_866, 56_263, 2_588],
    }
    for measure, values in exact.items():
        assert years[measure].tolist() == pytest.approx(
            values, abs=0.5 if "loss" in measure else 0.005
        )
        for year, value in enumerate(np.cumsum(values), 1):
            mean, error = result.mean(measure, 12 * year)
            assert abs(mean - value) < 4 * error
    assert tail_ratios(result.risk(), result.expected) == pytest.approx(
        [4.16, 1.10, 3.27], rel=0.03
    )


def test_reference_pool_sub_sampled(reference_pool):
    result = simulate_subsamples(reference_pool, loans=1000, subruns=100)
    assert tail_ratios(result.risk, result.expected) == pytest.approx([4.38, 2.09, 3.45], rel=0.03)
    assert "overstates the tail" in result.notes[0]


def test_rough_hazards_are_the_sums_of_each_loans_own_rates(monkeypatch):
    monkeypatch.setattr(_chunks, "_LOANS_AT_ONCE", 7)
    rng, ages = np.random.default_rng(0), np.arange(25)
    rate = rng.uniform(0, 0.05, 30)
    curves = pd.concat(
        pd.DataFrame({"curve": n, "month": ages, "cum_pd": 1 - (1 - h) ** ages, "cum_vt": 0.0})
        for n, h in enumerate(rate)
    )
    loans = pd.DataFrame({"curve": rng.permutation(30), "age_months": rng.integers(0, 24, 30)})
    loans = loans.assign(loan_id=range(30), balance=1, apr=0, term_months=24, lgd=1, lgvt=1)
    found = _chunks.rough_hazards(build_pool(loans, curves, horizon=12))
    months = np.minimum(24 - loans["age_months"], 12)
    np.testing.assert_allclose(found, [rate[loans["curve"]] * months, 0 * rate], atol=1e-6)
