"""Options that several commands share."""

import datetime as dt
from pathlib import Path
from typing import Annotated

import typer

from lossbook.errors import InputError

RUN_OUT = Path("lossbook-out")
DEMO_OUT = Path("lossbook-demo")
CONFIG_NAME = "lossbook.toml"

ResultsFolder = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help=f"The output folder: {RUN_OUT}, or {DEMO_OUT} if only that exists.",
    ),
]
PublishedMonth = Annotated[
    str | None,
    typer.Option(
        "--as-of", metavar="YYYY-MM", help="The month, with @2 for its version 2. Default: latest."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help=f"Settings. Default: {CONFIG_NAME} by the tape."),
]
DefsFile = Annotated[
    Path | None,
    typer.Option("--defs", metavar="FILE", help="A Python file with Dagster assets of your own."),
]


def default_out(out: Path | None) -> Path:
    return out or (DEMO_OUT if DEMO_OUT.exists() and not RUN_OUT.exists() else RUN_OUT)


def find_config(tape: Path, given: Path | None) -> Path | None:
    """The config that was asked for, else the one in the tape's folder or beside its file."""
    beside = (tape if tape.is_dir() else tape.parent) / CONFIG_NAME
    return given or (beside if beside.is_file() else None)


def existing_tape(tape: str | Path) -> Path:
    if not Path(tape).exists():
        raise InputError(f"There is no tape at {tape}. Give the folder or file that holds it.")
    return Path(tape)


def month_option(text: str | dt.date) -> dt.date:
    from lossbook.core.months import parse_month

    try:
        return parse_month(text)
    except ValueError as error:
        raise InputError(f"{error}.") from None


def was_interrupted(error: BaseException | None) -> bool:
    """DuckDB and numba report Ctrl-C as an error of their own, with the interrupt as its cause."""
    chain: list[BaseException] = []
    while error and error not in chain:  # An error raised again may be its own cause's context.
        chain.append(error)
        error = error.__cause__ or error.__context__
    return any(isinstance(each, KeyboardInterrupt) for each in chain)
