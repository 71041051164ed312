"""`lossbook trace`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbook.errors import InputError, Skipped, StoreError
from lossbook.pipelines._options import AsJson, PublishedMonth, ResultsFolder, default_out

if TYPE_CHECKING:
    from lossbook.pipelines._reperformance import Reperformed
    from lossbook.store.results import Results


def command(
    figure: Annotated[
        str | None, typer.Argument(help="A key of summary.json, or TABLE.COLUMN.")
    ] = None,
    loan: Annotated[str | None, typer.Option(metavar="ID", help="Show one loan instead.")] = None,
    sample: Annotated[
        int | None,
        typer.Option(metavar="LOANS", min=1, max=500, help="Reperform an audit sample instead."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the sample.")] = 1,
    workbook: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the loan or sample as Excel, with live formulas."),
    ] = None,
    hashes: Annotated[
        bool, typer.Option("--hashes", help="List every table, column and hash behind the figure.")
    ] = False,
    case: Annotated[str, typer.Option(metavar="NAME", help="The stress case.")] = "base",
    as_of: PublishedMonth = None,
    out: ResultsFolder = None,
    as_json: AsJson = False,
) -> None:
    """Walk a figure back to the source files, or work a loan's provision out again."""
    from lossbook.audit._versions import find_version, version_name
    from lossbook.pipelines import _tracing
    from lossbook.store import Store
    from lossbook.store.results import Results

    if sum(each is not None for each in (figure, loan, sample)) != 1:
        raise InputError(
            "Give either a figure, such as ecl.total, or --loan ID, or --sample LOANS."
        )
    if workbook and (figure or workbook.suffix.lower() != ".xlsx"):
        raise InputError("--workbook takes a file ending in .xlsx, and needs --loan or --sample.")
    store = Store(default_out(out))
    manifest = find_version(store, as_of)
    results, version = Results.published(store, manifest), version_name(manifest)
    if case not in results.cases:
        raise InputError(f"There is no case {case}, only {', '.join(results.cases)}.")
    if figure is not None:
        trail = _tracing.figure_trail(results, manifest, figure, case)
        if as_json:
            print(json.dumps(trail, indent=2, ensure_ascii=False))
        else:
            print(f"{figure} in {version}, {case} case\n")
            _tracing.print_amounts(results, trail, case)
            _tracing.print_trail(trail) if hashes else _tracing.print_sources(trail)
        return
    if loan is not None:
        title = f"Loan {loan} in {version}"
        found = _loan(results, loan, case, title, as_json, needed=workbook is not None)
    else:
        title = f"An audit sample of {version}, with the seed {seed}"
        found = _sample(results, sample or 0, seed, title, as_json)
    if found and workbook:
        _write(workbook, title, results, found)
    if found and found.disagreement:
        raise StoreError(found.disagreement)


def _loan(
    results: "Results", loan: str, case: str, title: str, as_json: bool, needed: bool
) -> "Reperformed | None":
    import pandas as pd

    from lossbook.pipelines import _reperformance, _tracing

    tables, found, lack = _tracing.loan_rows(results, loan, case), None, ""
    try:
        found = _reperformance.reperform(results, pd.Series([loan]))
    except Skipped as reason:
        lack = f"Its provision cannot be reperformed. {reason}"
        if needed:
            raise InputError(lack) from None
    if as_json:
        _print_json(tables | ({"provision_workings": found.terms} if found else {}))
        return found
    print(f"{title}, {case} case")
    _reperformance.print_workings(results, found) if found else print(f"\n{lack}")
    _tracing.print_loan(results, tables, case)
    return found


def _sample(results: "Results", size: int, seed: int, title: str, as_json: bool) -> "Reperformed":
    from lossbook.pipelines import _reperformance
    from lossbook.provisions.workings import audit_sample

    loans = audit_sample(results.frame("provision_loans", ["loan_id", "stage"]), size, seed)
    found = _reperformance.reperform(results, loans)
    if as_json:
        _print_json({"provision_loans": found.loans, "provision_workings": found.terms})
    else:
        print(f"{title}\n")
        _reperformance.print_sample(found)
    return found


def _write(file: Path, title: str, results: "Results", found: "Reperformed") -> None:
    from lossbook._files import write_atomically
    from lossbook.audit._workbook import reperformance_workbook
    from lossbook.core.formats import in_currency

    title += ". Synthetic data" * results.synthetic
    with in_currency(results.config.report.currency):
        write_atomically(file, reperformance_workbook(title, *found, results.config.provisions))
    typer.echo(f"\nWorkbook: {file}", err=True)


def _print_json(tables: dict[str, Any]) -> None:
    rows = {
        name: json.loads(frame.to_json(orient="records", date_format="iso", double_precision=15))
        for name, frame in tables.items()
    }
    print(json.dumps(rows, indent=2, ensure_ascii=False))
