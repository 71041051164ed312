"""`lossbook ui`."""

import os
import signal
import socket
import sys
from pathlib import Path
from typing import Annotated

import typer

from lossbook.pipelines._options import ConfigFile, DefsFile, ResultsFolder, default_out


def command(
    out: ResultsFolder = None,
    tape: Annotated[
        Path | None, typer.Option(help="The tape. Default: the one last run into the folder.")
    ] = None,
    config: ConfigFile = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port.")] = 3000,
    defs: DefsFile = None,
) -> None:
    """Start the Dagster UI and daemon, for this machine only."""
    from lossbook.assets._dagster import CASE, REPORTS_ADDRESS
    from lossbook.errors import InputError
    from lossbook.pipelines._instance import dagster_home, open_instance
    from lossbook.pipelines._project import Project
    from lossbook.pipelines._report_server import LOOPBACK, serve_reports
    from lossbook.pipelines.definitions import build_definitions
    from lossbook.store.warehouse import refresh_warehouse

    project = Project.remembered(default_out(out), tape, config, defs)
    if project.tape is None:
        raise InputError(
            f"Nothing has been run in {project.out}. Start with `lossbook demo` or "
            "`lossbook run TAPE`, or name a tape with --tape."
        )
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError as error:
        raise InputError(f"Cannot use port {port}: {error.strerror}. Try --port.") from error
    settings, store = project.config(), project.store()
    if tape or config:
        project.remember(project.tape_months(settings))
    if defs:  # A fault in the file is told here, and not in the UI's log.
        build_definitions(project.out, defs=defs)
    refresh_warehouse(store)
    with open_instance(store, settings) as instance:
        instance.add_dynamic_partitions(CASE, list(settings.cases))
    home = str(dagster_home(store, settings))
    environment = {
        k: v for k, v in os.environ.items() if k not in ("LOSSBOOK_TAPE", "LOSSBOOK_CONFIG")
    }
    environment |= {"DAGSTER_HOME": home, "LOSSBOOK_OUT": str(project.out)}
    environment["LOSSBOOK_DEFS"] = str(project.defs or "")
    environment[REPORTS_ADDRESS] = serve_reports(store.root / "reports", port + 1)
    # Dagster starts its daemon and webserver by name.
    environment["PATH"] = os.pathsep.join((str(Path(sys.executable).parent), *os.get_exec_path()))
    print(f"The UI is starting at http://{LOOPBACK}:{port}. Stop it with Ctrl-C.", flush=True)
    # Dagster stops through SIGINT, which a shell has its background jobs ignore.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.chdir(home)
    arguments = ["dev", "-m", "lossbook.pipelines.definitions", "-h", LOOPBACK, "-p", str(port)]
    quiet = ["-W", "ignore", "-m", "dagster"]
    os.execve(sys.executable, [sys.executable, *quiet, *arguments], environment)
