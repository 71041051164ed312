"""Macro series from any publisher, brought to months."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from lossbook._duck import parquet_scan
from lossbook.errors import ConfigError
from lossbook.tape._files import is_published_series, series_id
from lossbook.tape._mapping import Request
from lossbook.tape._parse import Source, parse
from lossbook.tape._schema import MACRO, Field, fold, snake
from lossbook.tape._settings import Column, TapeSettings
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection

_SCHEMA = pa.schema(
    {"series": "str", "month": "date32", "value": "double", "source_file": "str"}
    | {"source_line": "int64", "problem_rule": "str", "problem": "str"}
)
_PERIODS = {12: "year", 6: "half-year", 3: "quarter"}
# The ONS writes 1988, 1988 Q1 and 1988 JAN in one column. Each is dated by its last month.
_PERIOD = r"""CASE
    WHEN regexp_full_match(month, '\d{4}') THEN month || '-12'
    WHEN regexp_full_match(month, '(?i)\d{4} ?Q[1-4]') THEN month[:4] || '-' || 3 * month[-1]::INT
    ELSE month END"""
_SPAN = r"""CASE WHEN regexp_full_match(month, '\d{4}') THEN 12
    WHEN regexp_full_match(month, '(?i)\d{4} ?Q[1-4]') THEN 3 ELSE 1 END"""


def read_macro(
    db: Connection,
    sheets: Sequence[Sheet],
    settings: TapeSettings,
    as_of: dt.date,
    last_month: dt.date | None,
) -> tuple[pa.Table, list[Source], list[str]]:
    """A row for each series and month up to `as_of`, dated by when the value was known.

    A rate that is given by its changes is carried forward to `last_month`.
    """
    frames, sources, notes = [], [], []
    mapped = {name: c for name, c in settings.macro.columns.items() if name != "month"}
    for sheet in sheets:
        words = _text_columns(db, sheet)
        notes += [f"In {sheet.name}, {name} holds no numbers and was left out." for name in words]
        request = _request(sheet, settings, words)
        parsed = parse(db, [sheet], request, settings)
        rows = db.execute(f"FROM {parsed.view} ORDER BY source_line").df()
        series = [each.name for each in request.fields if each.kind == "number"]
        sources += [source for source in parsed.sources if source[0] in ("month", *series)]
        notes += parsed.notes
        bad = rows[rows["problem"].notna()]
        frames.append(bad.assign(series=None, value=float("nan"), month=_first(bad["month"])))
        for name in series:
            values = rows.assign(series=name, value=rows[name])[rows["problem"].isna()]
            monthly, how = _monthly(values.dropna(subset="value"), sheet, last_month or dt.date.min)
            lag = _lag(settings, name)
            frames.append(monthly.assign(month=monthly["month"] + pd.DateOffset(months=lag)))
            notes += [f"{name} is {how}."] if how else []
    named = {source[0] for source in sources}
    lags = settings.macro.publication_lag
    for name in (*mapped, *(lags if isinstance(lags, dict) else ())):
        if snake(name) not in named:
            known = ", ".join(sorted(named - {"month"})) or "none"
            raise ConfigError(f"[tape.macro] names {name}, which no file has. The series: {known}.")
    frames = [frame[_SCHEMA.names] for frame in frames if len(frame)]
    if not frames:
        return _SCHEMA.empty_table(), sources, notes
    macro = pd.concat(frames, ignore_index=True)
    macro = macro[~(macro["month"] > pd.Timestamp(as_of))]
    macro = macro.sort_values(["series", "month", "source_file", "source_line"])
    return pa.Table.from_pandas(macro, preserve_index=False).cast(_SCHEMA), sources, notes


def _lag(settings: TapeSettings, series: str) -> int:
    lag = settings.macro.publication_lag
    return lag if isinstance(lag, int) else {snake(k): v for k, v in lag.items()}.get(series, 0)


def _is_changes(sheet: Sheet) -> bool:
    return "datechanged" in map(fold, sheet.layout.names)


def _text_columns(db: Connection, sheet: Sheet) -> list[str]:
    """Headers of remarks and the like, in which no value has a digit."""
    digits = "bool_or(regexp_matches(COLUMNS(*)::VARCHAR, '\\d'))"
    [found] = db.execute(f"SELECT {digits} FROM {parquet_scan(sheet.stored)}").fetchall()
    return [name for name, has in zip(sheet.layout.names, found, strict=False) if name and not has]


def _request(sheet: Sheet, settings: TapeSettings, words: list[str]) -> Request:
    headers = sheet.layout.names
    folded = [fold(header) for header in headers]
    columns = {
        name: column
        for name, column in settings.macro.columns.items()
        if not isinstance(column.column, str) or fold(column.column) in folded
    }
    # The day is kept for now, since daily values are averaged.
    fields = [replace(MACRO[0], kind="date")]
    dated = columns.get("month", Column()).column
    candidates = [fold(name) for name in (str(dated), "month", *MACRO[0].aliases)]
    at = next((folded.index(name) for name in candidates if name in folded), None)
    used = {dated - 1 if isinstance(dated, int) else at}
    for name, column in columns.items():
        source = name if column.column is None else column.column
        used.add(source - 1 if isinstance(source, int) else _index(folded, fold(source)))
    for place, header in enumerate(headers):
        if place not in used and snake(header) and header not in words:
            name = "bank_rate" if _is_changes(sheet) and fold(header) == "rate" else snake(header)
            if is_published_series(sheet.layout) and (code := series_id(header)):
                name = snake(code)
            columns.setdefault(name, Column(column=header))
    reserved = ("series", "value", "span", *_SCHEMA.names[3:])
    columns = {f"{name}_2" if name in reserved else name: c for name, c in columns.items()}
    fields += [
        # A change with no rate would leave the last one in force.
        Field(name, "number", required=_is_changes(sheet))
        for name in columns
        if name != "month"
    ]
    if sheet.layout.publisher:
        columns |= {"month": Column(sql=_PERIOD), "span": Column(sql=_SPAN)}
        fields.append(Field("span", "integer"))
    return Request(fields, columns, "macro", extras=False, series=True)


def _index(names: list[str], name: str) -> int | None:
    return names.index(name) if name in names else None


def _first(days: pd.Series) -> pd.Series:
    return days.dt.to_period("M").dt.to_timestamp()


def _monthly(rows: pd.DataFrame, sheet: Sheet, last_month: dt.date) -> tuple[pd.DataFrame, str]:
    """The series by month, and how it was brought there."""
    days = rows["month"]
    rows = rows.assign(day=days, month=_first(days)).sort_values("day", kind="stable")
    if rows.empty:
        return rows, ""
    if _is_changes(sheet):
        rows = rows.drop_duplicates("month", keep="last")
        end = max(pd.Timestamp(last_month), rows["month"].max())
        months = pd.date_range(rows["month"].min(), end, freq="MS", name="month")
        rows = rows.set_index("month").reindex(months, method="ffill").reset_index()
        return rows, "the rate in force at each month's end"
    span, published = (
        1,
        any(re.fullmatch("(observation)?date", fold(n)) for n in sheet.layout.names),
    )
    if "span" in rows:
        span = int(rows["span"].min())
        rows = rows[rows["span"] == span]
    elif days.nunique() > 2 * rows["month"].nunique():
        means = rows.groupby("month")["value"].mean()
        rows = rows.drop_duplicates("month", keep="last")
        return rows.assign(value=rows["month"].map(means)), "the mean of each month's values"
    elif rows["month"].nunique() > 2:
        steps = (12 * days.dt.year + days.dt.month).drop_duplicates().sort_values().diff().dropna()
        span = next((n for n in _PERIODS if (steps % n == 0).all() and steps.min() == n), 1)
        if published and (days.dt.day == 1).all():
            # FRED dates a period by its first day, long before its value is known.
            rows = rows.assign(month=rows["month"] + pd.DateOffset(months=span - 1))
    if span == 1:
        return rows, ""
    held = [rows.assign(month=rows["month"] + pd.DateOffset(months=n)) for n in range(span)]
    period = _PERIODS[span]
    return pd.concat(held), f"given by {period}: each value holds from its {period}'s last month"
