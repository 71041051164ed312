"""Plain tables for the terminal. Nothing is cut short, and text is never markup."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd


def shown(value: Any) -> str:
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return "-"
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return f"{value:,.2f}" if abs(float(value)) >= 100 else f"{value:.6g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def print_rows(rows: Iterable[Sequence[Any]], headings: Sequence[str] = (), left: int = 1) -> None:
    """The first `left` columns are set to the left, and the rest to the right."""
    cells = [list(map(shown, row)) for row in ([headings] if headings else []) + list(rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.ljust(width) if place < left else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  " + "  ".join(padded).rstrip())
