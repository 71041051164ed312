"""Number formats, each with a form for the page and one for the workbook."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

MISSING = "–"
# The decimals of each numeric format, unless it is written as, say, "percent:1".
_DECIMALS = {"count": 0, "money": 0, "short": 0, "number": 2, "percent": 2, "times": 2, "p": 3}
_OTHERS = ("text", "label", "code", "month", "year", "flag", "light")
LIGHTS = {"red": "Red", "amber": "Amber", "green": "Green"}
_INITIALS = ("lgd", "lgvt", "emv", "vt", "ecl", "pd", "irb", "apr", "ltv", "cpr")
_LABELS = {"term_months": "term", "age_months": "age", "log_debt": "log of the debt"}
_AMOUNTS = ("money", "short")
_CURRENCY = ContextVar("currency", default="")


@contextmanager
def in_currency(sign: str) -> Iterator[None]:
    """Within it, every amount is shown with this symbol or code."""
    token = _CURRENCY.set(sign + "\N{NO-BREAK SPACE}" * sign[-1:].isalpha())
    try:
        yield
    finally:
        _CURRENCY.reset(token)


@dataclass(frozen=True)
class Value:
    """A table cell with a format of its own, for a column that mixes kinds."""

    value: Any
    format: str


def parse(format: str) -> tuple[str, int, bool]:
    """A format's kind, its decimals, and whether it shows a plus sign."""
    kind, _, decimals = format.removeprefix("+").partition(":")
    if kind not in _DECIMALS and kind not in _OTHERS:
        raise ValueError(f"Unknown format {format!r}: use one of {[*_DECIMALS, *_OTHERS]}")
    return kind, int(decimals) if decimals else _DECIMALS.get(kind, 0), format.startswith("+")


def is_numeric(format: str) -> bool:
    return parse(format)[0] in _DECIMALS


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def is_missing(value: Any) -> bool:
    if is_number(value):
        return not math.isfinite(value)
    return value is None or value is pd.NA or value is pd.NaT


def show(value: Any, format: str = "text") -> str:
    """A value as the page prints it. Text stays as it is, whatever the format."""
    if isinstance(value, Value):
        return show(value.value, value.format)
    kind, decimals, signed = parse(format)
    if is_missing(value):
        return MISSING
    if isinstance(value, str):
        return labelled(value) if kind == "label" else value
    if kind == "flag" or isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if kind == "month" or isinstance(value, dt.date | np.datetime64):
        return f"{pd.Timestamp(value):%b %Y}"
    if not is_number(value):
        return str(value)
    number = float(value)
    if kind not in _DECIMALS:
        return str(int(number)) if number.is_integer() else f"{number:g}"
    if kind == "p" and 0 <= number < 10.0**-decimals:
        return f"< {10.0**-decimals:.{decimals}f}"
    size = abs(number) * (100 if kind == "percent" else 1)
    digits = _short(size) if kind == "short" else f"{size:,.{decimals}f}"
    zero = not digits.strip("0.,")
    sign = "" if zero else "−" if number < 0 else "+" if signed else ""
    sign += _CURRENCY.get() if kind in _AMOUNTS else ""
    return sign + digits + {"percent": "%", "times": "×"}.get(kind, "")


def _short(size: float) -> str:
    """Three significant figures: 1.23m."""
    rounded = float(f"{size:.3g}")
    for unit, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if rounded >= unit:
            scaled = rounded / unit
            return f"{scaled:,.{2 if scaled < 10 else 1 if scaled < 100 else 0}f}{suffix}"
    return f"{size:.0f}"


def money(amount: Any, decimals: int = 0) -> str:
    """For a sentence."""
    return show(amount, f"money:{decimals}")


def in_words(name: str) -> str:
    """The name of a stage, table, column or check, for a reader."""
    text = spelt_out(name.replace("_not_red", "_backtest"))
    return text[:1].upper() + text[1:]


def spelt_out(name: str) -> str:
    """The same, within a sentence."""
    words = _LABELS.get(name, name).replace("_", " ").split(" ")
    return " ".join(word.upper() if word in _INITIALS else word for word in words)


def labelled(text: str) -> str:
    """A band, rule or term, with the column that starts each of its parts in words.

    `term_months 24 | ltv under 0.84` is "Term 24 months, LTV under 0.84". Values stay as typed.
    """
    text = re.sub(r"\bterm_months ((?:under )?\d+(?: to under \d+)?)", r"term \1 months", text)
    text = re.sub(r"(?:^|(?<= [|/×] )|(?<=ln\())[a-z]\w*", lambda name: spelt_out(name[0]), text)
    return text[:1].upper() + text[1:].replace(" | ", ", ")


def listed(items: Sequence[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def some_of(items: Sequence[str], most: int = 5) -> str:
    """`a; b; and 3 more`."""
    more = [f"and {len(items) - most} more"] if len(items) > most else []
    return "; ".join([*items[:most], *more])


def excel(format: str) -> str:
    """The spreadsheet's number format."""
    kind, decimals, signed = parse(format)
    if kind not in _DECIMALS:
        return "mmm yyyy" if kind == "month" else "General"
    pattern = "#,##0" + ("." + "0" * decimals if decimals else "")
    pattern += {"percent": "%", "times": '"×"'}.get(kind, "")
    if kind in _AMOUNTS and (currency := _CURRENCY.get().replace('"', "")):
        pattern = f'"{currency}"{pattern}'
    return f"+{pattern};-{pattern};{pattern}" if signed else pattern
