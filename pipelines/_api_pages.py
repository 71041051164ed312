"""The Python reference, made from the docstrings of the public names."""

import ast
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from itertools import pairwise
from types import ModuleType
from typing import Any

from pydantic import BaseModel

import lossbook

_PRIVATE = ("assets", "sql", "expectations")
_INDEX = """\
# Python reference

These pages are made from the docstrings, and the names on them keep working in later releases. The
tests run every example, with NumPy imported as `np`, pandas as `pd`, and the names of the example's
own module. The [tutorial](tutorial.md) shows the usual way in.

| module | holds |
|---|---|
"""


def public_modules() -> list[ModuleType]:
    found = [m.name for m in pkgutil.iter_modules(lossbook.__path__) if m.name[0] != "_"]
    names = [*sorted(set(found) - set(_PRIVATE)), "pipelines.cli", "pipelines.definitions"]
    modules = [lossbook, *(import_module(f"lossbook.{name}") for name in names)]
    return [module for module in modules if getattr(module, "__all__", None)]


def public_members(cls: type) -> dict[str, Any]:
    """The methods and properties that lossbook gives a class, its own before the inherited."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("lossbook.")]
    names = dict.fromkeys(name for base in ours for name in vars(base) if name[0] != "_")
    members = {name: getattr(cls, name, None) for name in names}
    return {name: m for name, m in members.items() if _is_property(m) or inspect.isroutine(m)}


def parameters(value: Any) -> list[inspect.Parameter]:
    """The public arguments of a function or class. A config's keys have a page of their own."""
    is_class = inspect.isclass(value) and not issubclass(value, BaseException | BaseModel)
    if _is_property(value) or not (is_class or inspect.isroutine(value)):
        return []
    every = inspect.signature(value).parameters.values()
    return [each for each in every if each.name[0] != "_" and each.name != "self"]


def _is_property(member: Any) -> bool:
    return isinstance(member, property | cached_property)


def _call(name: str, value: Any) -> str:
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters(value)])
    return name + re.sub(r"<[^>]*>|\b[A-Z]\w+\([^()]*\)", "...", str(bare))


def _prose(value: Any) -> str:
    """A docstring as Markdown, with its examples fenced."""
    text = inspect.getdoc(value) or ""
    return re.sub(r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", text, flags=re.M)


def _fields(cls: type) -> Iterator[str]:
    """The attributes that have a docstring under them."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    for field, after in pairwise(getattr(definition, "body", [])):
        match field, after:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                if name[0] != "_":
                    yield _item(name, text)


def _item(name: str, text: str) -> str:
    return f"- `{name}`: {' '.join(text.split())}".removesuffix(": ")


def _members(cls: type, listed: list[Any]) -> Iterator[str]:
    """What a class inherits from another on the same page is left to that one."""
    members = public_members(cls)
    if base := next((base for base in cls.__mro__[1:] if base in listed), None):
        members = {key: m for key, m in members.items() if m is not getattr(base, key, None)}
        yield f"It is a kind of [`{base.__name__}`](#{base.__name__.lower()})."
    properties = (_item(key, _prose(m)) for key, m in members.items() if _is_property(m))
    yield "\n".join([*_fields(cls), *properties])
    for key, member in members.items():
        if not _is_property(member):
            yield f"### `{cls.__name__}.{_call(key, member)}`"
            yield _prose(member)


def _page(module: ModuleType) -> Iterator[str]:
    values = {name: getattr(module, name) for name in module.__all__}
    yield from (f"# {module.__name__}", _prose(module))
    for name, value in values.items():
        yield f"## {name}"
        if parameters(value):
            call = textwrap.fill(_call(name, value), 100, subsequent_indent="    ")
            yield f"```text\n{call}\n```"
        if inspect.isclass(value) or inspect.isroutine(value):
            yield _prose(value)
        if inspect.isclass(value):
            yield from _members(value, list(values.values()))


def api_pages() -> dict[str, str]:
    index, pages = _INDEX, {}
    for module in public_modules():
        page = f"api/{module.__name__}.md"
        index += f"| [`{module.__name__}`]({page}) | {_prose(module).splitlines()[0]} |\n"
        pages[page] = "\n\n".join(filter(None, _page(module))) + "\n"
    return {"api.md": index, **pages}
