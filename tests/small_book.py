"""A book small enough to be run many times, with a file for each month's performance."""

import shutil
import subprocess
import sys

from lossbook.demo import generate_book, write_book

CONFIG = """\
[assumptions]
lgd = 0.4
lgvt = 0.2

[stress.harsh]
default_multiplier = 2

[simulation]
scenarios = 200
"""


def write_small_book(folder):
    """500 loans, from 2025-05 to 2025-12."""
    write_book(generate_book(loans=500, months=8), folder, monthly=True)
    (folder / "lossbook.toml").write_text(CONFIG)


def copy_of(folder, target):
    shutil.copytree(folder, target)
    return target


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def change_a_balance(path, to=lambda balance: f"{float(balance) + 1:.2f}"):
    """In a performance file's first row."""
    row = path.read_text().split("\n")[1].split(",")
    edit(path, ",".join(row), ",".join([*row[:2], to(row[2]), *row[3:]]))


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def lossbook(*arguments, **options):
    """Start the command in a process of its own."""
    command = [sys.executable, "-m", "lossbook", *map(str, arguments)]
    return subprocess.Popen(
        command, **{"text": True, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} | options
    )
