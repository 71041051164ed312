"""Digests of the code and settings behind a result."""

import platform
from collections.abc import Callable
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

import lossbook
from lossbook._files import file_digest, value_digest

_LIBRARIES = (
    "dagster",
    "duckdb",
    "great-expectations",
    "llvmlite",
    "numba",
    "numpy",
    "pandas",
    "pyarrow",
    "scipy",
)
# These change no byte of a result.
_WHERE_WORK_RUNS = ("threads", "shards", "scheduler")
_PACKAGES = ("lossbook", "lossbook.assets", "lossbook.expectations", "lossbook.sql")


@cache
def software() -> dict[str, str]:
    """Versions, and a digest of lossbook's source that is the same for a checkout and a wheel."""
    sources = {}
    for package in map(import_module, _PACKAGES):
        folder = Path(package.__path__[0])
        for path in folder.rglob("*"):
            name = "/".join((*package.__name__.split("."), *path.relative_to(folder).parts))
            wanted = path.suffix in (".py", ".sql") or path.parent.name == "templates"
            if wanted and path.is_file() and not name.startswith("lossbook/pipelines/"):
                sources[name] = file_digest(path)
    return {
        "lossbook": lossbook.__version__,
        "lossbook_source": value_digest(sources),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
    }


def code_version() -> str:
    return value_digest(software())[:16]


def settings_value(settings: Any, file: Callable[[Path], str]) -> Any:
    """Settings as plain data, with each file standing for its content, wherever it lies."""
    if isinstance(settings, BaseModel):
        kept = ((name, value) for name, value in settings if name not in _WHERE_WORK_RUNS)
        return {name: settings_value(value, file) for name, value in kept}
    if isinstance(settings, dict):  # Order can matter, as it does for stress cases.
        return [[str(key), settings_value(value, file)] for key, value in settings.items()]
    if isinstance(settings, list | tuple):
        return [settings_value(value, file) for value in settings]
    return file(settings) if isinstance(settings, Path) else to_jsonable_python(settings)
