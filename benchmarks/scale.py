"""The whole monthly run on a large synthetic book, with time and peak memory by stage.

python benchmarks/scale.py [--times 1 10] [--rounds 3] [--format csv] [--pool FOLDER]

The unit of time is the plain numba loop on the reference pool. A shared machine's speed drifts, so
each run is set against the mean of the loops just before and after it, and the 1× book's
first run and next month take turns for several rounds.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import dagster as dg
import psutil
from plain_loop import REFERENCE_POOL, plain_loop, reference_pool

from lossbook.demo import generate_parts, write_book

LOANS = 254_000  # A little over 95,000 of them are live at the end.
SMALL_LOANS = 3_000
YEAR_BEFORE, FIRST_MONTH, NEXT_MONTH = "2024-12", "2025-11", "2025-12"
GB = 1e9


@dataclass
class Measured:
    seconds: float
    peak: int
    stages: dict[str, tuple[float, int]]
    live_loans: int
    loan_months: int
    stored: int


def stage_ends(out: Path, since: float) -> list[tuple[float, str]]:
    """When the run moved on from each stage, whichever process had done the work."""
    with dg.DagsterInstance.from_config(str(out / "dagster")) as instance:
        steps = (s for run in instance.get_runs() for s in instance.get_run_step_stats(run.run_id))
        return sorted((step.end_time, step.step_key) for step in steps if step.end_time > since)


def run(tape: Path, out: Path, month: str) -> Measured:
    """A stage's time is how long the run waited for it, with Dagster's own work."""
    started, samples = time.time(), []
    command = [sys.executable, "-m", "lossbook", "run", tape, "--as-of", month, "--out", out]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children()]
            samples.append((time.time(), sum(each.memory_info().rss for each in family)))
        time.sleep(0.1)
    seconds = time.time() - started
    if process.returncode:
        raise SystemExit("The run failed.")
    stages, since = {}, started
    for end, stage in stage_ends(out, started):
        during = [rss for at, rss in samples if since - 0.1 <= at <= end + 0.1]
        took, peak = stages.get(stage, (0.0, 0))  # Stress cases add up.
        stages[stage], since = (took + end - since, max([peak, *during])), end
    report = out / "reports" / month
    records = json.loads((report / "manifest.json").read_text())["records"]
    return Measured(
        seconds,
        max(rss for _, rss in samples),
        stages,
        json.loads((report / "summary.json").read_text())["loans"],
        records["panel"]["tables"]["loan_months"]["rows"],
        sum(path.stat().st_size for path in (out / "store").rglob("*") if path.is_file()),
    )


def months(
    loans: int, format: str, folder: Path, rounds: int = 1
) -> Iterator[tuple[Path, Path, str]]:
    """A tape and an empty output folder, and then the same with one more month delivered.

    Last comes a folder in which the month that the backtest returns to has been published.
    """
    tape = folder / "tape"
    write_book(generate_parts(loans), tape, format=format, monthly=True)
    newest = tape / "performance" / f"{NEXT_MONTH}.{format}"
    for turn in range(rounds):
        held_back = newest.rename(folder / newest.name)
        yield tape, folder / f"out-{turn}", FIRST_MONTH
        held_back.rename(newest)
        yield tape, folder / f"out-{turn}", NEXT_MONTH
    for month in (YEAR_BEFORE, NEXT_MONTH):
        yield tape, folder / "a-year-on", month


def show(runs: dict[str, list[Measured]], units: dict[str, list[float]]) -> None:
    print("| run | live loans | loan-months | seconds | plain loop | ratio | peak GB | store MB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, rounds in runs.items():
        cells = [
            f"{rounds[0].live_loans:,} | {rounds[0].loan_months:,}",
            ", ".join(f"{m.seconds:.0f}" for m in rounds),
            ", ".join(f"{unit:.1f}" for unit in units[name]),
            f"{median(m.seconds / u for m, u in zip(rounds, units[name], strict=True)):.2f}",
            f"{max(m.peak for m in rounds) / GB:.2f}",
            f"{rounds[0].stored / 1e6:,.0f}",
        ]
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\n| stage: seconds (peak GB) | {' | '.join(runs)} |\n|---|{'--:|' * len(runs)}")
    for stage in next(iter(runs.values()))[0].stages:
        cells = []
        for rounds in runs.values():
            seconds, peaks = zip(*(m.stages[stage] for m in rounds), strict=True)
            cells.append(f"{median(seconds):.1f} ({max(peaks) / GB:.1f})")
        print(f"| {stage} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10], help="sizes of the book")
    parser.add_argument("--rounds", type=int, default=3, help="repeats at size 1")
    parser.add_argument("--format", choices=("csv", "parquet"), default="csv")
    parser.add_argument("--pool", type=Path, default=REFERENCE_POOL)
    options = parser.parse_args()
    pool, runs, units = reference_pool(options.pool), defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        # Kernels are compiled once for an installation, not once a month.
        run(*next(months(500, options.format, Path(folder))))
    books = {f"{times}×": times * LOANS for times in options.times}
    for size, loans in {f"{SMALL_LOANS:,} loans": SMALL_LOANS, **books}.items():
        every = [*["first run", "next month"] * options.rounds, "a year before", "a year on"]
        names = every if loans == LOANS else every[:1]
        with tempfile.TemporaryDirectory() as folder:
            book, loops = months(loans, options.format, Path(folder), options.rounds), []
            for name, month in zip(names, book, strict=False):
                loops = loops[-1:] or [plain_loop(*pool).seconds]
                runs[f"{size}, {name}"].append(run(*month))
                loops.append(plain_loop(*pool).seconds)
                units[f"{size}, {name}"].append(sum(loops) / 2)
        show(runs, units)  # After each size, in case a larger book fails.


if __name__ == "__main__":
    main()
