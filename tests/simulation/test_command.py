"""`lossbook simulate`, as a user runs it."""

import hashlib
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from simulation_pools import curve, loans, mixed

import lossbook
from lossbook.pipelines.cli import main
from lossbook.simulation import build_pool, simulate


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*flags, frames=None):
        pool, curves = frames or mixed(80)
        pool.to_csv("pool.csv", index=False)
        curves.to_csv("curves.csv", index=False)
        usual = "simulate pool.csv --curves curves.csv --out out --scenarios 500".split()  # noqa: SIM905
        with pytest.raises(SystemExit) as end:
            main([*usual, *flags])
        return end.value.code, capsys.readouterr().err

    return command


def published():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_outputs_agree_and_repeat(run):
    assert run("--threads", "1", "--segment", "curve")[0] == 0
    first, found = published(), summary()
    assert (found["loans"], found["scenarios"]) == (80, 500)
    assert list(found["total"]["quantiles"]) == ["0.95", "0.99", "0.999"]
    for part in (found["by_year"], found["segments"], pd.read_csv("out/loans.csv")):
        assert pd.DataFrame(part)["vt_loss"].sum() == pytest.approx(found["vt"]["expected_loss"])
    assert run("--threads", "3", "--shards", "2", "--segment", "curve")[0] == 0
    assert published() == first


def test_flags_reach_the_engine(run):
    frames = loans(loan_id="007", curve="NA"), curve("NA", [0, 0, 0, 0, 0, 0, 1], months=7)
    flags = "--cpr 0 --clean-lag 1 --dirty-lag 3 --dirty-share 0.25 --horizon 7"
    assert run(*flags.split(), frames=frames)[0] == 0
    assert summary()["credit"]["expected_loss"] == pytest.approx(375)
    assert summary()["total"]["quantiles"]["0.999"] == pytest.approx(450)
    assert '"007"' in Path("out/loans.csv").read_text()


def test_a_loan_id_is_never_written_as_a_formula(run):
    assert run(frames=(loans(loan_id="=1+1"), curve("a", 0.01)))[0] == 0
    assert pd.read_csv("out/loans.csv")["loan_id"].tolist() == ["'=1+1"]


def test_the_page_shows_no_lone_loan_and_no_chart_twice(run):
    pool = loans(31, segment=["lone"] + ["some"] * 12 + ["most"] * 18, balance=[7777] + [100] * 30)
    assert run(frames=(pool, curve("a", 0.01)))[0] == 0
    page = Path("out/index.html").read_text()
    assert "7,777" not in page
    assert "8,977" in page
    assert "Credit loss to the horizon" in page
    assert "Total loss to the horizon" not in page


def test_sub_sampling_warns(run):
    code, errors = run("--subsample", "20", "--subruns", "3")
    assert code == 0
    assert "overstates the tail" in errors
    assert "overstates the tail" in Path("out/index.html").read_text()


def test_a_matrix_is_refused_or_repaired(run):
    frames = loans(3, factor=["01", "02", "03"]), curve("a", 0.01)
    Path("m.csv").write_text(",01,02,03\n01,1,1,0\n02,1,1,1\n03,0,1,1\n")
    code, errors = run("--factor-matrix", "m.csv", frames=frames)
    assert code == 1
    assert "m.csv is not a correlation matrix" in errors
    assert run("--factor-matrix", "m.csv", "--repair-matrix", frames=frames)[0] == 0
    assert "nearest correlation matrix" in summary()["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "columns", "message"),
    [
        ((), {"curve": ["a", "b"]}, "pool.csv, line 3, column curve: 'b' is not a curve"),
        ((), {"lgd": 45}, "looks like a percentage"),
        ((), {"balance": ["1", "lots"]}, "line 3"),
        (("--correlation", "5"), {}, "correlation is 5.0"),
        (("--subruns", "5"), {}, "needs --subsample"),
        (("--subsample", "5"), {}, "from 1 to 2"),
        (("--segment", "colour"), {}, "lacks colour"),
        (("--schedules", "none.csv"), {}, "no file none.csv"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(run, flags, columns, message):
    code, errors = run(*flags, frames=(loans(2, **columns), curve("a", 0.01)))
    assert code == 1
    assert message in errors
    assert not Path("out").exists()


def test_a_full_disk_leaves_the_earlier_results(run, monkeypatch):
    run()
    before, calls = published(), []

    def fsync(_):
        calls.append(1)
        if len(calls) == 3:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    code, errors = run("--seed", "1")
    assert code == 1
    assert "No space left" in errors
    assert published() == before


PROBE = """
import hashlib, sys
from simulation_pools import mixed
from lossbook.simulation import _kernel, build_pool, simulate
paths = simulate(build_pool(*mixed(300)), scenarios=500).paths().tobytes() if sys.argv[1:] else b""
hits = sum(_kernel.sample.stats.cache_hits.values())
print(_kernel.__file__, hits, hashlib.sha256(paths).hexdigest())
"""


@pytest.mark.skipif(os.name != "posix", reason="uses the XDG cache folder")
@pytest.mark.long
def test_kernels_are_cached_from_a_read_only_install_and_alike_without_vector_units(tmp_path):
    package = tmp_path / "site" / "lossbook"
    shutil.copytree(
        Path(lossbook.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the folder's place stops every user from writing there, even root.
    (package / "simulation" / "__pycache__").touch()
    (tmp_path / "file").touch()

    def probe(home, *arguments):
        env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        env |= {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CPU_NAME": "generic"}
        env["PYTHONPATH"] = os.pathsep.join([str(package.parent), str(Path(__file__).parents[1])])
        done = subprocess.run(
            [sys.executable, "-c", PROBE, *arguments],
            env=env,
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        file, hits, digest = done.stdout.rsplit(maxsplit=2)
        assert file.startswith(str(package))
        return int(hits), digest

    digest = hashlib.sha256(
        simulate(build_pool(*mixed(300)), scenarios=500).paths().tobytes()
    ).hexdigest()
    assert probe(tmp_path / "home", "run") == (0, digest)
    assert probe(tmp_path / "home", "run") == (1, digest)
    assert probe(tmp_path / "file" / "home")[0] == 0  # with nowhere to write, it still loads


def test_an_absent_scheduler_is_named(run):
    # First, or undoing the setting below would take the defaults that it loads along too.
    pytest.importorskip("distributed")
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        code, errors = run("--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert code == 1
    assert "No Dask scheduler answers" in errors


def test_a_matrix_saved_with_semicolons_and_decimal_commas_is_the_same(tmp_path):
    from lossbook.tape.side_files import read_matrix

    (tmp_path / "plain.csv").write_text(",Nord,Süd\nNord,1,0.25\nSüd,0.25,1\n", "utf-8")
    (tmp_path / "saved.csv").write_text(";Nord;Süd\r\nNord;1;0,25\r\nSüd;0,25;1\r\n", "utf-16")
    assert read_matrix(tmp_path / "saved.csv").equals(read_matrix(tmp_path / "plain.csv"))
