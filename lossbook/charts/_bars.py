"""Charts made of bars."""

from collections.abc import Collection, Mapping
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
    category_axis,
    colour,
    floats,
    is_dates,
    plot,
    text_width,
    value_axis,
)
from lossbook.charts._chart import Chart, Key
from lossbook.charts._lines import Band, Columns, empty, mark, rule, split
from lossbook.core.formats import show


def _sideways(values: Axis, names: Axis, wide: bool, pitch: float, markers: int = 0) -> Canvas:
    height = pitch * len(names.ticks) + (74 if names.label else 52)
    return plot(values, names, wide, height=height, rows=True, headroom=15 * markers)


def bars(
    title: str,
    frame: pd.DataFrame,
    *,
    x: str,
    y: Columns,
    x_label: str,
    y_label: str,
    read: str,
    by: str | None = None,
    y_format: str = "number",
    interval: Band | None = None,
    levels: Mapping[str, float] | None = None,
    stacked: bool = False,
    horizontal: bool = False,
    wide: bool = False,
) -> Chart:
    """Bars for the categories in `x`, in order of appearance. Long names turn the chart sideways.

    `interval` names the low and high columns of a whisker on the first `y`.
    """
    codes, categories = pd.factorize(frame[x], use_na_sentinel=False)
    series = list(split(frame.assign(_place=codes), y, by))
    ends = np.full((len(series), len(categories)), np.nan)
    for index, (_, column, rows) in enumerate(series):
        if rows["_place"].duplicated().any():
            raise ValueError(f"The chart {title!r} has two bars for one value of {x!r}")
        ends[index, rows["_place"]] = floats(rows[column])
    if not np.isfinite(ends).any():
        return empty(title, read, wide)
    amounts, starts = ends, np.zeros_like(ends)
    if stacked:
        above, below = (np.cumsum(side(ends, 0), axis=0) for side in (np.fmax, np.fmin))
        ends = np.where(amounts >= 0, above, below)
        starts = ends - amounts
    levels = levels or {}
    extent = [ends.ravel(), floats(list(levels.values()))]
    extent += [floats(frame[edge]) for edge in interval or ()]
    values = value_axis(y_label, y_format, extent, zero=True)
    labels = [show(each) for each in categories]
    names = category_axis(x_label, labels)
    ordered = is_dates(frame[x]) or pd.api.types.is_numeric_dtype(frame[x])
    crowded = (text_width(labels) + 4) * len(labels) > (WIDE if wide else HALF) - 90
    horizontal = horizontal or (crowded and not ordered and len(labels) <= 30)
    lanes = 1 if stacked else len(series)
    if horizontal:
        canvas = _sideways(values, names, wide, max(24, 11 * lanes + 8), len(levels))
    else:
        canvas = plot(names, values, wide)
    thickness = min(0.76 / lanes, 56 / abs(names(1) - names(0)))

    def corners(a: float, low: float, b: float, high: float) -> tuple[float, float, float, float]:
        if horizontal:
            return values(low), names(a), values(high), names(b)
        return names(a), values(low), names(b), values(high)

    for index, (label, column, rows) in enumerate(series):
        offset = thickness * ((0 if stacked else index) - lanes / 2)
        for i in np.flatnonzero(np.isfinite(amounts[index])):
            box = corners(i + offset, starts[index, i], i + offset + thickness, ends[index, i])
            tip = f"{labels[i]} {label}".strip() + f": {show(amounts[index, i], y_format)}"
            canvas.box(*box, colour(index), tip=tip)
        if interval and column == series[0][1]:
            centres = rows["_place"] + offset + thickness / 2
            for at, low, high in zip(centres, *(floats(rows[e]) for e in interval), strict=True):
                if np.isfinite(low + high):
                    canvas.line(*corners(at, low, at, high), INK, stroke_width=1.4)
    if horizontal:
        mark(canvas, values, names, levels, above=True)
    else:
        rule(canvas, names, values, levels)
    legend = [Key(label, colour(i)) for i, (label, _, _) in enumerate(series) if label]
    return Chart(title, read, canvas.svg(title), legend, wide)


def stacked_bars(title: str, frame: pd.DataFrame, **arguments: Any) -> Chart:
    """`bars`, with the series on top of one another."""
    return bars(title, frame, stacked=True, **arguments)


def waterfall(
    title: str,
    steps: Mapping[str, float],
    *,
    totals: Collection[str],
    label: str,
    read: str,
    format: str = "money",
    wide: bool = False,
) -> Chart:
    """Steps from one total to the next. Those named in `totals` are levels, the rest changes."""
    amounts = floats(list(steps.values()))
    if not np.isfinite(amounts).any():
        return empty(title, read, wide)
    spans, level = [], 0.0
    for name, amount in zip(steps, np.nan_to_num(amounts), strict=True):
        start = 0.0 if name in totals else level
        level = start + amount
        spans.append((start, level))
    reach = np.ravel(spans)
    # The margin on the right holds the figures.
    values = value_axis(label, format, [reach, reach.max() + np.ptp(reach) * np.array([0.25])])
    names = category_axis("", list(steps))
    canvas = _sideways(values, names, wide, 30)
    for i, (name, amount, (start, end)) in enumerate(zip(steps, amounts, spans, strict=True)):
        fill = colour(0 if name in totals else 1 if amount > 0 else 2)
        canvas.box(values(start), names(i - 0.34), values(end), names(i + 0.34), fill)
        if i + 1 < len(spans):
            canvas.line(values(end), names(i - 0.34), values(end), names(i + 0.66), RULE)
        text = show(amount, format if name in totals else "+" + format.lstrip("+"))
        canvas.text(values(max(start, end)) + 6, names(i), text, "start", fill=INK)
    return Chart(title, read, canvas.svg(title), wide=wide)


def histogram(
    title: str,
    frame: pd.DataFrame,
    *,
    low: str,
    high: str,
    y: Columns,
    x_label: str,
    y_label: str,
    read: str,
    by: str | None = None,
    markers: Mapping[str, float] | None = None,
    x_format: str = "number",
    y_format: str = "percent",
    wide: bool = False,
) -> Chart:
    """Bins that are already counted: `low` and `high` name their edges. Series overlap."""
    series = list(split(frame, y, by))
    heights = [floats(rows[column]) for _, column, rows in series]
    if not any(np.isfinite(each).any() for each in heights):
        return empty(title, read, wide)
    markers = markers or {}
    edges = [floats(frame[low]), floats(frame[high]), floats(list(markers.values()))]
    across = value_axis(x_label, x_format, edges, snap=False, count=10 if wide else 6)
    up = value_axis(y_label, y_format, heights, zero=True)
    canvas = plot(across, up, wide)
    for index, ((_, _, rows), tops) in enumerate(zip(series, heights, strict=True)):
        lefts, rights = across(floats(rows[low])), across(floats(rows[high]))
        outline = "".join(
            f"M{lefts[i]:.1f} {up(0):.1f}V{up(tops[i]):.1f}"
            f"h{max(rights[i] - lefts[i] - 0.6, 1):.1f}V{up(0):.1f}z"
            for i in np.flatnonzero(np.isfinite(lefts + rights + tops) & (tops != 0))
        )
        canvas.add("path", d=outline, fill=colour(index), opacity=0.55 if series[1:] else 0.8)
    mark(canvas, across, up, markers)
    legend = [Key(label, colour(i)) for i, (label, _, _) in enumerate(series) if label]
    return Chart(title, read, canvas.svg(title), legend, wide)


def strips(
    title: str,
    frame: pd.DataFrame,
    *,
    row: str,
    start: str,
    end: str,
    x_label: str,
    read: str,
    by: str | None = None,
    wide: bool = False,
) -> Chart:
    """Spans along a line for each `row`, such as spells coloured `by` a state."""
    extent = [floats(frame[start]), floats(frame[end])]
    if not any(np.isfinite(each).any() for each in extent):
        return empty(title, read, wide)
    codes, categories = pd.factorize(frame[row], use_na_sentinel=False)
    values = value_axis(x_label, "number", extent)
    names = category_axis("", [show(each) for each in categories])
    canvas = _sideways(values, names, wide, 24 if len(categories) < 16 else 16)
    legend = []
    for index, (label, _, rows) in enumerate(split(frame.assign(_place=codes), start, by)):
        for i, a, b in zip(rows["_place"], floats(rows[start]), floats(rows[end]), strict=True):
            if np.isfinite(a + b):
                canvas.box(values(a), names(i - 0.3), values(b), names(i + 0.3), colour(index))
        legend.append(Key(label, colour(index)))
    return Chart(title, read, canvas.svg(title), [key for key in legend if key.label], wide)
