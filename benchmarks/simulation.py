"""The engine against the plain loop and CCruncher. Prints a Markdown table.

    python benchmarks/simulation.py [--pool FOLDER] [--ccruncher BINARY]

Times are elapsed seconds, so use an idle machine. The engine's time runs from a built pool to the
quantiles and includes the exact expectation; it is the median of five runs.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import ccruncher
import numpy as np
import pandas as pd
from plain_loop import REFERENCE_POOL, plain_loop, reference_pool
from scipy import optimize, stats

from lossbook.pipelines import _simulate
from lossbook.pipelines._commands.simulate import command as simulate_command
from lossbook.simulation import (
    Dependence,
    Pool,
    Simulation,
    build_pool,
    expect,
    simulate,
    simulate_subsamples,
)
from lossbook.simulation._engine import cores
from lossbook.simulation._result import LOSSES

Frames = tuple[pd.DataFrame, pd.DataFrame]
PATH = Dependence(persistence=0.9)
Rows = Iterator[tuple[str, str, str]]


def seconds(
    pool: Pool, scenarios: int, threads: int, runs: int = 5, dependence: Dependence | None = None
) -> float:
    simulate(pool.select(np.arange(10)), dependence, scenarios=10)  # loads the kernels
    times = []
    for seed in range(runs):
        start = time.perf_counter()
        simulate(pool, dependence, scenarios=scenarios, seed=seed, threads=threads).risk()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def command(folder: Path, scenarios: int, threads: int) -> tuple[float, float]:
    """The seconds that `lossbook simulate` spends simulating, and those that it spends after."""
    marks = []

    def timed(*arguments: Any, **options: Any) -> Simulation:
        marks.append(time.perf_counter())
        result = simulate(*arguments, **options)
        marks.append(time.perf_counter())
        return result

    with (
        TemporaryDirectory() as out,
        redirect_stdout(None),
        patch.object(_simulate, "simulate", timed),
    ):
        files = folder / "pool.csv", folder / "curves.csv", Path(out)
        simulate_command(*files, scenarios=scenarios, threads=threads)
        return marks[1] - marks[0], time.perf_counter() - marks[1]


def subprime(loans: pd.DataFrame, curves: pd.DataFrame) -> Frames:
    """Default hazards scaled until 30% of the loans are expected to default."""

    def scaled(power: float) -> pd.DataFrame:
        return curves.assign(cum_pd=1 - (1 - curves["cum_pd"]) ** power)

    def miss(power: float) -> float:
        return expect(build_pool(loans, scaled(power))).by_loan["defaults"].mean() - 0.3

    return loans, scaled(optimize.brentq(miss, 0.01, 100, xtol=0.01))


def curve_for_each_loan(loans: pd.DataFrame, curves: pd.DataFrame) -> Frames:
    rng = np.random.default_rng(0)
    own = pd.DataFrame({"curve": loans["curve"], "own": np.arange(len(loans))}).merge(curves)
    for column in ("cum_pd", "cum_vt"):
        power = rng.lognormal(-0.125, 0.5, len(loans))[own["own"]]
        own[column] = 1 - (1 - own[column]) ** power
    return loans.assign(curve=np.arange(len(loans))), own.assign(curve=own["own"])


def tenfold(folder: Path, scenarios: int, threads: int) -> tuple[float, float]:
    """Seconds, and the peak gigabytes of this whole process."""
    loans, curves = reference_pool(folder)
    loans = pd.concat([loans] * 10, ignore_index=True)
    taken = seconds(build_pool(loans.assign(loan_id=loans.index), curves), scenarios, threads, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return taken, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def against_ccruncher(
    binary: Path, frames: Frames, ours: float, scenarios: int, threads: int
) -> Rows:
    same = ccruncher.grouped(*frames)
    pool = build_pool(*same)
    like = seconds(pool, scenarios, threads)
    theirs = ccruncher.run(binary, *same, scenarios, threads)
    for antithetic, (taken, _) in theirs.items():
        name = "CCruncher with antithetic draws" if antithetic else "CCruncher"
        yield f"against {name}, both on its task (defaults alone)", *ratio(taken, like)
        yield f"against {name}, lossbook with VTs and every curve", *ratio(taken, ours)
    with_path = seconds(pool, scenarios, threads, dependence=PATH)
    yield "against CCruncher on its task, lossbook with a path", *ratio(theirs[False][0], with_path)
    result, losses = simulate(pool, scenarios=scenarios), theirs[False][1]
    error = losses.std() / np.sqrt(len(losses))
    yield (
        "mean credit loss, CCruncher ÷ lossbook",
        f"{losses.mean() / result.mean().value:.3f}",
        f"CCruncher's standard error is {error / losses.mean():.3f}",
    )
    for level in (0.5, 0.95, 0.99, 0.999):
        interval = stats.quantile_test(losses, p=level).confidence_interval()
        own = result.quantile(level).value
        yield (
            f"{level * 100:g}% credit loss, CCruncher ÷ lossbook",
            f"{np.quantile(losses, level) / own:.3f}",
            f"CCruncher's 95% interval is {interval.low / own:.3f} to {interval.high / own:.3f}",
        )
    test = stats.ks_2samp(losses, result.outcomes())
    yield (
        "Kolmogorov-Smirnov distance from CCruncher",
        f"{test.statistic:.4f}",
        f"p = {test.pvalue:.2f}",
    )


def ratio(slow: float, fast: float) -> tuple[str, str]:
    return f"{slow / fast:.3g}×", f"{slow:.2f} s against {fast:.3f} s"


def precision(pool: Pool, scenarios: int, threads: int) -> Rows:
    options = {"scenarios": scenarios, "threads": threads}
    runs = (simulate(pool, seed=seed, **options) for seed in range(20))
    tails = np.array([[run.quantile(0.999, measure) for measure in LOSSES] for run in runs])
    total, errors = tails[:, 2].T / tails[:, 2, 0].mean()
    yield (
        "99.9% total loss over 20 seeds: standard deviation",
        f"{total.std(ddof=1):.2%}",
        f"highest less lowest {np.ptp(total):.2%}; mean stated error {errors.mean():.2%}",
    )
    credit, vt = expect(pool).by_month[["credit_loss", "vt_loss"]].sum()
    sampled = simulate_subsamples(pool, loans=min(1000, len(pool)), **options).risk
    sampled = sampled[(sampled["month"] == pool.horizon) & (sampled["level"] == 0.999)]
    for name, values, how in (
        ("whole pool", tails[:, :, 0].mean(axis=0), "mean of the 20 seeds"),
        ("sub-sampled", sampled["quantile"], "100 sub-runs of 1,000 loans"),
    ):
        ratios = " / ".join(f"{x:.2f}" for x in values / np.array([credit, vt, credit + vt]))
        yield f"99.9% ÷ expected loss (credit / VT / total), {name}", ratios, how


def measure(folder: Path, binary: Path | None, scenarios: int, threads: int) -> Rows:
    # First, because a child process inherits the peak memory of its parent.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        large, peak = process.submit(tenfold, folder, scenarios, threads).result()
    frames = reference_pool(folder)
    start = time.perf_counter()
    pool = build_pool(*frames)
    built = time.perf_counter() - start
    ours = seconds(pool, scenarios, threads)
    yield (
        f"{len(pool):,} loans, {scenarios:,} scenarios, {threads} threads",
        f"{ours:.3f} s",
        f"and {built:.3f} s to check and build the pool",
    )
    loop = plain_loop(*frames, scenarios, threads).seconds
    yield "against the plain loop", *ratio(loop, ours)
    with_path = seconds(pool, scenarios, threads, dependence=PATH)
    yield "with a monthly path, against the plain loop", *ratio(loop, with_path)
    yield (
        "the command: simulating ÷ writing its results",
        *ratio(*command(folder, scenarios, threads)),
    )
    if binary:
        yield from against_ccruncher(binary, frames, ours, scenarios, threads)
    yield (
        "two threads against one",
        *ratio(seconds(pool, scenarios, 1), seconds(pool, scenarios, 2)),
    )
    times, detail = ratio(large, ours)
    yield "time for ten times the loans", times, f"{detail}; peak memory {peak:.2f} GB"
    for name, make in (
        ("30% lifetime default", subprime),
        ("a curve for each loan", curve_for_each_loan),
    ):
        other = make(*frames)
        plain = plain_loop(*other, scenarios, threads).seconds
        yield (
            f"{name}, against the plain loop",
            *ratio(plain, seconds(build_pool(*other), scenarios, threads, 3)),
        )
    yield from precision(pool, scenarios, threads)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the simulation engine.")
    parser.add_argument(
        "--pool", type=Path, default=REFERENCE_POOL, help="has pool.csv, curves.csv"
    )
    parser.add_argument("--ccruncher", type=Path, help="a ccruncher-cmd binary")
    parser.add_argument("--scenarios", type=int, default=10_000)
    parser.add_argument("--threads", type=int, default=cores())
    given = parser.parse_args()
    if given.ccruncher and not given.ccruncher.is_file():
        parser.error(f"there is no file {given.ccruncher}")
    binary = given.ccruncher and given.ccruncher.resolve()
    print("| measure | result | detail |\n|---|---|---|")
    for row in measure(given.pool, binary, given.scenarios, given.threads):
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
