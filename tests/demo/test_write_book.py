import json

import duckdb
import pytest

from lossbook.config import load_config
from lossbook.demo import generate_book, generate_parts, write_book
from lossbook.errors import InputError


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize("monthly", [False, True])
def test_parts_are_written_as_one_tape(tmp_path, format, monthly):
    parts = list(generate_parts(201, months=12, part_size=100))
    write_book(parts, tmp_path, format, monthly)
    files = tmp_path / (f"performance/*.{format}" if monthly else f"performance.{format}")
    found = duckdb.sql(f"SELECT count(*), count(DISTINCT loan_id), sum(balance) FROM '{files}'")
    [(rows, loans, balance)] = found.fetchall()
    assert (rows, loans) == (sum(len(part.performance) for part in parts), 201)
    assert balance == pytest.approx(sum(part.performance["balance"].sum() for part in parts))


def test_the_folder_is_labelled_and_configured(tmp_path):
    write_book(generate_book(50, seed=4), tmp_path)
    assert (tmp_path / "README.txt").read_text().startswith("SYNTHETIC")
    planted = json.loads((tmp_path / "parameters.json").read_text())
    assert (planted["seed"], planted["parameters"]["cpr"]) == (4, 0.04)
    config = load_config(tmp_path / "lossbook.toml")
    assert config.emv.scenarios.is_file()
    assert config.stress and config.securitisation.tranches


def test_an_earlier_book_is_replaced_and_other_files_are_kept(tmp_path):
    write_book(generate_book(50, months=3), tmp_path, monthly=True)
    (tmp_path / "notes.txt").write_text("mine")
    write_book(generate_book(50, months=3), tmp_path, "parquet")
    assert [path.name for path in tmp_path.glob("performance*")] == ["performance.parquet"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["loans.csv", "Performance.xlsx", "lossbook.toml"])
def test_a_real_tape_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("real")
    with pytest.raises(InputError, match="not part of a demo book"):
        write_book(generate_book(5), tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "real")]
