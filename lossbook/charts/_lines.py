"""Charts on two continuous axes."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lossbook.charts._canvas import (
    HALF,
    INK,
    RULE,
    WIDE,
    Axis,
    Canvas,
    Floats,
    colour,
    floats,
    is_dates,
    month_axis,
    plot,
    text_width,
    value_axis,
)
from lossbook.charts._chart import Chart, Key
from lossbook.core.formats import show

Columns = str | Mapping[str, str]
Band = tuple[str, str]
HALO: dict[str, Any] = {"fill": INK, "stroke": "#fff", "stroke_width": 3, "paint_order": "stroke"}


def split(
    frame: pd.DataFrame, y: Columns, by: str | None
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The label, column and rows of each series."""
    columns = {y: ""} if isinstance(y, str) else y
    groups = frame.groupby(by, sort=False, dropna=False, observed=True) if by else [("", frame)]
    for name, rows in groups:
        for column, label in columns.items():
            yield ", ".join(filter(None, [show(name), label])), column, rows


def empty(title: str, read: str, wide: bool) -> Chart:
    canvas = Canvas(WIDE if wide else HALF, 60)
    canvas.text(0, 30, "There is nothing to draw.", "start")
    return Chart(title, read, canvas.svg(title), wide=wide)


def mark(canvas: Canvas, x: Axis, y: Axis, markers: Mapping[str, Any], above: bool = False) -> None:
    """Labelled vertical lines, with the labels stepped down so that they do not collide."""
    places = floats(list(markers.values()))
    known = sorted((x(p), name) for name, p in zip(markers, places, strict=True) if np.isfinite(p))
    top, bottom = sorted((y.start, y.end))
    top -= 15 * len(known) * above
    for level, (place, _) in enumerate(known):
        canvas.line(place, top + 15 * (level % 6), place, bottom, INK, stroke_dasharray="3 3")
    for level, (place, name) in enumerate(known):
        fits = place + text_width([name]) + 4 < canvas.width
        offset, anchor = (4, "start") if fits else (-4, "end")
        canvas.text(place + offset, top + 8 + 15 * (level % 6), name, anchor, **HALO)


def rule(canvas: Canvas, x: Axis, y: Axis, levels: Mapping[str, float]) -> None:
    for name, level in zip(levels, floats(list(levels.values())), strict=True):
        if np.isfinite(level):
            canvas.line(x.start, y(level), x.end, y(level), INK, stroke_dasharray="3 3")
            canvas.text(x.end, y(level) - 8, name, "end", **HALO)


def _x_axis(column: pd.Series, extra: Floats, label: str, format: str, wide: bool) -> Axis:
    values = [floats(column), extra]
    if is_dates(column):
        return month_axis(label, values, 12 if wide else 6)
    whole = format == "number" and bool(np.all(np.nan_to_num(values[0]) % 1 == 0))
    return value_axis(
        label, "count" if whole else format, values, snap=False, count=10 if wide else 6
    )


def lines(
    title: str,
    frame: pd.DataFrame,
    *,
    x: str,
    y: Columns,
    x_label: str,
    y_label: str,
    read: str,
    by: str | None = None,
    band: Band | Mapping[str, Band] | None = None,
    band_label: str = "",
    x_format: str = "number",
    y_format: str = "number",
    dashed: Collection[str] = (),
    dashed_where: str | None = None,
    points: Collection[str] = (),
    markers: Mapping[str, Any] | None = None,
    levels: Mapping[str, float] | None = None,
    diagonal: bool = False,
    zero: bool = True,
    wide: bool = False,
) -> Chart:
    """Lines, with optional bands.

    `band` is (low column, high column) for the first `y`, or a mapping from `y` columns to such
    pairs. `dashed` and `points` name the columns or series to draw so; `dashed_where` names a
    boolean column, such as "extrapolated". `markers` are vertical lines and `levels` horizontal.
    """
    first = y if isinstance(y, str) else next(iter(y), "")
    bands = {first: band} if isinstance(band, tuple) else dict(band or {})
    drawn = [*([y] if isinstance(y, str) else y), *(c for pair in bands.values() for c in pair)]
    heights = [floats(frame[column]) for column in drawn]
    if not any(np.isfinite(each).any() for each in heights):
        return empty(title, read, wide)
    markers, levels = markers or {}, levels or {}
    across = _x_axis(frame[x], floats(list(markers.values())), x_label, x_format, wide)
    up = value_axis(y_label, y_format, [*heights, floats(list(levels.values()))], zero=zero)
    canvas = plot(across, up, wide)
    if diagonal:
        _diagonal(canvas, across, up)
    legend = []
    for index, (label, column, unsorted) in enumerate(split(frame, y, by)):
        rows = unsorted.sort_values(x, kind="stable")
        xs, ys, ink = across(floats(rows[x])), up(floats(rows[column])), colour(index)
        if column in bands:
            low, high = (up(floats(rows[edge])) for edge in bands[column])
            canvas.band(xs, low, high, ink)
        if column in points or label in points:
            for i in np.flatnonzero(np.isfinite(xs + ys)):
                canvas.dot(xs[i], ys[i], ink, 2.4)
            legend.append(Key(label, ink, "dot"))
            continue
        broken = column in dashed or label in dashed
        if dashed_where:
            flagged = rows[dashed_where].to_numpy(dtype=bool, na_value=False)
            joined = flagged | np.r_[flagged[1:], False] | np.r_[False, flagged[:-1]]
            canvas.curve(xs, np.where(joined, ys, np.nan), ink, True)
            ys = np.where(flagged, np.nan, ys)
        canvas.curve(xs, ys, ink, broken)
        legend.append(Key(label, ink, "dashed" if broken else "line"))
    mark(canvas, across, up, markers)
    rule(canvas, across, up, levels)
    legend.append(Key(band_label if bands else "", colour(0), "band"))
    return Chart(title, read, canvas.svg(title), [key for key in legend if key.label], wide)


def _diagonal(canvas: Canvas, x: Axis, y: Axis) -> None:
    low, high = max(x.low, y.low), min(x.high, y.high)
    if low < high:
        canvas.line(x(low), y(low), x(high), y(high), RULE, stroke_dasharray="4 4")


def scatter(
    title: str,
    frame: pd.DataFrame,
    *,
    x: str,
    y: str,
    interval: Band,
    x_label: str,
    y_label: str,
    read: str,
    diagonal: bool = False,
    x_format: str = "number",
    y_format: str = "number",
) -> Chart:
    """A point for each group (never for each loan), with a whisker from `interval`."""
    rows = frame.sort_values(x, kind="stable")
    xs, ys, low, high = (floats(rows[column]) for column in (x, y, *interval))
    if not np.isfinite(xs + ys).any():
        return empty(title, read, False)
    across = value_axis(x_label, x_format, [xs, ys] if diagonal else [xs])
    up = value_axis(y_label, y_format, [xs, ys, low, high] if diagonal else [ys, low, high])
    canvas = plot(across, up, False)
    if diagonal:
        _diagonal(canvas, across, up)
    for i in np.flatnonzero(np.isfinite(xs + ys)):
        at = across(xs[i])
        if np.isfinite(low[i] + high[i]):
            canvas.line(at, up(low[i]), at, up(high[i]), colour(0), opacity=0.5)
        canvas.dot(at, up(ys[i]), colour(0), 3.2, opacity=0.8)
    return Chart(title, read, canvas.svg(title))
