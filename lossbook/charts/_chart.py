"""A finished chart."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Literal


@dataclass(frozen=True)
class Key:
    """An entry of a legend."""

    label: str
    colour: str
    shape: Literal["line", "dashed", "box", "band", "dot"] = "box"


@dataclass(frozen=True)
class Chart:
    """A chart, which a notebook draws. `read` is the sentence that says how to read it."""

    title: str
    read: str
    svg: str = field(repr=False)
    legend: Sequence[Key] = field(default=(), repr=False)
    wide: bool = False

    def __post_init__(self) -> None:
        if not self.read.strip():
            raise ValueError(f"The chart {self.title!r} needs a sentence on how to read it")

    def html(self) -> str:
        """The title, drawing, legend and reading, as HTML that needs no style sheet."""
        keys = " ".join(
            f'<span style="color:{key.colour}">■</span> {escape(key.label)}' for key in self.legend
        )
        return (
            f'<figure style="max-width:{970 if self.wide else 560}px;font:13px sans-serif">'
            f"<b>{escape(self.title)}</b>{self.svg}<p>{keys}</p><p>{escape(self.read)}</p></figure>"
        )

    _repr_html_ = html
