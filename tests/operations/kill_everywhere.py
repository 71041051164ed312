"""Run as a script: kills a run at each stage and at each step of publishing, until it finishes.

Prints, as JSON, where each kill fell and what reports/ held after it.
"""

import hashlib
import json
import os
import signal
import sys
from pathlib import Path

# Loaded once here, and not by each child.
import great_expectations  # noqa: F401
import statsmodels.api  # noqa: F401
from support import compute

import lossbook.audit._sql_lineage
import lossbook.simulation._kernel  # noqa: F401
from lossbook import _files
from lossbook.assets import pipeline
from lossbook.store.code import code_version

out, month = Path(sys.argv[1]), sys.argv[2]
journal = out.parent / "kills.txt"
journal.touch()


def die_once_at(path):
    """Just before a record, a version, a report or the warehouse takes its name."""
    place = str(Path(path).relative_to(out))
    lasting = not place.startswith(("store/objects", "store/cache", "store/tmp"))
    if lasting and place not in journal.read_text().split():
        with journal.open("a") as file:
            print(place, file=file)
        os.kill(os.getpid(), signal.SIGKILL)


def dying(move):
    return lambda source, target: die_once_at(target) or move(source, target)


for stage in pipeline().stages:
    code_version(pipeline(), stage)
os.fsync = lambda descriptor: None  # A kill loses nothing that the system has been given.
Path.replace = dying(Path.replace)
_files._exchange = dying(_files._exchange)
seen = []
while True:
    if (child := os.fork()) == 0:
        compute(out / "tape", "report", out / "tape" / "lossbook.toml", month, out)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    shown = (out / "reports" / month).iterdir()
    seen.append({path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in shown})
    if status != -signal.SIGKILL:
        break
print(json.dumps({"status": status, "kills": journal.read_text().split(), "reports": seen}))
