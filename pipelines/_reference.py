"""The reference pages, made from the code: `make docs` writes them."""

import json
import sys
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from lossbook.assets import pipeline
from lossbook.assets.fields import OTHERS, dictionary
from lossbook.config import Config, sections_in
from lossbook.pipelines._api_pages import api_pages
from lossbook.tape._dictionary import data_dictionary

_CONFIGURATION = """\
# Configuration

Settings live in one TOML file. `run` and `check` take it from `--config`, or else find
`lossbook.toml` in the tape's folder. A tape in lossbook's own layout needs none. An unknown key is
an error, rates are fractions, months are written `"2025-12"`, and paths are relative to the file.
"""
_TABLES = """\
# Tables

Each table is a Dagster asset and a view of `warehouse.duckdb`, where the simulation's tables also
have a `stress_case` column. Amounts are in the tape's currency, and rates and shares are fractions.
`lossbook trace TABLE.COLUMN` says how a column is made.
"""


def config_sections(
    model: type[BaseModel] = Config, path: str = ""
) -> Iterator[tuple[str, type[BaseModel]]]:
    """Each table of the config file by its dotted name, where NAME is one the user chooses."""
    for key, field in model.model_fields.items():
        for section in sections_in(field.annotation):
            named = get_origin(field.annotation) is dict
            name = f"{path}{field.alias or key}{'.NAME' if named else ''}"
            yield name, section
            yield from config_sections(section, f"{name}.")


def _configuration() -> str:
    lines, first_use = [_CONFIGURATION], dict[type[BaseModel], str]()
    for name, section in config_sections():
        lines.append(f"## {name}\n")
        if first_use.setdefault(section, name) != name:
            lines.append(f"As `{first_use[section]}`.\n")
            continue
        lines += [f"{_one_line(section.__doc__)}\n", "| key | default | means |", "|---|---|---|"]
        lines += [
            f"| `{field.alias or key}` | {_default(field)} | {_meaning(field)} |"
            for key, field in section.model_fields.items()
        ]
        lines.append("")
    return "\n".join(lines)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or isinstance(value, BaseModel) or value in ([], {}, ()):
        return ""
    return f"`{json.dumps(to_jsonable_python(value), ensure_ascii=False)}`".replace("|", "\\|")


def _meaning(field: FieldInfo) -> str:
    text = _one_line(field.description)
    if get_origin(field.annotation) is Literal:
        choices = [f"`{choice}`" for choice in get_args(field.annotation)]
        if not all(choice in text for choice in choices):
            text += f" One of {', '.join(choices)}."
    return text


def _tables() -> str:
    groups: dict[str, list[str]] = {}
    for stage in pipeline().stages:
        groups.setdefault(stage.group, []).extend(starmap(_table, stage.tables.items()))
    return "\n".join([_TABLES, *(f"## {g}\n\n" + "\n".join(t) for g, t in groups.items())])


def _table(name: str, holds: str) -> str:
    lines = [f"### {name}\n", f"{_one_line(holds)}\n", "| column | holds |", "|---|---|"]
    for column, text in dictionary().get(name, {}).items():
        lines.append(f"| {'any other' if column == OTHERS else f'`{column}`'} | {text} |")
    return "\n".join(lines) + "\n"


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


def pages() -> dict[str, str]:
    return {
        "configuration.md": _configuration(),
        "data-dictionary.md": data_dictionary(),
        "tables.md": _tables(),
        **api_pages(),
    }


if __name__ == "__main__":
    for page, content in pages().items():
        Path(sys.argv[1], page).write_text(content, encoding="utf-8")
