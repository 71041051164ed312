"""Calendar months, each held as its first day."""

import datetime as dt
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray


def parse_month(value: Any) -> dt.date:
    """The first day of the month that `YYYY-MM` or a date names."""
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, 1)
    found = re.fullmatch(r"(\d{4})-(0?[1-9]|1[0-2])(-\d\d)?", str(value).strip())
    if not found:
        raise ValueError(f"{value!r} is not a month: write it as YYYY-MM")
    return dt.date(int(found[1]), int(found[2]), 1)


def add_months(month: dt.date, months: int) -> dt.date:
    year, place = divmod(12 * month.year + month.month - 1 + months, 12)
    return dt.date(year, place + 1, 1)


def months_between(earlier: dt.date, later: dt.date) -> int:
    return 12 * (later.year - earlier.year) + later.month - earlier.month


def month_number(dates: Any) -> NDArray[np.int64]:
    """Months since January 1970."""
    return np.asarray(dates, "datetime64[D]").astype("datetime64[M]").astype(np.int64)


def month_dates(numbers: Any) -> Any:
    """As `datetime.date`, which is stored as DATE."""
    return np.asarray(numbers).astype("datetime64[M]").astype("datetime64[D]").astype(object)


def month_label(number: Any) -> str:
    return str(np.datetime64(int(number), "M"))
