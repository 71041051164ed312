"""`lossbook init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from lossbook.errors import ConfigError, LossbookError
from lossbook.pipelines._commands import check
from lossbook.pipelines._options import CONFIG_NAME


def command(
    tape: Annotated[Path, typer.Argument(help="The tape's folder, or its one file.")],
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"Where to write. Default: {CONFIG_NAME} by the tape."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented config, with a proposed mapping of the tape, and try it."""
    from lossbook._files import write_atomically
    from lossbook.tape._proposal import UNSURE, propose

    target = config or (tape if tape.is_dir() else tape.parent) / CONFIG_NAME
    if target.exists() and not force:
        raise ConfigError(
            f"{target} exists. Replace it with --force, or name another with --config."
        )
    shape, text = propose(tape)
    write_atomically(target, text.encode())
    print(f"Wrote {target}. {shape}")
    doubts = [(n, line) for n, line in enumerate(text.splitlines(), 1) if f"# {UNSURE}" in line]
    if doubts:
        print(f"Look at what is marked {UNSURE}")
        for number, line in doubts:
            print(f"  line {number}: {line.replace(f'# {UNSURE} ', '')}")
    given = shlex.join([str(tape), *(("--config", str(config)) if config else ())])
    print("\nTrying it on the tape.")
    try:
        check.command(tape, config=target)
    except LossbookError as error:
        print(f"\nThis still fails:\n{error}\nEdit {target}, then: lossbook check {given}")
    else:
        print(f"Next: lossbook run {given}")
