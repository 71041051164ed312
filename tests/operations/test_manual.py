"""The manual's commands and examples, run as a user would, on a wheel installed elsewhere."""

import doctest
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from uv import find_uv_bin

from lossbook.config import parse_config
from lossbook.pipelines._api_pages import api_pages, public_modules
from lossbook.pipelines._reference import pages

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOLDERS = ("lossbook", "assets", "expectations", "pipelines", "sql")
# Later pages use what earlier ones leave behind.
FIRST = ("operations.md", "audit.md")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def build_wheel(folder):
    source = folder / "source"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    wanted = {
        "lossbook/" + path.relative_to(source).as_posix().removeprefix("lossbook/")
        for name in FOLDERS
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    build = "import setuptools.build_meta as backend; backend.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    [wheel] = folder.glob("*.whl")
    assert wanted <= set(zipfile.ZipFile(wheel).namelist())
    shutil.rmtree(source)
    return wheel


def install(wheel, folder):
    """Into a new environment that borrows this one's libraries, but not its editable lossbook."""
    venv.create(folder, symlinks=True)
    command = [find_uv_bin(), "pip", "install", "--offline", "--no-deps", "--compile-bytecode"]
    subprocess.run([*command, "--python", folder, wheel], check=True, capture_output=True)
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return os.environ | {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="the manual's commands are for a POSIX shell")
def test_the_wheel_runs_the_demo_and_the_manual(tmp_path):
    environment, home = install(build_wheel(tmp_path), tmp_path / "env"), tmp_path / "home"
    home.mkdir()

    def run(*command):
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    assert str(tmp_path) in run("python", "-c", "import lossbook.assets as a; print(a.__file__)")
    printed = run("lossbook", "demo", "--loans", "2000", "--months", "2")
    assert "Synthetic book" in printed
    report = Path(printed.splitlines()[-1].removeprefix("Report: "))
    assert "synthetic" in report.read_text("utf-8").lower()
    for page in sorted(PAGES, key=lambda page: (*FIRST, page.name).index(page.name)):
        for script in blocks(page, "sh"):
            run("sh", "-ec", script)
        if page.name != "architecture.md" and (examples := blocks(page, "python")):
            run("python", "-c", "\n".join(examples))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_settings_are_valid_and_its_links_lead_somewhere(page):
    for example in blocks(page, "toml"):
        parse_config(tomllib.loads(example))
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_pages_are_those_that_the_code_gives():
    for name, content in pages().items():
        assert (ROOT / "docs" / name).read_text("utf-8") == content, "Run `make docs`."
    assert {f"api/{page.name}" for page in ROOT.glob("docs/api/*")} <= set(pages())


@pytest.mark.parametrize("module", public_modules(), ids=lambda module: module.__name__)
def test_the_examples_in_the_python_reference_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    names = {"np": np, "pd": pd} | {name: getattr(module, name) for name in module.__all__}
    for entry in api_pages()[f"api/{module.__name__}.md"].replace("```", "").split("\n## "):
        examples = doctest.DocTestParser().get_doctest(entry, names, entry.split()[0], None, 0)
        assert runner.run(examples).failed == 0
