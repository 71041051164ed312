"""Time and memory of `lossbook check` on large synthetic tapes. Prints a Markdown table.

    python benchmarks/tape.py [--loans 250000] [--megabytes 500] [--schema AUTO_LOAN_XSD]

The yardstick is pandas reading the performance file, with no checks. `--schema` also validates the
generated EX-102 file against the SEC's schema. A size of 0 leaves that case out.
"""

import argparse
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECK = "from lossbook.pipelines.cli import main; main()"
NAMESPACE = "http://www.sec.gov/edgar/document/absee/autoloan/assetdata"


def ex102_record(number: int, rng: random.Random) -> str:
    from lossbook.tape._ex102 import FIELDS

    amount = rng.uniform(5_000, 50_000)
    given = {
        "assetTypeNumber": "Synthetic deal",
        "assetNumber": 10**17 + number,
        "reportingPeriodBeginningDate": "01-01-2025",
        "reportingPeriodEndingDate": "01-31-2025",
        "originationDate": f"{rng.randint(1, 12):02}/2023",
        "originalLoanTerm": rng.choice([48, 60, 72]),
        "originalLoanAmount": f"{amount:.2f}",
        "vehicleValueAmount": f"{amount * 1.1:.2f}",
        "vehicleModelYear": rng.randint(2015, 2023),
        "obligorCreditScore": rng.randint(500, 850),
        "obligorGeographicLocation": rng.choice(["OH", "TX", "CA"]),
        "currentDelinquencyStatus": rng.choice([0, 0, 0, 12, 45]),
        "reportingPeriodActualEndBalanceAmount": f"{amount * 0.7:.2f}",
    }
    by_ending = {
        "Amount": f"{amount / 50:.2f}",
        "Percentage": f"{rng.uniform(0.02, 0.25):.4f}",
        "Indicator": "false",
        "Name": "Synthetic",
        "Number": 0,
        "Code": 1,
    }
    unused = ("zeroBalance", "repurchase", "chargedoff", "recovered", "repossessedProceeds")
    elements = []
    for name in FIELDS:
        usual = next((value for end, value in by_ending.items() if name.endswith(end)), None)
        value = given.get(name, usual)
        if value is not None and not name.startswith(unused):
            elements.append(f"<{name}>{value}</{name}>")
    return f"<assets>{''.join(elements)}</assets>"


def write_ex102(path: Path, megabytes: int, schema: Path | None) -> None:
    rng, size, number = random.Random(1), 0, 0
    with path.open("w", encoding="utf-8") as file:
        file.write(f'<?xml version="1.0" encoding="UTF-8"?><assetData xmlns="{NAMESPACE}">')
        while size < megabytes * 1_000_000:
            size += file.write(ex102_record(number, rng))
            number += 1
        file.write("</assetData>")
    if schema:
        from lxml import etree

        rules = etree.XMLSchema(etree.parse(schema))
        for _, record in etree.iterparse(path, tag=f"{{{NAMESPACE}}}assets", schema=rules):
            record.clear()


def write_books(folder: Path, loans: int) -> None:
    from lossbook.demo import generate_parts, write_book

    write_book(generate_parts(loans), folder / "csv")
    write_book(generate_parts(loans), folder / "parquet", format="parquet", monthly=True)


def apart(function, *arguments) -> None:
    """In another process, since a child's peak memory starts from its parent's."""
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(process.exitcode)


def measure(name: str, code: str, *arguments: object, yardstick: float | None = None) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-c", code, *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    elapsed = time.perf_counter() - start
    if status:
        sys.exit(f"{name} failed")
    ratio = f"{elapsed / yardstick:.1f}" if yardstick else ""
    cpu, peak = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(f"| {name} | {elapsed:.1f} | {cpu:.1f} | {peak:,.0f} | {ratio} |", flush=True)
    return elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=250_000)
    parser.add_argument("--megabytes", type=int, default=500)
    parser.add_argument("--schema", type=Path)
    options = parser.parse_args()
    print("| case | seconds | CPU seconds | peak MB | times pandas |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.loans:
            apart(write_books, folder, options.loans)
            read = "import pandas, sys; pandas.read_csv(sys.argv[1])"
            pandas = measure("pandas.read_csv", read, folder / "csv" / "performance.csv")
            measure("check, CSV", CHECK, "check", folder / "csv", yardstick=pandas)
            measure("check, monthly Parquet", CHECK, "check", folder / "parquet", yardstick=pandas)
        if options.megabytes:
            exhibit = folder / "ex102.xml"
            apart(write_ex102, exhibit, options.megabytes, options.schema)
            measure(f"check, EX-102 of {options.megabytes} MB", CHECK, "check", exhibit)


if __name__ == "__main__":
    main()
