"""The `lossbook` command. Each module of `_commands` is a subcommand."""

import atexit
import errno
import gc
import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

import lossbook
from lossbook.core.announce import announcing
from lossbook.errors import LossbookError
from lossbook.pipelines import _commands
from lossbook.pipelines._options import was_interrupted

__all__ = ["main"]

_FIRST = ["demo", "init", "check", "run", "simulate", "backtest", "ui", "status"]
_FIRST += ["approve", "trace", "verify", "diff", "space"]
_INTERRUPTED = 130
_INTERRUPTION = "Interrupted. Published results are whole, and a rerun keeps the finished stages."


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
        with announcing(lambda text: print(text, file=sys.stderr)):
            _application()(arguments, prog_name="lossbook")
    except Exception as error:
        if was_interrupted(error):
            print(_INTERRUPTION, file=sys.stderr)
            sys.exit(_INTERRUPTED)
        if os.environ.get("LOSSBOOK_DEBUG"):
            raise
        print(f"Error: {_explained(error)}", file=sys.stderr)
        sys.exit(1)
    except SystemExit as ended:
        if ended.code == _INTERRUPTED:  # As Typer ends on Ctrl-C.
            print(_INTERRUPTION, file=sys.stderr)
        raise


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return (
            f"Cannot read or write {error.filename or 'a file'}: {error.strerror}. Mend its "
            "permissions, or choose another folder."
        )
    if isinstance(error, LossbookError | OSError):
        return str(error)
    return (
        f"{type(error).__name__}: {error}\nlossbook did not expect this. Published results "
        "are unchanged. Set LOSSBOOK_DEBUG=1 to see where it arose."
    )
