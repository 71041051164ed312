"""`lossbook run`."""

from pathlib import Path
from typing import Annotated

import typer

from lossbook.pipelines._options import RUN_OUT, ConfigFile, DefsFile, existing_tape, month_option


def command(
    tape: Annotated[Path, typer.Argument(help="The tape: a folder, or one file.")],
    as_of: Annotated[
        str | None, typer.Option(metavar="YYYY-MM", help="The month. Default: the tape's last.")
    ] = None,
    config: ConfigFile = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = RUN_OUT,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to simulate on.")
    ] = None,
    defs: DefsFile = None,
    restate: Annotated[
        str | None,
        typer.Option(metavar="REASON", help="Make a new, unapproved version of an approved month."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who runs it. Default: your account's name.")
    ] = None,
) -> None:
    """Recalibrate, simulate and publish a month."""
    from lossbook.pipelines._monthly import run_month
    from lossbook.pipelines._project import Project

    month = None if as_of is None else month_option(as_of)
    project = Project.remembered(out, existing_tape(tape), config, defs).signed(by, restate)
    run_month(project, month, scheduler)
