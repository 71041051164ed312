"""The work of `lossbook simulate`: read, simulate, publish and print."""

import json
import os
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv
from rich.console import Console
from rich.progress import Progress

from lossbook._exports import without_formulas
from lossbook.errors import InputError, StoreError
from lossbook.pipelines._printing import print_rows
from lossbook.report._page import render_page
from lossbook.report.sections import Bullets, Paragraph, Section
from lossbook.report.sections.simulation import section
from lossbook.simulation import (
    Dependence,
    Pool,
    Simulation,
    Subsamples,
    _segments,
    simulate,
    simulate_subsamples,
)
from lossbook.simulation._frames import Table
from lossbook.simulation.tables import agreement, build_tables, cautions, summarise
from lossbook.tape._schema import snake
from lossbook.tape.side_files import POOL, read_file

# A typical value above these is a percentage typed where a fraction belongs.
_FRACTIONS = {"lgd": 2, "lgvt": 2}


def read_loans(
    path: Path, split: list[str] | None, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pool with its `segment` column, and what each segment stands for."""
    loans = read_file(path, POOL, notes)
    table = Table(loans, path.name)
    split = [snake(name) for name in split or ()]
    split = split or [name for name in ("segment", "factor") if name in loans][:1]
    table.require(*_FRACTIONS, *split)
    if loans.empty:
        raise InputError(f"{path} has no loans.")
    for column, limit in _FRACTIONS.items():
        values = pd.Series(table.numbers(column))
        if values[values > 0].median() > limit:
            remedy = "looks like a percentage: give a fraction, such as 0.45 for 45%"
            table.refuse((values > limit).to_numpy(), column, remedy)
    loans["segment"], legend = _segments.combine(loans[list(dict.fromkeys(split))])
    return loans, legend


def run(
    pool: Pool,
    dependence: Dependence,
    legend: pd.DataFrame,
    notes: list[str],
    out: Path,
    subsample: tuple[int, int] | None,
    **options: Any,
) -> None:
    if out.exists() and not out.is_dir():
        raise StoreError(f"{out} is a file. Give --out a folder.")
    errors = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    result: Simulation | Subsamples
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task(
            "Simulating", total=subsample[0] * subsample[1] if subsample else len(pool)
        )
        options["progress"] = lambda loans: bar.advance(task, loans)
        if subsample:
            loans, subruns = subsample
            result = simulate_subsamples(pool, dependence, loans=loans, subruns=subruns, **options)
        else:
            result = simulate(pool, dependence, **options)
    # Arrow lets go of the interpreter, so the largest file is formatted while the page is made.
    with ThreadPoolExecutor(1) as beside:
        by_loan = beside.submit(_as_csv, result.expected.by_loan)
        tables, summary = _figures(result, dependence, legend, notes, subsample)
        losses, warnings = section(tables), summary["warnings"]
        blocks = [*(Paragraph(text, "warning") for text in warnings), *losses.blocks]
        sections = [Section(losses.title, blocks), _assumptions(pool, tables, options)]
        files = render_page("Pool simulation", sections, subtitle=f"{len(pool):,} loans")
    files["loans.csv"] = by_loan.result()
    files["by_month.csv"] = _as_csv(tables["by_month"])
    files["risk.csv"] = _as_csv(tables["risk"])
    files["summary.json"] = (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode()
    publish_files(out, files)
    for text in warnings:
        errors.print(f"Warning: {text}", style="yellow")
    _print(summary, out)


def _figures(
    result: Simulation | Subsamples,
    dependence: Dependence,
    legend: pd.DataFrame,
    notes: list[str],
    subsample: tuple[int, int] | None,
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables, and what goes in summary.json."""
    tables = build_tables(result, dependence)
    warnings = [*notes, *result.notes, *cautions(tables)]
    summary = _nested({key: value for key, (value, _) in summarise(tables).items()})
    if isinstance(result, Simulation):
        tables["segments"] = _segments.contributions(result, legend)
        summary["segments"] = tables["segments"].to_dict("records")
        passed, message, _ = agreement(result)
        warnings += [] if passed else [message]
    elif subsample:
        summary["subsample"] = {"loans": subsample[0], "subruns": subsample[1]}
    summary["warnings"] = warnings
    return tables, summary


def _assumptions(
    pool: Pool, tables: Mapping[str, pd.DataFrame], options: dict[str, Any]
) -> Section:
    terms = pool.exposure
    seasoning = "by subtraction" if pool._additive else "on survival to the loan's age"
    items = [
        tables["summary"]["dependence"].iloc[0],
        f"Partial prepayment is {terms.cpr * 100:g}% a year.",
        f"The balance stops falling {terms.default_clean_lag:g} months before a clean event and "
        f"{terms.default_dirty_lag:g} before a dirty one. {terms.default_dirty_share * 100:g}% of "
        "events are dirty.",
        f"Curves are seasoned {seasoning}.",
        f"The seed is {options['seed']}, and the systematic factor is "
        f"{'stratified' if options['stratify'] else 'not stratified'}.",
    ]
    return Section("Assumptions", [Bullets(items)])


def _nested(dotted: Mapping[str, Any]) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    for key, value in dotted.items():
        parent, _, name = key.rpartition(".")
        (summary.setdefault(parent, {}) if parent else summary)[name] = value
    return summary


def _as_csv(frame: pd.DataFrame) -> bytes:
    sink = pa.BufferOutputStream()
    safe = without_formulas(frame.round(10))
    csv.write_csv(pa.Table.from_pandas(safe, preserve_index=False), sink)
    return sink.getvalue().to_pybytes()


def publish_files(out: Path, files: Mapping[str, bytes]) -> None:
    """Write every file in full before any takes its place, so a failure leaves the old set."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".draft-") as drafts:
            for name, content in files.items():
                with Path(drafts, name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for name in files:
                Path(drafts, name).replace(out / name)
    except OSError as error:
        raise StoreError(
            f"Cannot write to {out}: {error.strerror}. Free some space or choose another --out."
        ) from None


def _print(summary: Mapping[str, Any], out: Path) -> None:
    rows = []
    for key, name in (("credit", "Credit"), ("vt", "VT"), ("total", "Total")):
        part = summary[key]
        figures = [part["expected_events"], part["expected_loss"], *part["quantiles"].values()]
        rows.append([name, *(f"{x:,.0f}" for x in (*figures, part["quantile_errors"]["0.999"]))])
    console = Console(markup=False, highlight=False)
    console.print(
        f"{summary['loans']:,} loans, balance {summary['balance']:,.2f}, "
        f"{summary['scenarios']:,} scenarios, {summary['horizon']} months"
    )
    print_rows(rows, ("Loss", "Events", "Expected", "95%", "99%", "99.9%", "± s.e."))
    console.print(f"Report: {out / 'index.html'}", soft_wrap=True)
