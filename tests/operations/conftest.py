from types import SimpleNamespace

import pytest
from small_book import copy_of, write_small_book
from support import compute

from lossbook.pipelines._project import Project
from lossbook.pipelines.cli import main


def _publish_two_months(folder):
    tape = folder / "tape"
    write_small_book(tape)
    for month in ("2025-10", "2025-11"):
        compute(tape, "report", tape / "lossbook.toml", month, folder)
    project = Project.remembered(folder, tape)
    project.remember(project.tape_months(project.config()))


@pytest.fixture
def two_months(once):
    return once("two-months", _publish_two_months)


@pytest.fixture
def book(two_months, tmp_path):
    """A private copy of an output folder with 2025-10 and 2025-11 published, and its tape."""
    out = copy_of(two_months, tmp_path / "out")
    tape = out / "tape"
    config = tape / "lossbook.toml"

    def publish(month="2025-11"):
        return compute(tape, "report", config, month, out)

    return SimpleNamespace(out=out, tape=tape, config=config, publish=publish)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and gives its exit status and all that it printed."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return ended.value.code, printed.out + printed.err

    return run
