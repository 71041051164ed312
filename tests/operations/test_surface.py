"""Nothing that was released may disappear. released.txt only grows: see docs/architecture.md."""

import importlib
import inspect
import os
import pkgutil
import re
from pathlib import Path

import typer.main

import lossbook
from lossbook.assets import pipeline
from lossbook.audit._trace import leaves
from lossbook.pipelines._reference import config_sections
from lossbook.pipelines.cli import _application

RELEASED = Path(__file__).with_name("released.txt")
PRIVATE = ("assets", "sql", "expectations")


def python_names():
    names = [m.name for m in pkgutil.iter_modules(lossbook.__path__) if m.name not in PRIVATE]
    for name in [*names, "pipelines.cli", "pipelines.definitions"]:
        module = None if name.startswith("_") else importlib.import_module(f"lossbook.{name}")
        for member in getattr(module, "__all__", ()):
            value = getattr(module, member)
            is_ours = inspect.isfunction(value) or "__init__" in vars(
                value if inspect.isclass(value) else Path
            )
            yield (
                f"python {module.__name__}.{member}",
                [p for p in inspect.signature(value).parameters if p[0] != "_"] if is_ours else (),
            )


def surface(results):
    """Each public thing, with its flags, keys, columns or arguments."""
    for name, command in typer.main.get_command(_application()).commands.items():
        yield f"command {name}", [o for p in command.params for o in p.opts if o.startswith("--")]
    for name, section in config_sections():
        yield f"config {name}", [field.alias or key for key, field in section.model_fields.items()]
    for stage in pipeline().stages:
        for table in stage.tables:
            yield f"asset {table}", results.columns(table) if results.has(table) else ()
    for key, value in results.summary.items():
        fields = (re.sub(r"^\d+\.|\.\d+(?=\.[a-z])", "", name) for name, _ in leaves(value) if name)
        yield f"summary {key}", dict.fromkeys(name.replace(" ", "_") for name in fields)
    yield from python_names()


def test_what_was_released_is_still_there(demo_results):
    now = {name: list(parts) for name, parts in surface(demo_results)}
    lines = RELEASED.read_text("utf-8").splitlines()
    for name, _, parts in (line.partition(":") for line in lines):
        assert name in now and set(parts.split()) <= set(now[name]), name
    if os.environ.get("LOSSBOOK_RELEASE"):
        lines = [f"{name}: {' '.join(parts)}".strip() for name, parts in sorted(now.items())]
        RELEASED.write_text("\n".join(lines) + "\n", "utf-8")
    assert lines
