"""Valuing 100,000 open debts, against the plain loop. Prints a Markdown table.

    python benchmarks/recoveries.py [--pool FOLDER] [--scenarios N] [--books N]

The plain loop's time is scaled up to 10,000 scenarios. With --books, the out-of-time test is also
repeated on that many generated books, to show whether its stated error is right.
"""

import argparse
import datetime as dt
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from plain_loop import REFERENCE_POOL, plain_loop, reference_pool

from lossbook.demo import Parameters, generate_book, write_book
from lossbook.recoveries import CollectionsModel, DebtHistory
from lossbook.recoveries.backtest import out_of_time

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import compute

DEBTS = 100_000
OPTIONS = {"drivers": ["credit_score"], "macro_series": ["unemployment"]}
Rows = Iterator[tuple[str, str, str]]


def generated(seed: int) -> tuple[DebtHistory, pd.DataFrame]:
    """About 4,400 debts, from a small book with a high default rate."""
    book = generate_book(10_000, seed, parameters=Parameters(default_intercept=-1.8))
    with tempfile.TemporaryDirectory() as folder:
        tape = write_book(book, Path(folder, "tape"), "parquet")
        results = compute(tape, "recovery_months", out=Path(folder, "out"))
        debts = results.frame("recovery_debts").merge(book.loans[["loan_id", "credit_score"]])
        return DebtHistory(debts, results.frame("recovery_months")), book.macro


def speed(folder: Path, scenarios: int) -> Rows:
    plain = plain_loop(*reference_pool(folder), scenarios)
    history, macro = generated(0)
    model = CollectionsModel(history, macro, **OPTIONS)
    debts = history.open_debts().sample(DEBTS, replace=True, random_state=0)
    model.forecast(debts.head(1))  # loads the kernel
    wall, cpu = time.perf_counter(), time.process_time()
    model.forecast(debts, policy=None).value.sum()
    for name, ours, theirs in (
        ("CPU", time.process_time() - cpu, plain.cpu_seconds * 10_000 / scenarios),
        ("elapsed", time.perf_counter() - wall, plain.seconds * 10_000 / scenarios),
    ):
        measure = f"{DEBTS:,} debts over 60 months ÷ the plain loop, {name} time"
        yield measure, f"{ours / theirs:.2f}", f"{ours:.1f} s against {theirs:.1f} s"


def accuracy(books: int) -> Rows:
    ends = []
    for seed in range(100, 100 + books):
        history, macro = generated(seed)
        known = history.until(dt.date(2023, 12, 1))
        model = CollectionsModel(known, macro, **OPTIONS)
        test = out_of_time(history, model, 24, macro, macro)
        ends.append(test.tables["recovery_backtest"].iloc[-1])
    found = pd.DataFrame(ends)
    error = found["forecast"] / found["actual"] - 1
    z = (found["forecast"] - found["actual"]) / found["sampling_error"]
    yield "mean error, given the economy", f"{error.mean():+.1%}", f"± {error.sem():.1%}"
    outside = f"{(np.abs(z) > 1.96).sum()} of {books} outside the 95% range"
    yield "spread of misses ÷ stated error", f"{z.std():.2f}", outside


def main() -> None:
    parser = argparse.ArgumentParser(description="Time and test the collections model.")
    parser.add_argument("--pool", type=Path, default=REFERENCE_POOL)
    parser.add_argument("--scenarios", type=int, default=10_000)
    parser.add_argument("--books", type=int, default=0)
    given = parser.parse_args()
    print("| measure | result | detail |\n|---|---|---|")
    for row in (
        *speed(given.pool, given.scenarios),
        *(accuracy(given.books) if given.books else ()),
    ):
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
