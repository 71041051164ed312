"""The sub-sampling of Caenazzo et al. (2023), for comparison with figures made that way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.simulation._dependence import Dependence
from lossbook.simulation._engine import simulate
from lossbook.simulation._expectation import Expectation, expect
from lossbook.simulation._pool import Pool, require_between
from lossbook.simulation._result import LEVELS, LOSSES, year_ends
from lossbook.simulation._statistics import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Subsamples:
    """Averages over sub-runs, each scaled to the whole pool's balance."""

    pool: Pool
    expected: Expectation
    """The whole pool's."""
    notes: tuple[str, ...]
    scenarios: int
    """In each sub-run."""
    risk: pd.DataFrame
    """As `Simulation.risk`, at each year's end. Errors include the choice of loans."""
    _means: dict[str, Estimate]
    _outcomes: dict[str, np.ndarray]


def simulate_subsamples(
    pool: Pool,
    dependence: Dependence | None = None,
    *,
    loans: int = 1000,
    subruns: int = 100,
    levels: Sequence[float] = LEVELS,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
    **options: Any,
) -> Subsamples:
    """Simulate `subruns` random samples of `loans` loans. `options` are those of `simulate`.

    This measures the tail of a pool of `loans` loans, which overstates that of the whole pool.
    """
    require_between("subsample", loans, 1, len(pool))
    require_between("subruns", subruns, 1, 100_000)
    require_between("seed", seed, 0, 2**64 - 1)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
    risks, means, outcomes = [], [], []
    notes: dict[str, None] = {}
    for _ in range(subruns):
        sample = pool.select(np.sort(rng.choice(len(pool), loans, replace=False)))
        if not sample.balance.any():
            raise InputError("A sub-sample has no balance. Take more loans in each.")
        run = simulate(sample, dependence, seed=int(rng.integers(2**63)), **options)
        scale = pool.balance.sum() / sample.balance.sum()
        risk = run.risk(levels, year_ends(pool.horizon)).set_index(["measure", "month", "level"])
        risks.append(risk * scale)
        means.append([np.multiply(run.mean(measure), scale) for measure in LOSSES])
        # Enough of each sub-run to draw the pooled distribution.
        kept = 1 + 1_000_000 // subruns
        outcomes.append([run.outcomes(measure)[:kept] * scale for measure in LOSSES])
        notes |= dict.fromkeys(run.notes)
        if progress:
            progress(loans)
    figures = np.array(risks).reshape(subruns, -1, 2)
    risk = pd.DataFrame(_averaged(figures).reshape(-1, 4), risks[0].index, risks[0].columns)
    warning = (
        f"Sub-sampling overstates the tail: these quantiles are those of a pool of {loans:,} "
        f"loans, scaled up and averaged over {subruns:,} sub-runs. Leave it out to simulate all "
        f"{len(pool):,} loans."
    )
    return Subsamples(
        pool,
        expect(pool, dependence),
        (warning, *notes),
        run.scenarios,
        risk.reset_index(),
        {m: Estimate(*row) for m, row in zip(LOSSES, _averaged(np.array(means)), strict=True)},
        dict(zip(LOSSES, np.concatenate(outcomes, axis=1), strict=True)),
    )


def _averaged(figures: np.ndarray) -> np.ndarray:
    """(figure, [value, error]) from (sub-run, figure, [value, error])."""
    if len(figures) == 1:
        return figures[0]
    values = figures[..., 0]
    return np.stack([values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))], axis=1)
