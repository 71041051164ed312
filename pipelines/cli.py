"""The `lossbook` command. Each module of `_commands` is a subcommand."""

import atexit
import gc
import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

import lossbook
from lossbook.errors import LossbookError
from lossbook.pipelines import _commands

__all__ = ["main"]

_FIRST = (
    "demo",
    "init",
    "check",
    "run",
    "simulate",
    "backtest",
    "ui",
    "status",
    "trace",
    "verify",
    "diff",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lossbook {lossbook.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Credit-risk pipeline for car finance and other retail loans."""


def _application() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    names = [m.name for m in pkgutil.iter_modules(_commands.__path__) if m.name[0] != "_"]
    for name in sorted(names, key=lambda name: (*_FIRST, name).index(name)):
        app.command(name)(importlib.import_module(f"{_commands.__name__}.{name}").command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit. With LOSSBOOK_DEBUG set, an error shows its traceback."""
    # Dagster and Great Expectations make a million lasting objects, not worth searching
    # often, or at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        _application()(arguments, prog_name="lossbook")
    except Exception as error:
        if os.environ.get("LOSSBOOK_DEBUG"):
            raise
        message = str(error)
        if not isinstance(error, LossbookError | OSError):
            message = (
                f"{type(error).__name__}: {error}\nlossbook did not expect this. Published results "
                "are unchanged. Set LOSSBOOK_DEBUG=1 to see where it arose."
            )
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(1)
