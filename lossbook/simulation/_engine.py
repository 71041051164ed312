"""The simulation's entry point."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from lossbook.core.threads import cores
from lossbook.errors import InputError
from lossbook.simulation._chunks import rough_hazards, split
from lossbook.simulation._cluster import run_on_cluster
from lossbook.simulation._dependence import Dependence, loadings, matrix_root
from lossbook.simulation._expectation import gather
from lossbook.simulation._paths import Paths, draw_paths, prices_alone
from lossbook.simulation._pool import Pool, require_between
from lossbook.simulation._result import Simulation
from lossbook.simulation._scenarios import Scenarios, draw_scenarios, loss_direction
from lossbook.simulation._shard import Shard
from lossbook.simulation._sums import Sums, Units

# Each thread holds 32 bytes for each scenario and month.
_SCENARIO_MONTHS = 120_000_000
_MEMORY_FOR_THREADS = 2**31


def simulate(
    pool: Pool,
    dependence: Dependence | None = None,
    *,
    scenarios: int = 10_000,
    seed: int = 0,
    stratify: bool = True,
    threads: int | None = None,
    shards: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Simulate every loan of the pool, month by month.

    The result does not depend on `threads` (default: every core), on `shards`, or on `scheduler`,
    the address of a `dask.distributed` cluster. `progress` is called with each count of loans done.
    """
    dependence = dependence or Dependence()
    require_between("scenarios", scenarios, 2, _SCENARIO_MONTHS // max(pool.horizon, 12))
    require_between("seed", seed, 0, 2**64 - 1)
    for name, value in (("threads", threads), ("shards", shards)):
        if value is not None and value < 1:
            raise InputError(f"{name} is {value}: give 1 or more.")
    correlations = loadings(pool, dependence)
    root, repairs = matrix_root(pool, dependence)
    hazards = rough_hazards(pool)
    chunks = split(pool, hazards)

    by_loan = dependence.loan_matrix is not None
    chances = np.minimum(hazards[0], 1)
    risk = pool.balance * chances + 1e-12
    pull = risk if by_loan else np.bincount(pool._factor, risk, len(root)) * np.sqrt(correlations)
    typical = float(np.clip(chances.mean(), 1e-4, 0.9))
    direction = loss_direction(root, pull / risk.sum(), typical, dependence.degrees_of_freedom)
    draws: Scenarios | Paths
    if dependence.has_paths:
        stratify = stratify and bool(dependence.cycle or direction is not None)
        factors = root, correlations, direction
        draws = draw_paths(pool, dependence, factors, scenarios, seed, stratify)
    else:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,)))
        draws = draw_scenarios(root, direction, dependence, scenarios, rng, stratify=stratify)

    prices = getattr(draws, "prices", None) or prices_alone(pool, draws.weight, seed)

    units = Units.of(pool, dependence)
    light = replace(dependence, loan_matrix=None, factor_matrix=None, cycle=None)
    whole = Shard(pool, chunks, light, correlations, draws, prices, by_loan, units, seed)
    if scheduler:
        sums = run_on_cluster(whole, scheduler, shards, progress)
    else:
        threads = threads or max(
            1, min(cores(), _MEMORY_FOR_THREADS // (32 * scenarios * pool.horizon))
        )
        parts = whole.divide(shards) if shards else [whole]
        sums = reduce(Sums.add, (part.run(threads, progress) for part in parts))
    expected = gather(pool, chunks, (sums.means.pop(chunk.number) for chunk in chunks))
    return Simulation(pool, expected, pool.notes + repairs, draws, sums, units)
