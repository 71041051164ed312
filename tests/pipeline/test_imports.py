"""Imports run one way, and the library keeps to arrays and frames."""

import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = ("lossbook", "assets", "expectations", "pipelines", "sql")
MODELS = ("curves", "transitions", "emv", "lgd", "recoveries", "securitisation", "provisions")
MODELS += ("simulation", "validation", "forecast")
ABOVE = {
    "lossbook": ("lossbook.pipelines", "lossbook.assets", "lossbook.expectations", "dagster"),
    "sql": ("lossbook.pipelines", "lossbook.assets", "lossbook.expectations", "dagster"),
    "expectations": ("lossbook.pipelines", "lossbook.assets", "dagster"),
    "assets": ("lossbook.pipelines",),
    "lossbook/report": ("scipy", "statsmodels", "numba", *(f"lossbook.{m}" for m in MODELS)),
    **{f"lossbook/{m}": ("lossbook.store", "lossbook._files", "lossbook.report") for m in MODELS},
}


def imports_in(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if path.name == "__main__.py":
                continue
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("folder", ABOVE)
def test_no_import_runs_upwards(folder):
    banned = tuple(f"{name}." for name in (*ABOVE[folder], *FOLDERS[1:]))
    found = list(imports_in(folder))
    assert found
    if folder == "lossbook/report":  # It shares each subject's charts with the model's `plot`.
        found = [(path, name) for path, name in found if ".charts." not in name]
    assert [(str(path), name) for path, name in found if f"{name}.".startswith(banned)] == []


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(path.parent.relative_to(ROOT).parts).removeprefix("lossbook.")
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*.py")
    }
    assert {name.removeprefix("lossbook.") for name in listed} == found
