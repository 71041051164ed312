"""Nothing that was released may disappear. released.txt only grows: see docs/architecture.md."""

import inspect
import os
import re
from pathlib import Path

import typer.main

from lossbook.assets import pipeline
from lossbook.audit._trace import leaves
from lossbook.pipelines._api_pages import parameters, public_members, public_modules
from lossbook.pipelines._reference import config_sections
from lossbook.pipelines.cli import _application

RELEASED = Path(__file__).with_name("released.txt")


def python_names():
    """Each public name with its arguments, and each public method and property of a class."""
    for module in public_modules():
        for name in module.__all__:
            value = getattr(module, name)
            members = public_members(value) if inspect.isclass(value) else {}
            for key, each in {
                name: value,
                **{f"{name}.{k}": m for k, m in members.items()},
            }.items():
                yield f"python {module.__name__}.{key}", [p.name for p in parameters(each)]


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
