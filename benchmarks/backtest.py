"""How often each light turns red, over many generated books run through the whole pipeline.

    python benchmarks/backtest.py [--books 30] [--broken]

The economy is flat and the simulation's correlation 0, so nothing changes and the bands are as
narrow as they can be. With --broken, VT rates double and LGD rises ten points for the last year.
"""

import argparse
import datetime as dt
import tempfile
from pathlib import Path

import pandas as pd

from lossbook.assets import pipeline
from lossbook.config import parse_config
from lossbook.demo import Parameters, generate_book, write_book
from lossbook.store import Store
from lossbook.store.run import Run

LOANS = 12_000
CONFIG = {"simulation": {"correlation": 0.0, "scenarios": 2000}}
BREAK = {"change_from": "2025-01", "vt_multiplier": 2.0, "lgd_shift": 0.1}


def lights(seed: int, broken: bool) -> pd.DataFrame:
    # A risky book, so that a small one has several hundred defaults a year.
    planted = Parameters(default_intercept=-2.5, **(BREAK if broken else {}))
    book = generate_book(LOANS, seed, flat_economy=True, parameters=planted)
    with tempfile.TemporaryDirectory() as folder:
        tape, store = (
            write_book(book, Path(folder, "tape")),
            Store(Path(folder, "out"), create=True),
        )
        results = Run(pipeline(), store, dt.date(2025, 12, 1), parse_config(CONFIG), tape).make(
            ["backtest_tests"]
        )
        tests = results.frame("backtest_tests")
        results.close()
    rank = tests["light"].map({"red": 0, "amber": 1, "green": 2})
    return tests.iloc[rank.fillna(3).argsort()].groupby("model").first()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=30)
    parser.add_argument("--broken", action="store_true")
    arguments, books = parser.parse_args(), []
    for seed in range(arguments.books):
        books.append(lights(seed, arguments.broken))
        every = pd.concat(books).reset_index()
        totals = every.groupby("model")[["realised", "predicted"]].sum(min_count=1)
        table = pd.crosstab(every["model"], every["light"])
        table["realised ÷ forecast"] = totals["realised"] / totals["predicted"]
        print(f"After {len(books)} books:", table.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()
