"""Tells the user's command or webhook of a failure."""

import json
import subprocess
import urllib.request
from collections.abc import Mapping

from lossbook.store._settings import OperationSettings

_SECONDS = 30


def notify(settings: OperationSettings, facts: Mapping[str, str | None]) -> list[str]:
    """Returns what went wrong in the telling. A broken hook must not hide the failure itself."""
    headline = f"lossbook: {facts['job']} failed for {facts['partition'] or 'the tape'}."
    # Only the headline and the first line leave by webhook: the rest can quote loans.
    summary = str(facts["error"]).strip().split("\n")[0]
    problems = []
    if settings.failure_command:
        body = json.dumps({"text": headline, **facts}).encode()
        try:
            subprocess.run(settings.failure_command, input=body, timeout=_SECONDS, check=True)
        except (OSError, subprocess.SubprocessError) as error:
            problems.append(f"The failure command did not work: {error}")
    if settings.failure_webhook:
        body = json.dumps({"text": headline, **facts, "error": summary}).encode()
        headers = {"Content-Type": "application/json"}
        try:
            request = urllib.request.Request(settings.failure_webhook, body, headers)
            urllib.request.urlopen(request, timeout=_SECONDS).close()
        except (OSError, ValueError) as error:
            problems.append(f"The failure webhook did not work: {error}")
    return problems
