"""Which source files a stage's results depend on, found without importing or running them.

A stage depends on its own module, on every module of lossbook that this imports, directly or not,
and on every SQL or data file whose name one of those modules spells in a string.
"""

import ast
import fnmatch
import platform
import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata, util
from pathlib import Path

from lossbook import __version__
from lossbook._files import file_digest, value_digest
from lossbook.config import Config, sections_in
from lossbook.store.graph import DATED_BY, Graph
from lossbook.store.stage import Stage

_FOLDERS = ("lossbook", "lossbook.assets", "lossbook.expectations", "lossbook.sql")
_DATA = (".sql", ".json", ".toml", ".csv", ".html", ".css", ".js")
_LIBRARIES = ["duckdb", "great-expectations", "llvmlite", "numba", "numpy", "pandas", "pyarrow"]
_LIBRARIES += ["scipy"]
# These import or name every subject, and use none. A stage declares the settings that it reads.
_INDEXES = ("lossbook/config.py", "lossbook/store/graph.py", "lossbook/__init__.py")
_IMPORT = re.compile(
    r"^ *(from (?:lossbook|\.)[\w.]* import (?:\([^)]*\)|.*)|import lossbook.*)", re.MULTILINE
)
_FOR_TYPES = re.compile(r"^if TYPE_CHECKING:\n(?: .*\n|\n)*", re.MULTILINE)


@cache
def software() -> dict[str, str]:
    """Versions, and a digest of lossbook's source that is the same for a checkout and a wheel."""
    return {
        "lossbook": __version__,
        "lossbook_source": _digest(_files()),
        "dagster": metadata.version("dagster"),
        **_libraries(),
    }


@cache
def code_version(graph: Graph, stage: Stage) -> str:
    return value_digest([_digest(sources(graph, stage)), _libraries()])[:16]


def sources(graph: Graph, stage: Stage) -> set[str]:
    """The files, as paths in the installed package."""
    if stage.publishes:  # The report and the manifest describe the whole run.
        return set(_files())
    modules = [stage.function.__module__]
    for section in stage.settings:
        modules += (s.__module__ for s in sections_in(Config.model_fields[section].annotation))
    found: set[str] = set()
    waiting = [file for module in modules for file in _files_of(module)]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += () if file in _INDEXES or file.endswith(_DATA) else _used_by(file)
    for rerun in graph.needed_for(stage.hindsight, given=DATED_BY):
        found |= sources(graph, rerun)
    return found | _shared_sql()


@cache
def _libraries() -> dict[str, str]:
    return {"python": platform.python_version()} | {n: metadata.version(n) for n in _LIBRARIES}


@cache
def _files() -> dict[str, Path]:
    found = {}
    for package in _FOLDERS:
        spec = util.find_spec(package)
        assert spec and spec.origin
        folder = Path(spec.origin).parent
        for path in folder.rglob("*"):
            name = "/".join((*package.split("."), *path.relative_to(folder).parts))
            if path.suffix in (".py", *_DATA) and not name.startswith("lossbook/pipelines/"):
                found[name] = path
    return found


def _digest(files: Iterable[str]) -> str:
    return value_digest({file: _file_digest(file) for file in files})


@cache
def _file_digest(file: str) -> str:
    return file_digest(_files()[file])


def _files_of(module: str) -> Iterator[str]:
    """The module's file, and those of the packages above it, which are run first."""
    parts = module.split(".")
    for depth in range(1, len(parts) + 1):
        stem = "/".join(parts[:depth])
        yield from (file for file in (f"{stem}.py", f"{stem}/__init__.py") if file in _files())


@cache
def _used_by(file: str) -> set[str]:
    used = set(_named_in(file))
    for module, name in _imports(_files()[file], file):
        used.update(_files_of(f"{module}.{name}"))
        # A package that imports lazily says in its stub where each name is.
        package = f"{module.replace('.', '/')}/__init__.py"
        for origin, member in _exports(package):
            if name == member:
                used.update(_files_of(f"{origin}.{member}"))
        for origin, member in _exports(f"{module}.{name}".replace(".", "/") + "/__init__.py"):
            used.update(_files_of(f"{origin}.{member}"))
    return used


@cache
def _exports(package: str) -> list[tuple[str, str]]:
    stub = _files()[package].with_suffix(".pyi") if package in _files() else None
    return list(_imports(stub, package)) if stub and stub.exists() else []


def _imports(path: Path, file: str) -> Iterator[tuple[str, str]]:
    """Each `from module import name`, wherever it stands, unless only a type checker sees it."""
    package = ".".join(file.split("/")[:-1])
    # To parse every file whole would take each process a second.
    statements = _IMPORT.findall(_FOR_TYPES.sub("", path.read_text("utf-8")))
    for node in ast.parse("\n".join(statements)).body:
        if isinstance(node, ast.Import):
            yield from (alias.name.rpartition(".")[::2] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((module, alias.name) for alias in node.names)


@cache
def _named_in(file: str) -> set[str]:
    """The data files that a module names. `f"typed_{table}"` names all that it could stand for."""
    text = _files()[file].read_text("utf-8")
    strings = re.findall(r"""(?<=["'])(?:[\w.]|\{[^{}\n]*\})+(?=["'])""", text)
    names = {re.sub(r"\{.*?\}", "*", string) for string in strings}
    names.update(re.findall(r"\b[a-z]+_\w+", text))  # Such a name is no ordinary word.
    for pattern in [name for name in names if "*" in name and re.search("[a-z]{2}", name)]:
        names.update(fnmatch.filter(_data_by_name(), pattern))
    return {_data_by_name()[name] for name in names & _data_by_name().keys()}


@cache
def _data_by_name() -> dict[str, str]:
    """A query goes by its stem, and any other file by its whole name."""
    data = (file for file in _files() if file.endswith(_DATA) and "/templates/" not in file)
    return {file.rpartition("/")[2].removesuffix(".sql"): file for file in data}


@cache
def _shared_sql() -> set[str]:
    """The macros, and any query that no module names: any stage might run them."""
    named = set().union(*(_named_in(file) for file in _files() if file.endswith(".py")))
    queries = (file for file in _files() if file.endswith(".sql"))
    return {file for file in queries if file not in named or "/macros" in file}
