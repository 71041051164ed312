"""SVG primitives, axes and colours.

Charts are written as SVG directly: that takes a millisecond or two each, gives the same bytes on
every machine, and leaves labels as text that nothing interprets.
"""

import datetime as dt
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.formats import parse, show

Floats = NDArray[np.float64]

INK, MUTED, GRID, RULE = "#1c2733", "#5b6775", "#e7eaee", "#aab2bc"
# Neighbours differ in lightness as well as hue, so they part in grey print too.
PALETTE = (
    "#1f5a96", "#e08a2e", "#2a9187", "#8a4f9e", "#c2493d", "#7fb2dd",
    "#7a8b2c", "#d98cb3", "#6b5340", "#8d97a3", "#123047", "#d4b83a",
)  # fmt: skip
FONT = 12
LETTER = 6.5  # a generous mean width, since the reader's font is unknown
HALF, WIDE = 470, 970


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def blend(start: str, end: str, share: float) -> str:
    pairs = zip(bytes.fromhex(start[1:]), bytes.fromhex(end[1:]), strict=True)
    return "#" + bytes(round(a + (b - a) * share) for a, b in pairs).hex()


def shorten(text: str, width: float) -> str:
    letters = max(2, int(width / LETTER + 1e-6))
    return text if len(text) <= letters else text[: letters - 1] + "…"


def text_width(texts: Iterable[str]) -> float:
    return LETTER * max(map(len, texts), default=0)


def is_dates(values: Any) -> bool:
    known = pd.Series(values).dropna()
    return len(known) > 0 and isinstance(known.iloc[0], dt.date)


def floats(values: Any) -> Floats:
    """Values as floats, with NaN for whatever cannot be drawn. A date counts months."""
    series = pd.Series(values)
    if is_dates(series):
        dates = pd.to_datetime(series)
        series = dates.dt.year * 12 + dates.dt.month - 1
    array = pd.to_numeric(series).to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(array), array, np.nan)


@dataclass
class Axis:
    label: str
    low: float
    high: float
    ticks: list[tuple[float, str]]
    start: float = 0
    end: float = 1

    def __call__(self, value: Any) -> Any:
        return self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start)


def _span(values: Sequence[Floats], zero: bool) -> tuple[float, float]:
    known = np.concatenate([*values, [0.0] if zero else []])
    known = known[np.isfinite(known)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    if high - low > 1e-9 * max(abs(low), abs(high), 1e-3):
        return low, high
    return (low - abs(low) / 10, high + abs(high) / 10) if abs(low) > 1e-9 else (0.0, 1.0)


def value_axis(
    label: str,
    format: str,
    values: Sequence[Floats],
    *,
    zero: bool = False,
    snap: bool = True,
    count: int = 5,
) -> Axis:
    """An axis with round ticks. With `snap` it runs on to the next tick at each end."""
    if not label.strip():
        raise ValueError("An axis needs a label that gives its units")
    low, high = _span(values, zero)
    kind = parse(format)[0]
    rough = (high - low) / count
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * m for m in (1, 2, 5, 10) if power * m >= rough * 0.85)
    if kind in ("count", "year"):
        step = max(step, 1)
    if snap:
        # A value just past a tick is not worth a whole step more.
        low = min(low, math.floor(low / step + 0.05) * step)
        high = max(high, math.ceil(high / step - 0.05) * step)
    steps = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    top = max(abs(low), abs(high))
    return Axis(label, low, high, [(i * step, _tick(i * step, step, top, kind)) for i in steps])


def _tick(value: float, step: float, top: float, kind: str) -> str:
    if kind == "year":
        return f"{value:.0f}"
    unit, suffix = {"percent": (0.01, "%"), "times": (1, "×")}.get(kind, (1, ""))
    if not suffix and value:
        sizes = ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k"))
        unit, suffix = next(((u, s) for least, u, s in sizes if top >= least), (1, ""))
    decimals = max(0, -math.floor(math.log10(step / unit) + 1e-9)) if value else 0
    plain = "money" if kind in ("money", "short") else "number"
    return show(value / unit, f"{plain}:{decimals}") + suffix


def month_axis(label: str, values: Sequence[Floats], count: int) -> Axis:
    low, high = _span(values, False)
    if high - low > 120 and len(np.unique(np.concatenate(values))) == 1:
        low, high = (low + high) / 2 - 1, (low + high) / 2 + 1
    step = next((s for s in (1, 2, 3, 6, 12, 24, 60, 120) if (high - low) / s <= count), 600)
    ticks = []
    for index in range(math.ceil(low / step) * step, math.floor(high) + 1, step):
        month = dt.date(max(1, index // 12), index % 12 + 1, 1)
        ticks.append((float(index), f"{month:%Y}" if step >= 12 else f"{month:%b %Y}"))
    return Axis(label, low, high, ticks)


def category_axis(label: str, names: Sequence[str]) -> Axis:
    return Axis(label, -0.5, max(len(names), 1) - 0.5, [(float(i), n) for i, n in enumerate(names)])


class Canvas:
    def __init__(self, width: float, height: float) -> None:
        self.width, self.height = width, height
        self.parts: list[str] = []

    def add(self, tag: str, content: str = "", tip: str = "", **attributes: Any) -> None:
        written = "".join(
            f' {name.replace("_", "-")}="{round(v, 2) if isinstance(v, float) else v}"'
            for name, v in attributes.items()
            if v is not None
        )
        inner = escape(content) + (f"<title>{escape(tip)}</title>" if tip else "")
        self.parts.append(f"<{tag}{written}>{inner}</{tag}>" if inner else f"<{tag}{written}/>")

    def text(
        self, x: float, y: float, text: str, anchor: str = "middle", room: float = 0, **style: Any
    ) -> None:
        """Text centred on the height `y`, cut to `room` with the whole of it as a tip."""
        shown = shorten(text, room) if room else text
        tip = text if shown != text else ""
        self.add("text", shown, tip, x=x, y=y + FONT * 0.35, text_anchor=anchor, **style)

    def line(self, x1: float, y1: float, x2: float, y2: float, stroke: str, **style: Any) -> None:
        self.add("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke, **style)

    def box(self, x1: float, y1: float, x2: float, y2: float, fill: str, **style: Any) -> None:
        style |= {"width": abs(x2 - x1), "height": abs(y2 - y1)}
        self.add("rect", x=min(x1, x2), y=min(y1, y2), fill=fill, **style)

    def dot(self, x: float, y: float, fill: str, radius: float = 3, **style: Any) -> None:
        self.add("circle", cx=x, cy=y, r=radius, fill=fill, **style)

    def curve(self, xs: Floats, ys: Floats, stroke: str, dashed: bool = False) -> None:
        """A line that breaks at missing values. A point on its own is drawn as a dot."""
        for run in _runs(xs + ys):
            if len(run) == 1:
                self.dot(xs[run[0]], ys[run[0]], stroke, 2.5)
                continue
            self.add(
                "polyline", points=_points(xs[run], ys[run]), fill="none", stroke=stroke,
                stroke_width=1.8, stroke_linejoin="round",
                stroke_dasharray="5 4" if dashed else None,
            )  # fmt: skip

    def band(self, xs: Floats, lows: Floats, highs: Floats, fill: str) -> None:
        for run in _runs(xs + lows + highs):
            points = _points(np.r_[xs[run], xs[run][::-1]], np.r_[lows[run], highs[run][::-1]])
            lone: dict[str, Any] = {"stroke": fill, "stroke_width": 8} if len(run) == 1 else {}
            self.add("polygon", points=points, fill=fill, opacity=0.16, **lone)

    def svg(self, title: str) -> str:
        size = f"{self.width:.0f} {self.height:.0f}"
        return (
            f'<svg viewBox="0 0 {size}" role="img" aria-label="{escape(title)}" '
            f'font-size="{FONT}" fill="{MUTED}">{"".join(self.parts)}</svg>'
        )


def _runs(values: Floats) -> list[NDArray[np.intp]]:
    known = np.flatnonzero(np.isfinite(values))
    return [run for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(run)]


def _points(xs: Floats, ys: Floats) -> str:
    pairs = [f"{x:.1f},{y:.1f}" for x, y in zip(xs.tolist(), ys.tolist(), strict=True)]
    return " ".join(pair for i, pair in enumerate(pairs) if i == 0 or pair != pairs[i - 1])


def plot(
    x: Axis,
    y: Axis,
    wide: bool,
    *,
    height: float = 270,
    rows: bool = False,
    grid: bool = True,
    named: bool = False,
    headroom: float = 0,
) -> Canvas:
    """A canvas with both axes drawn and fitted to it. With `rows`, y lists names downwards.

    Crowded x labels are thinned out, or slanted if they are `named` and so cannot be guessed.
    """
    canvas = Canvas(WIDE if wide else HALF, height + headroom)
    room = min(text_width(text for _, text in y.ticks), canvas.width * 0.42)
    x.start, x.end = room + 10, canvas.width - 24
    gap = abs(x(x.ticks[1][0]) - x(x.ticks[0][0])) if len(x.ticks) > 1 else canvas.width
    longest = text_width(text for _, text in x.ticks)
    slanted = named and longest + 4 > gap
    top, bottom = (30 if y.label else 8) + headroom, canvas.height - (44 if x.label else 26)
    canvas.height += 0.65 * min(longest, 130) * slanted
    y.start, y.end = (top, bottom) if rows else (bottom, top)
    canvas.text(0, 8, y.label, "start", canvas.width + 40)
    canvas.text((x.start + x.end) / 2, canvas.height - 9, x.label, room=canvas.width)
    for value, text in y.ticks:
        if grid and not rows:
            canvas.line(x.start, y(value), x.end, y(value), GRID if value else RULE)
        canvas.text(x.start - 8, y(value), text, "end", room, fill=INK if rows else None)
    every = math.ceil((14 if slanted else longest + 4) / gap)
    for value, text in x.ticks[::every]:
        if grid and rows:
            canvas.line(x(value), top, x(value), bottom, GRID if value else RULE)
        elif grid:
            canvas.line(x(value), bottom, x(value), bottom + 4, RULE)
        if slanted:
            turn = f"rotate(-45 {x(value):.1f} {bottom + 10:.1f})"
            canvas.text(x(value), bottom + 10, text, "end", 130, transform=turn)
        else:
            canvas.text(x(value), bottom + 15, text)
    return canvas
