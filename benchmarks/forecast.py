"""The forecast's fit and recursion on a large synthetic book, against the plain loop.

python benchmarks/forecast.py [--loans 254000] [--rounds 3] [--pool FOLDER]
"""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

import duckdb
from plain_loop import REFERENCE_POOL, plain_loop, reference_pool
from scale import LOANS

import lossbook
from lossbook.collateral import CollateralModel
from lossbook.demo import generate_parts, write_book
from lossbook.forecast import ForecastModel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=LOANS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--pool", type=Path, default=REFERENCE_POOL)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tape = lossbook.read_tape(
            write_book(generate_parts(options.loans), Path(folder, "tape"), "parquet")
        )
        loans, panel = tape.loans, str(Path(folder, "panel.parquet"))
        duckdb.from_df(tape.loan_months).write_parquet(panel)
        collateral = CollateralModel().fit(
            loans, tape.collateral_cases, tape.macro, as_of=tape.month
        )
        print(tape)
        ratios = []
        for _ in range(options.rounds):
            started = time.perf_counter()
            model = ForecastModel().fit(loans, duckdb.read_parquet(panel), collateral=collateral)
            fitted = time.perf_counter()
            model.predict(horizon=72)
            ended = time.perf_counter()
            loop = plain_loop(*reference_pool(options.pool)).seconds
            ratios.append((ended - started) / loop)
            print(
                f"fit {fitted - started:.1f} s, recursion {ended - fitted:.1f} s, loop {loop:.1f} s"
            )
    print(f"Together they take {median(ratios):.2f} of the plain loop's time.")


if __name__ == "__main__":
    main()
