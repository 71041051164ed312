"""An install in which nothing can be written, as in a hardened container."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

LIBRARY = Path(__file__).parents[2] / "lossbook"


def test_every_kernel_loads_with_nowhere_to_cache_it(tmp_path):
    # A file in each cache folder's place stops the superuser too, as permissions would not.
    copy = tmp_path / "lossbook"
    shutil.copytree(LIBRARY, copy, ignore=shutil.ignore_patterns("__pycache__"))
    modules = [path for path in copy.rglob("*.py") if "numba" in path.read_text("utf-8")]
    for blocked in {tmp_path / "home", *(path.parent / "__pycache__" for path in modules)}:
        blocked.touch()
    names = [".".join(path.relative_to(tmp_path).with_suffix("").parts) for path in modules]
    assert "lossbook.recoveries._kernel" in names
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    environment.pop("NUMBA_CACHE_DIR", None)
    script = f"import {', '.join(names)}; print(lossbook.__file__)"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.strip()).parent == copy
