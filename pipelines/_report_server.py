"""Serves the reports on loopback beside the UI, as a web page may not link to a file."""

import os
import socket
import subprocess
import sys
import threading
from functools import partial
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

LOOPBACK = "127.0.0.1"


def serve_reports(folder: Path, port: int) -> str:
    """Start a server on this port, or any if it is taken, and return its address.

    It lasts as long as this process does, and the program that this process may become.
    """
    watched, held = os.pipe()
    os.set_inheritable(held, True)
    command = [sys.executable, "-P", "-m", __name__, str(folder), str(port)]
    server = subprocess.Popen(
        command, stdin=watched, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )
    assert server.stdout
    return server.stdout.readline().strip()


class _Reports(SimpleHTTPRequestHandler):
    def send_head(self) -> Any:
        # A site that points its own name at this machine is not to read the reports.
        if self.headers.get("Host", "").rsplit(":", 1)[0] not in (LOOPBACK, "localhost"):
            return self.send_error(HTTPStatus.FORBIDDEN)
        if self.path != "/latest":
            return super().send_head()
        months = sorted(Path(self.directory).glob("????-??"))
        if not months:
            return self.send_error(HTTPStatus.NOT_FOUND, "No month is published yet")
        self.send_response(HTTPStatus.FOUND)
        self.send_header("Location", f"/{months[-1].name}/")
        return self.end_headers()


if __name__ == "__main__":
    handler, port = partial(_Reports, directory=sys.argv[1]), int(sys.argv[2])
    try:
        socket.create_server((LOOPBACK, port)).close()
    except (OSError, OverflowError):
        port = 0
    server = ThreadingHTTPServer((LOOPBACK, port), handler)
    print(f"http://{LOOPBACK}:{server.server_port}", flush=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sys.stdin.read()
