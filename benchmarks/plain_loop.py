"""The plain numba loop, whose time is the unit of the other benchmarks.

It draws a normal and a uniform for every loan and scenario, and looks up months only for events.
It shares no code with the engine, and has the paper's settings.

    from plain_loop import plain_loop, reference_pool
    unit = plain_loop(*reference_pool()).seconds
"""

# Inside numba, np.random has a stream for each thread.
# ruff: noqa: NPY002

import math
import time
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from scipy.special import ndtri

REFERENCE_POOL = Path(__file__).parents[2] / "shared" / "data" / "reference-pool"
HORIZON, CORRELATION, CPR, CLEAN_LAG, DIRTY_LAG, DIRTY_SHARE = 60, 0.05, 0.15, 3, 8, 0.4


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float
    credit_loss: np.ndarray
    vt_loss: np.ndarray


def reference_pool(folder: Path = REFERENCE_POOL) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The loans and curves in a folder with pool.csv and curves.csv."""
    if not (folder / "pool.csv").is_file():
        raise SystemExit(f"There is no pool.csv in {folder}. Name a folder that has one.")
    return pd.read_csv(folder / "pool.csv"), pd.read_csv(folder / "curves.csv")


def seasoned(loans: pd.DataFrame, curves: pd.DataFrame, column: str) -> np.ndarray:
    """Each loan's cumulative chance in months 1 to HORIZON, flat after maturity."""
    wide = curves.pivot(index="curve", columns="month", values=column)
    row, values = wide.index.get_indexer(loans["curve"])[:, None], wide.to_numpy()
    age, term = loans[["age_months"]].to_numpy(), loans[["term_months"]].to_numpy()
    ahead = values[row, np.minimum(age + np.arange(1, HORIZON + 1), term)]
    return (ahead - values[row, age]) / (1 - values[row, age])


def balances(loans: pd.DataFrame) -> np.ndarray:
    """Each loan's balance after 0 to HORIZON - 1 more instalments, with prepayment."""
    paid, growth = np.arange(HORIZON), 1 + loans[["apr"]].to_numpy().clip(1e-7) / 12
    left = loans[["term_months"]].to_numpy() - loans[["age_months"]].to_numpy()
    share = ((growth**left - growth**paid) / (growth**left - 1)).clip(0)
    return loans[["balance"]].to_numpy() * share * (1 - CPR) ** (paid / 12)


@numba.njit(parallel=True)
def _loop(cum_pd, cum_vt, life_pd, life_vt, owed, lgd, lgvt, scenarios):
    losses = np.zeros((scenarios, 2, HORIZON))
    for scenario in numba.prange(scenarios):
        np.random.seed(scenario)
        factor = math.sqrt(CORRELATION) * np.random.standard_normal()
        for loan in range(len(owed)):
            latent = factor + math.sqrt(1 - CORRELATION) * np.random.standard_normal()
            v = np.random.random()
            if latent > life_pd[loan] and v > life_vt[loan]:
                continue
            default, vt = np.searchsorted(cum_pd[loan], latent), np.searchsorted(cum_vt[loan], v)
            lag = DIRTY_LAG if np.random.random() < DIRTY_SHARE else CLEAN_LAG
            exposure = owed[loan, max(0, min(default, vt) - lag)]
            if default <= vt:
                losses[scenario, 0, default] += exposure * lgd[loan]
            else:
                losses[scenario, 1, vt] += exposure * lgvt[loan]
    return losses


def plain_loop(
    loans: pd.DataFrame, curves: pd.DataFrame, scenarios: int = 10_000, threads: int | None = None
) -> Timing:
    """Time the loop alone: compilation and the building of its tables are left out."""
    cum_pd, cum_vt = (
        np.ascontiguousarray(seasoned(loans, curves, c)) for c in ("cum_pd", "cum_vt")
    )
    cum_pd = ndtri(cum_pd)  # thresholds for the latent normal, which saves a Φ for every draw
    tables = (cum_pd, cum_vt, cum_pd[:, -1].copy(), cum_vt[:, -1].copy(), balances(loans))
    tables += (loans["lgd"].to_numpy(float), loans["lgvt"].to_numpy(float))
    numba.set_num_threads(threads or numba.config.NUMBA_NUM_THREADS)
    _loop(*tables, 1)
    wall, cpu = time.perf_counter(), time.process_time()
    losses = _loop(*tables, scenarios).sum(axis=2)
    return Timing(time.perf_counter() - wall, time.process_time() - cpu, *losses.T)
