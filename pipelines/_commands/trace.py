"""`lossbook trace`."""

import json
from typing import Annotated

import typer

from lossbook.pipelines._options import AsJson, PublishedMonth, ResultsFolder, default_out


def command(
    figure: Annotated[
        str | None, typer.Argument(help="A key of summary.json, or TABLE.COLUMN.")
    ] = None,
    loan: Annotated[str | None, typer.Option(metavar="ID", help="Show one loan instead.")] = None,
    case: Annotated[str, typer.Option(metavar="NAME", help="The stress case.")] = "base",
    as_of: PublishedMonth = None,
    out: ResultsFolder = None,
    as_json: AsJson = False,
) -> None:
    """Walk a figure back to the source files, or show all that is known of one loan."""
    from lossbook.assets._runtime import Results
    from lossbook.audit._versions import find_version, version_name
    from lossbook.errors import InputError
    from lossbook.pipelines import _tracing
    from lossbook.store import Store

    if (figure is None) == (loan is None):
        raise InputError("Give either a figure, such as total.expected_loss, or --loan ID.")
    store = Store(default_out(out))
    manifest = find_version(store, as_of)
    results = Results.published(store, manifest)
    if case not in results.cases:
        raise InputError(f"There is no case {case}, only {', '.join(results.cases)}.")
    heading = f"in {version_name(manifest)}, {case} case"
    if figure is not None:
        found = _tracing.figure_trail(results, manifest, figure, case)
        if as_json:
            print(json.dumps(found, indent=2, ensure_ascii=False))
        else:
            _tracing.print_trail(found, f"{figure} {heading}")
    elif loan is not None:
        tables = _tracing.loan_rows(results, loan, case)
        if as_json:
            rows = {
                t: json.loads(f.to_json(orient="records", date_format="iso", double_precision=15))
                for t, f in tables.items()
            }
            print(json.dumps(rows, indent=2, ensure_ascii=False))
        else:
            _tracing.print_loan(results, tables, f"Loan {loan} {heading}", case)
