"""The whole monthly run on a large synthetic book, with time and peak memory by stage.

python benchmarks/scale.py [--times 1 10] [--format csv] [--pool FOLDER]

The unit of time is the plain numba loop on the reference pool, measured in the same run.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from plain_loop import REFERENCE_POOL, plain_loop, reference_pool

from lossbook.demo import generate_parts, write_book

LOANS = 254_000  # A little over 95,000 of them are live at the end.
FIRST_MONTH, NEXT_MONTH = "2025-11", "2025-12"
GB = 1e9


@dataclass
class Measured:
    seconds: float
    peak: int
    stages: dict[str, tuple[float, int]]
    live_loans: int
    loan_months: int


def run(tape: Path, out: Path, month: str) -> Measured:
    """A stage runs from the end of the one before, so it includes Dagster's own work."""
    started, samples = time.time(), []
    command = [sys.executable, "-m", "lossbook", "run", tape, "--out", out]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        samples.append((time.time(), process.memory_info().rss))
        time.sleep(0.02)
    seconds = time.time() - started
    if process.returncode:
        raise SystemExit("The run failed.")
    ends = sorted((p.stat().st_mtime, p.stem) for p in (out / "store/work" / month).iterdir())
    stages, since = {}, started
    for end, stage in [*ends, (started + seconds, "publishing")]:
        during = [rss for at, rss in samples if since <= at <= end + 0.02]
        stages[stage], since = (end - since, max(during, default=0)), end
    report = out / "reports" / month
    records = json.loads((report / "manifest.json").read_text())["records"]
    return Measured(
        seconds,
        max(rss for _, rss in samples),
        stages,
        json.loads((report / "summary.json").read_text())["loans"],
        records["panel"]["tables"]["loan_months"]["rows"],
    )


def measure(
    loans: int, format: str, folder: Path, add_a_month: bool = False
) -> dict[str, Measured]:
    tape, out = folder / "tape", folder / "out"
    write_book(generate_parts(loans), tape, format=format, monthly=True)
    newest = tape / "performance" / f"{NEXT_MONTH}.{format}"
    held_back = newest.rename(folder / newest.name)
    first = run(tape, out, FIRST_MONTH)
    if not add_a_month:
        return {"first run": first}
    held_back.rename(newest)
    return {"first run": first, "next month": run(tape, out, NEXT_MONTH)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10], help="sizes of the book")
    parser.add_argument("--format", choices=("csv", "parquet"), default="csv")
    parser.add_argument("--pool", type=Path, default=REFERENCE_POOL)
    options = parser.parse_args()
    unit = plain_loop(*reference_pool(options.pool)).seconds
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        # Kernels are compiled once for an installation, not once a month.
        measure(500, options.format, Path(folder))
    for times in options.times:
        with tempfile.TemporaryDirectory() as folder:
            found = measure(times * LOANS, options.format, Path(folder), add_a_month=times == 1)
        runs |= {f"{times}×, {name}": measured for name, measured in found.items()}

    print(f"The plain loop took {unit:.1f} s.\n")
    print("| run | live loans | loan-months | seconds | ÷ plain loop | peak GB |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, m in runs.items():
        figures = f"{m.seconds:.1f} | {m.seconds / unit:.2f} | {m.peak / GB:.2f}"
        print(f"| {name} | {m.live_loans:,} | {m.loan_months:,} | {figures} |")
    print(f"\n| stage: seconds (peak GB) | {' | '.join(runs)} |\n|---|{'--:|' * len(runs)}")
    for stage in next(iter(runs.values())).stages:
        cells = (f"{m.stages[stage][0]:.1f} ({m.stages[stage][1] / GB:.1f})" for m in runs.values())
        print(f"| {stage} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
