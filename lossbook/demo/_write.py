"""Writes a synthetic book as a tape."""

import json
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from lossbook.demo._book import Book
from lossbook.demo._config import CONFIG_FILES, config_files
from lossbook.errors import InputError

_LABEL = "SYNTHETIC DATA, made by lossbook's demo generator."
_README = f"""{_LABEL}

No loan, borrower or economic figure here is real. The book imitates a UK hire-purchase lender.

loans, performance, cashflows, macro   the tape
parameters.json                        the parameters planted in it
lossbook.toml, scenarios.csv           settings and macro scenarios for a run on it
"""
_TABLES = ("loans", "performance", "cashflows", "macro")


def write_book(
    book: Book | Iterable[Book],
    folder: str | Path,
    format: Literal["csv", "parquet"] = "csv",
    monthly: bool = False,
) -> Path:
    """Writes a book, or the parts of one, as a tape in `folder`, and returns the folder.

    With `monthly`, performance is a folder with a file for each month. An earlier synthetic book
    in `folder` is replaced; any other tape there is refused.
    """
    folder = Path(folder)
    if format not in ("csv", "parquet"):
        raise InputError(f"The format is {format!r}: use 'csv' or 'parquet'.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = _earlier_book(folder)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
            _write_parts([book] if isinstance(book, Book) else book, Path(scratch), format, monthly)
            for path in earlier:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            # The label goes first, so that a folder left half filled is still known as ours.
            for path in sorted(Path(scratch).iterdir(), key=lambda new: new.name != "README.txt"):
                path.replace(folder / path.name)
    except OSError as error:
        raise InputError(f"Cannot write the demo book to {folder}: {error.strerror}.") from error
    return folder


def _earlier_book(folder: Path) -> list[Path]:
    """The tables that a new book replaces."""
    tables = [table + suffix for table in _TABLES for suffix in ("", ".csv", ".parquet")]
    readme = folder / "README.txt"
    if readme.is_file() and readme.read_bytes().startswith(_LABEL.encode()):
        return [folder / name for name in tables if (folder / name).exists()]
    for path in sorted(folder.iterdir()):
        if path.name.split(".")[0].lower() in _TABLES or path.name in (
            readme.name,
            "parameters.json",
            *CONFIG_FILES,
        ):
            raise InputError(
                f"{path} is not part of a demo book, and would be overwritten or mixed with "
                "synthetic data. Choose another folder."
            )
    return []


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    table = pa.Table.from_pandas(frame, preserve_index=False)

    def stored(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_timestamp(kind):
            return pa.date32()
        return pa.string() if pa.types.is_null(kind) or pa.types.is_large_string(kind) else kind

    return table.cast(pa.schema([(column.name, stored(column.type)) for column in table.schema]))


def _write_parts(parts: Iterable[Book], folder: Path, format: str, monthly: bool) -> None:
    writers: dict[str, Any] = {}
    with ExitStack() as stack:

        def append(name: str, frame: pd.DataFrame) -> None:
            table = _to_arrow(frame)
            if name not in writers:
                path = folder / f"{name}.{format}"
                path.parent.mkdir(exist_ok=True)
                if format == "csv":
                    options = pyarrow.csv.WriteOptions(quoting_style="none")
                    writer = pyarrow.csv.CSVWriter(path, table.schema, write_options=options)
                else:
                    writer = pyarrow.parquet.ParquetWriter(path, table.schema)
                writers[name] = stack.enter_context(writer)
            writers[name].write_table(table)

        for book in parts:
            if not writers:
                append("macro", book.macro)
                _write_notes(book, folder)
            append("loans", book.loans)
            append("cashflows", book.cashflows)
            if monthly:
                for month, rows in book.performance.groupby("month"):
                    append(f"performance/{month:%Y-%m}", rows)
            else:
                append("performance", book.performance)
    if not writers:
        raise InputError("There is no book to write: the parts were empty, or already used.")


def _write_notes(book: Book, folder: Path) -> None:
    planted = {
        "synthetic": True,
        "seed": book.seed,
        "flat_economy": book.flat_economy,
        "parameters": asdict(book.parameters),
    }
    files = {"README.txt": _README, "parameters.json": json.dumps(planted, indent=2) + "\n"}
    for name, text in (files | config_files(book.macro)).items():
        (folder / name).write_text(text, encoding="utf-8")
