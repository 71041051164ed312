"""Telemetry, interrupts, unwritable folders and progress."""

import errno
import os
import signal
from pathlib import Path

import pytest
import yaml
from small_book import edit, files_in

from lossbook.config import parse_config
from lossbook.core.announce import announcing
from lossbook.core.compiled import compiled
from lossbook.errors import ConfigError
from lossbook.pipelines._headline import _print_losses
from lossbook.pipelines._instance import dagster_home
from lossbook.pipelines._options import was_interrupted
from lossbook.pipelines._progress import time_left
from lossbook.store import Store
from lossbook.store.step import Step


def home_with(folder, text):
    (folder / "dagster.yaml").write_text(text)
    config = parse_config({"operations": {"dagster_home": str(folder)}})
    dagster_home(Store(folder / "out", create=True), config)
    return yaml.safe_load((folder / "dagster.yaml").read_text())


def test_telemetry_is_off_in_a_users_own_home_unless_they_ask_for_it(tmp_path):
    off, on = ({"telemetry": {"enabled": enabled}} for enabled in (False, True))
    assert home_with(tmp_path, "") == off
    assert home_with(tmp_path, "nux:\n  enabled: true") == {"nux": {"enabled": True}, **off}
    assert home_with(tmp_path, "telemetry:\n  enabled: true\n") == on
    with pytest.raises(ConfigError, match="leaves Dagster's telemetry on"):
        home_with(tmp_path, "{nux: {enabled: true}}")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_in_a_stage_says_so_and_loses_nothing(book, cli, monkeypatch):
    before = files_in(book.out / "reports" / "2025-11")
    edit(book.config, "[stress", "[events]\nprobation_months = 6\n[stress")
    write = Step.write_sql

    def interrupted(step, name, **given):
        if name == "closures":
            signal.raise_signal(signal.SIGINT)
        write(step, name, **given)

    monkeypatch.setattr(Step, "write_sql", interrupted)
    status, printed = cli("run", book.tape, "--as-of", "2025-11", "--out", book.out)
    assert status == 130 and "Interrupted." in printed and "did not expect" not in printed
    assert files_in(book.out / "reports" / "2025-11") == before


def test_errors_that_cause_each_other_are_no_interrupt():
    one, other = ValueError(), RuntimeError()
    one.__cause__, other.__context__ = other, one
    assert not was_interrupted(one)
    other.__cause__ = KeyboardInterrupt()
    assert was_interrupted(one)


def test_a_folder_that_cannot_be_written_is_named(book, cli, monkeypatch):
    def refuse(path, *_, **__):  # Permissions would not stop a test that runs as root.
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)
    for out in (book.out, book.out.with_name("new")):
        status, printed = cli("run", book.tape, "--out", out)
        assert status == 1 and str(out) in printed and "Permission denied" in printed
        assert "did not expect" not in printed


def test_compiling_is_announced_once(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("lossbook.core.compiled._announcer.said", False)
    told, double = [], compiled()(lambda x: 2 * x)
    with announcing(told.append):
        assert (double(1), double(1.5)) == (2, 3)
    assert len(told) == 1 and "Compiling" in told[0]


def test_the_time_left_follows_the_pace_so_far():
    said = [time_left(*state) for state in ((1, 0.05), (20, 0.4), (120, 0.25), (30, 1))]
    assert said == ["", "about 30 s left", "about 6 min left", ""]


def test_a_large_books_losses_are_printed_whole_in_a_narrow_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    loss = {"expected_events": 1e6, "expected_loss": 12_345_678_901.0}
    loss["quantiles"] = {"0.99": 23_456_789_012.0, "0.999": 34_567_890_123.0}
    _print_losses({"balance": 1e12} | dict.fromkeys(("credit", "vt", "hand_back", "total"), loss))
    assert capsys.readouterr().out.split()[-5:] == [
        *("1,000,000.0", "12,345,678,901", "1.23%", "23,456,789,012", "34,567,890,123")
    ]
