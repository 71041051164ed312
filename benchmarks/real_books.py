"""Scores the year-ahead forecasts on real books, beside two naive baselines.

    python benchmarks/real_books.py FOLDER [--origins FILE] [--tape NAME] [--model NAME]

FOLDER holds tapes, at any depth, and origins.csv. That file has a row for each forecast: `tape`
(the folder's name), `as_of`, and optionally the `defaults` that followed and its own `age_curve`
and `last_year` forecasts. The miss is the mean over books of the mean |ln(forecast ÷ realised)|.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from lossbook.pipelines._backtest import backtest
from lossbook.validation.track_record import BASELINES, score_table


def find(folder: Path, name: str) -> Path:
    """Beside the origins, below them, or one level up."""
    for path in (*sorted(folder.rglob(name)), folder.absolute().parent / name):
        if path.exists():
            return path
    raise SystemExit(f"There is no {name} in {folder}.")


def against_origins(forecasts: pd.DataFrame, origins: pd.DataFrame) -> pd.DataFrame:
    defaults = forecasts[forecasts["measure"] == "defaults"]
    table = defaults.pivot(index=["tape", "as_of"], columns="model", values="forecast")
    table = table[defaults["model"].unique()]
    in_use = defaults.groupby(["tape", "as_of"])[["realised", "low", "high"]].first()
    given = origins.assign(as_of=pd.to_datetime(origins["as_of"])).set_index(["tape", "as_of"])
    return in_use.join(table).join(given.filter(["defaults", *BASELINES]).add_prefix("file_"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--origins", type=Path)
    parser.add_argument("--tape", action="append", help="only this tape; repeatable")
    parser.add_argument("--model", action="append", default=[], help="only this model; repeatable")
    parser.add_argument("--csv", type=Path, help="also write every forecast here")
    arguments = parser.parse_args()
    origins = pd.read_csv(arguments.origins or find(arguments.folder, "origins.csv"))
    origins = origins[origins["tape"].isin(arguments.tape or origins["tape"])]

    records = {}
    for name, rows in origins.groupby("tape", sort=False):
        started = time.process_time()
        record = backtest(find(arguments.folder, name), dates=rows["as_of"], models=arguments.model)
        records[name] = record
        print(f"{name}: {len(rows)} dates in {time.process_time() - started:.0f} CPU s", flush=True)
    scores, forecasts = (
        pd.concat(getattr(record, table).assign(tape=name) for name, record in records.items())
        for table in ("scores", "forecasts")
    )
    if arguments.csv:
        forecasts.to_csv(arguments.csv, index=False)

    table = against_origins(forecasts, origins)
    print("", "Defaults", table.round(1).to_string(), sep="\n")
    for column in table.filter(regex="^file_(?!defaults)"):
        miss = np.log(table[column] / table["realised"]).abs().groupby("tape").mean().mean()
        print(f"The miss of {column} is {miss:.3f}.")
    for measure, rows in scores.dropna(subset="miss").groupby("measure", sort=False):
        misses = rows.pivot(index="model", columns="tape", values="miss")
        means = rows.groupby("model")[["miss", "bias", "gini"]].mean().dropna(axis=1, how="all")
        shown = misses.join(means).sort_values("miss").round(3).to_string()
        print("", f"{measure}: the miss on each book, and the means over books", shown, sep="\n")
    banded = score_table(forecasts.dropna(subset="low")).set_index("measure")
    print("", "90% bands, over all dates", sep="\n")
    print(banded[["model", "dates", "coverage", "band_ratio"]].dropna().round(2).to_string())


if __name__ == "__main__":
    main()
