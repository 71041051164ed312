"""Heat maps, trees and layered graphs."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from statistics import fmean

import numpy as np
import pandas as pd

from lossbook.charts._canvas import (
    HALF,
    INK,
    LETTER,
    MUTED,
    RULE,
    WIDE,
    Canvas,
    blend,
    category_axis,
    colour,
    floats,
    plot,
    text_width,
)
from lossbook.charts._chart import Chart, Key
from lossbook.charts._lines import empty
from lossbook.core.formats import show


def heat_map(
    title: str,
    frame: pd.DataFrame,
    *,
    x: str,
    y: str,
    value: str,
    x_label: str,
    y_label: str,
    value_label: str,
    read: str,
    format: str = "percent:1",
    wide: bool = False,
) -> Chart:
    """A cell for each row of a long frame. Text keeps its order; numbers and dates are sorted."""
    values = floats(frame[value])
    if not np.isfinite(values).any():
        return empty(title, read, wide)
    (columns, x_names), (rows, y_names) = _levels(frame[x]), _levels(frame[y])
    across, down = category_axis(x_label, x_names), category_axis(y_label, y_names)
    pitch = max(4.0, min(28.0, 440 / len(y_names)))
    down.ticks = down.ticks[:: int(np.ceil(14 / pitch))]
    height, named = pitch * len(y_names) + 74, isinstance(frame[x].iloc[0], str)
    canvas = plot(across, down, wide, height=height, rows=True, grid=False, named=named)
    largest = float(np.nanmax(np.abs(values))) or 1.0
    texts = [show(each, format) for each in values]
    roomy = pitch >= 14 and across(1) - across(0) >= text_width(texts) * 0.9
    gap = 0.5 if roomy else 0

    def shade(number: float) -> str:
        # The square root keeps small rates visible beside a diagonal near 1.
        return blend("#f6f8fa", colour(0 if number >= 0 else 4), (abs(number) / largest) ** 0.5)

    for i, j, number, text in zip(columns, rows, values, texts, strict=True):
        if np.isfinite(number):
            corners = across(i - 0.5) + gap, down(j - 0.5) + gap, across(i + 0.5), down(j + 0.5)
            canvas.box(*corners, shade(number), tip="" if roomy or len(values) > 400 else text)
        if roomy:
            ink = "#fff" if abs(number) / largest > 0.45 else INK if abs(number) > 0 else RULE
            canvas.text(across(i), down(j), text, fill=ink, font_size=11)
    least, most = float(np.nanmin(values)), float(np.nanmax(values))
    legend = [Key(f"{value_label}: {show(least, format)}", shade(least))]
    legend += [Key(show(v, format), shade(v)) for v in ((least + most) / 2, most) if most > least]
    return Chart(title, read, canvas.svg(title), legend, wide)


def _levels(column: pd.Series) -> tuple[list[int], list[str]]:
    text = any(isinstance(each, str) for each in column.head(1))
    codes, names = pd.factorize(column, sort=not text, use_na_sentinel=False)
    return codes.tolist(), [show(name) for name in names]


@dataclass(frozen=True)
class Node:
    """A box with a bold label and lines of detail. `shade`, from 0 to 1, deepens its colour."""

    id: str | int
    label: str
    lines: Sequence[str] = ()
    parent: str | int | None = None
    shade: float = 0.0
    muted: bool = False


def _wrap(node: Node, width: float) -> list[str]:
    letters = max(4, int((width - 14) / LETTER))
    return textwrap.wrap(node.label, letters, max_lines=3, placeholder="…") or [""]


def _height(node: Node, width: float) -> float:
    return 15.0 * (len(_wrap(node, width)) + len(node.lines)) + 10


def _draw(canvas: Canvas, node: Node, left: float, middle: float, width: float) -> None:
    top = middle - _height(node, width) / 2
    shade = float(np.clip(np.nan_to_num(node.shade), 0, 1))
    canvas.box(
        left, top, left + width, 2 * middle - top,
        "#fff" if node.muted else blend("#f1f5f9", "#8fb6dd", shade),
        rx=4, stroke=RULE, stroke_dasharray="3 3" if node.muted else None, tip=node.label,
    )  # fmt: skip
    label = _wrap(node, width)
    for i, text in enumerate([*label, *node.lines]):
        weight = 600 if i < len(label) and not node.muted else None
        canvas.text(
            left + 7, top + 12.5 + 15 * i, text, "start", width - 4,
            fill=MUTED if node.muted else INK, font_weight=weight, font_size=11.5,
        )  # fmt: skip


def _link(canvas: Canvas, x1: float, y1: float, x2: float, y2: float, down: bool = False) -> None:
    x, y = (x1 + x2) / 2, (y1 + y2) / 2
    bends = (x1, y, x2, y) if down else (x, y1, x, y2)
    path = "M{:.1f} {:.1f}C{:.1f} {:.1f} {:.1f} {:.1f} {:.1f} {:.1f}".format(x1, y1, *bends, x2, y2)
    canvas.add("path", d=path, fill="none", stroke=RULE, opacity=0.7 if down else None)


def tree(title: str, nodes: Sequence[Node], *, read: str, wide: bool = True) -> Chart:
    """A tree from left to right, with a row for each leaf. The root has no `parent`."""
    if not nodes:
        return empty(title, read, wide)
    children: dict[str | int | None, list[Node]] = {}
    for node in nodes:
        children.setdefault(None if pd.isna(node.parent) else node.parent, []).append(node)

    def depth(node: Node) -> int:
        return 1 + max(map(depth, children.get(node.id, [])), default=0)

    canvas = Canvas(WIDE if wide else HALF, 0)
    pitch = min(290.0, (canvas.width + 28) / max(map(depth, children[None])))
    width = pitch - 30
    row = max(_height(node, width) for node in nodes) + 8

    def place(node: Node, left: float) -> float:
        middles = [place(child, left + pitch) for child in children.get(node.id, [])]
        if not middles:
            canvas.height += row
        middle = (middles[0] + middles[-1]) / 2 if middles else canvas.height - row / 2
        for each in middles:
            _link(canvas, left + width, middle, left + pitch, each)
        _draw(canvas, node, left, middle, width)
        return middle

    for root in children[None]:
        place(root, 1.0)
    return Chart(title, read, canvas.svg(title), wide=wide)


def graph(
    title: str, nodes: Sequence[Node], edges: Iterable[tuple[str, str]], *, read: str
) -> Chart:
    """An acyclic graph in layers from top to bottom. Edges that others imply are left out."""
    if not nodes:
        return empty(title, read, True)
    parents: dict[str | int, list[str | int]] = {node.id: [] for node in nodes}
    for source, target in sorted(set(edges)):
        if source != target:
            parents[target].append(source)
    ancestors: dict[str | int, set[str | int]] = {}
    level: dict[str | int, int] = {}
    for name in TopologicalSorter(parents).static_order():
        implied = {each for parent in parents[name] for each in ancestors[parent]}
        ancestors[name] = implied | set(parents[name])
        parents[name] = [parent for parent in parents[name] if parent not in implied]
        level[name] = 1 + max((level[parent] for parent in parents[name]), default=-1)
    layers = [[n for n in nodes if level[n.id] == i] for i in range(max(level.values()) + 1)]
    width = min(170.0, WIDE / max(map(len, layers)) - 10)
    row = max(_height(node, width) for node in nodes) + 36
    canvas = Canvas(WIDE, row * len(layers) - 30)
    centres: dict[str | int, float] = {}
    for layer in layers:
        layer.sort(key=lambda node: fmean([centres[p] for p in parents[node.id]] or [0]))
        pitch = min(width + 40, WIDE / len(layer))
        for i, node in enumerate(layer):
            centres[node.id] = WIDE / 2 + (i - (len(layer) - 1) / 2) * pitch
    middles = {node.id: row * (level[node.id] + 0.5) - 15 for node in nodes}
    halves = {node.id: _height(node, width) / 2 for node in nodes}
    for name, sources in parents.items():
        for above in sources:
            start = centres[above], middles[above] + halves[above]
            _link(canvas, *start, centres[name], middles[name] - halves[name], down=True)
    for node in nodes:
        _draw(canvas, node, centres[node.id] - width / 2, middles[node.id], width)
    return Chart(title, read, canvas.svg(title), wide=True)
