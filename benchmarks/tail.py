"""How often the year-ahead quantiles of defaults are passed, on generated books with a slow cycle.

    python benchmarks/tail.py [--books 60] [--sigma 0.2 --sigma 0.35 --sigma 0.5]

Each book has five years of history, and goes through the same stages as a run. Its true state is
known, so the chance of passing a quantile is found from many futures, and averaged over books.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from lossbook.assets import pipeline
from lossbook.config import parse_config
from lossbook.store import Store
from lossbook.store.run import Run

MONTHS, TERM, PERSISTENCE, RATE, FUTURES = 60, 36, 0.97, 0.005, 20_000
LEVELS = (0.05, 0.95, 0.99, 0.999)
CALENDAR = pd.date_range("2020-01", periods=MONTHS, freq="MS")


def onward(rng: np.random.Generator, start: np.ndarray, sigma: float, months: int) -> np.ndarray:
    """(month, path): the logarithm of the default rate ÷ RATE, an AR(1)."""
    path = sigma * np.sqrt(1 - PERSISTENCE**2) * rng.standard_normal((months, len(start)))
    for month in range(months):
        path[month] += PERSISTENCE * (path[month - 1] if month else start)
    return path


def write_book(folder: Path, rng: np.random.Generator, cycle: np.ndarray, size: int) -> np.ndarray:
    """Gives the months left of each loan that is still performing."""
    start = rng.integers(0, MONTHS, size)
    age = np.arange(MONTHS) - start[:, None]
    default = (age > 0) & (rng.random(age.shape) < RATE * np.exp(cycle))
    ended = default | (age == TERM)
    loan, month = np.nonzero((age >= 0) & (ended.cumsum(axis=1) - ended == 0))
    lost, own = default[loan, month], age[loan, month]
    terms = {"term_months": TERM, "amount_financed": 100.0 * TERM, "apr": 0.0}
    loans = {"loan_id": np.arange(size).astype(str), "origination_date": CALENDAR[start], **terms}
    rows = {
        "loan_id": loan.astype(str),
        "month": CALENDAR[month],
        "balance": 100.0 * (TERM - own + lost),
        "status": np.select([lost, own == TERM], ["written_off", "settled"], "active"),
    }
    folder.mkdir()
    pd.DataFrame(loans).to_parquet(folder / "loans.parquet")
    pd.DataFrame(rows).to_parquet(folder / "performance.parquet")
    return TERM - age[~ended.any(axis=1), -1]


def passed(seed: int, sigma: float, size: int) -> dict[str, float]:
    """The true chance that the year's defaults pass each of one book's quantiles."""
    rng = np.random.default_rng(seed)
    cycle = onward(rng, sigma * rng.standard_normal(1), sigma, MONTHS)[:, 0]
    settings = {"horizon": 12, "scenarios": 2000, "threads": 1}
    given = {"simulation": settings, "assumptions": {"lgd": 0.5}, "capital": {"level": 0.99}}
    with tempfile.TemporaryDirectory() as folder:
        left = write_book(tape := Path(folder, "tape"), rng, cycle, size)
        store, month = Store(Path(folder, "out"), create=True), CALENDAR[-1].date()
        run = Run(pipeline(), store, month, parse_config(given), tape)
        quantiles = run.make(["simulation_year_ahead"]).summary["year_ahead"]["defaults"][
            "quantiles"
        ]
    hazard = RATE * np.exp(onward(rng, np.full(FUTURES, cycle[-1]), sigma, 12))
    loans = np.bincount(np.minimum(left, 12) - 1, minlength=12)
    defaults = rng.binomial(loans[:, None], 1 - np.cumprod(1 - hazard, axis=0)).sum(axis=0)
    return {f"{level:.1%}": (defaults > quantiles[str(level)]).mean() for level in LEVELS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=60)
    parser.add_argument("--loans", type=int, default=10_000)
    parser.add_argument("--sigma", type=float, action="append", help="of the log default rate")
    given = parser.parse_args()
    sigmas = np.resize(given.sigma or [0.2, 0.35, 0.5], given.books)
    table = pd.DataFrame(passed(seed, sigma, given.loans) for seed, sigma in enumerate(sigmas))
    rates = table.groupby(sigmas).mean()
    rates.loc["all"], rates.loc["standard error"] = table.mean(), table.sem()
    print("The share of years beyond each quantile, by σ", rates.round(4), sep="\n")


if __name__ == "__main__":
    main()
