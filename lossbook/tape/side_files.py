"""Reads the files that are no part of a tape: pools, curves, schedules, matrices and scenarios."""

import io
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from lossbook.errors import InputError
from lossbook.tape._schema import Field
from lossbook.tape._sheets import digest
from lossbook.tape._table import read_table
from lossbook.tape._text import read_text

_LOAN = Field("loan_id", "id", required=True)
_CURVE = Field("curve", "id", required=True)
_BALANCE = Field("balance", "money", required=True, minimum=0)


def _numbers(*names: str) -> list[Field]:
    return [Field(name, "number", required=True) for name in names]


def labelled(labels: Sequence[str], numbers: Sequence[str]) -> list[Field]:
    """The fields of a file that needs these labels, and may have these numbers."""
    required = [Field(name, "id", required=True) for name in labels]
    return [*required, *(Field(name, "number") for name in numbers)]


POOL = (
    *(_LOAN, _BALANCE, Field("apr", "rate", required=True, minimum=0), _CURVE),
    *_numbers("term_months", "age_months", "lgd", "lgvt"),
    *(Field("balloon", "money"), Field("segment", "id"), Field("factor", "id")),
)
CURVES = (_CURVE, *_numbers("month", "cum_pd", "cum_vt"), Field("cum_settled", "number"))
SCHEDULES = (_LOAN, *_numbers("month"), _BALANCE)
DATED_SCHEDULES = (_LOAN, Field("month", "month", required=True), _BALANCE)
DEPRECIATION = (*_numbers("age_months"), Field("value_share", "rate", required=True))
VALUATIONS = (*DATED_SCHEDULES[:2], Field("value", "money", required=True))
SCENARIOS = (
    Field("scenario", "id", required=True),
    Field("weight", "rate", required=True),
    Field("month", "month", required=True),
    *(Field("as_of", "month"), Field("vehicle_value_fall", "rate")),
)
_scenario_files: dict[tuple[str, str], tuple[pd.DataFrame, list[str]]] = {}


def _present(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    return path


def read_file(path: Path, fields: Sequence[Field], notes: list[str]) -> pd.DataFrame:
    """A table whose errors will name this file and its lines. What was assumed goes in `notes`."""
    frame = read_table(_present(path), fields, notes).rename_axis("line")
    frame.attrs["source"] = path.name
    return frame


def read_scenario_cells(path: Path, notes: list[str]) -> pd.DataFrame:
    """The scenario file, however it was saved, as plain text by line number."""
    key = path.name, digest(path)
    if key not in _scenario_files:  # Several stages read it.
        found: list[str] = []
        cells = read_table(path, SCENARIOS, found, series=True).astype("string")
        _scenario_files.clear()
        _scenario_files[key] = cells, found
    cells, found = _scenario_files[key]
    notes += found
    return cells.copy()


def read_matrix(path: Path) -> pd.DataFrame:
    """A correlation matrix, with labels as typed in its first row and first column."""
    text = read_text(_present(path))
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=delimiter, header=None, dtype=object, keep_default_na=False
        )
    except ValueError as error:
        raise InputError(
            f"Cannot read {path.name}: {str(error).strip()}. Give delimited text, with "
            "labels in the first row and the first column."
        ) from None
    if delimiter != ",":  # A correlation has no thousands, so a comma in one is a decimal mark.
        cells.iloc[1:, 1:] = cells.iloc[1:, 1:].replace(",", ".", regex=True)
    grid = cells.to_numpy()
    matrix = pd.DataFrame(grid[1:, 1:], index=grid[1:, 0], columns=grid[0, 1:], dtype=object)
    matrix.attrs["source"] = path.name
    return matrix
