"""`lossbook demo`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from lossbook.pipelines._options import DEMO_OUT


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = DEMO_OUT,
    loans: Annotated[
        int, typer.Option(min=100, max=10_000_000, help="Loans over the book's eight years.")
    ] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the book.")] = 1,
    months: Annotated[
        int, typer.Option(min=1, max=24, help="How many of the book's last months to publish.")
    ] = 3,
) -> None:
    """Make a synthetic UK book of hire purchase and PCP, and publish its last months."""
    from lossbook._files import replace_folder
    from lossbook.core.months import add_months
    from lossbook.demo import Parameters, generate_parts, write_book
    from lossbook.errors import InputError
    from lossbook.pipelines._monthly import run_month
    from lossbook.pipelines._project import Project

    project = Project.remembered(out)
    tape = project.out / "tape"
    ours = (tape / "parameters.json").is_file()
    if (tape.exists() and not ours) or project.tape not in (None, tape):
        raise InputError(f"{out} holds another book. Give the demo an empty folder with --out.")
    print(f"Making a synthetic book of {loans:,} loans in {tape}", file=sys.stderr)
    store = project.store()
    with store.lock("demo"), store.scratch("demo") as scratch:
        write_book(
            generate_parts(loans, seed=seed, parameters=Parameters(pcp_equity=True)),
            scratch / "tape",
        )
        replace_folder(scratch / "tape", tape)
    project = Project.remembered(out, tape)
    last = project.tape_months(project.config())[1]
    run_month(project, last, history=[add_months(last, back) for back in range(1 - months, 0)])
