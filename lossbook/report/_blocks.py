"""The blocks that a section is made of. All text is plain, and is escaped when it is rendered."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from lossbook.charts import Chart
from lossbook.core.formats import parse
from lossbook.errors import Skipped

_GROUP_SIZES = ("loans", "debts", "workouts", "cases")


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: Literal["plain", "note", "warning"] = "plain"


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Figure:
    label: str
    value: Any
    format: str = "number"
    note: str = ""


@dataclass(frozen=True)
class Figures:
    """A row of three to five key figures."""

    items: Sequence[Figure]


@dataclass(frozen=True, eq=False)
class Table:
    """`columns` maps each column shown to its heading, or to (heading, format).

    The page shows the first `limit` rows, and the workbook all. `total` sets the last row in bold.
    """

    title: str
    frame: pd.DataFrame
    columns: Mapping[str, str | tuple[str, str]]
    note: str = ""
    folded: bool = False
    total: bool = False
    limit: int = 200

    def __post_init__(self) -> None:
        absent = [name for name in self.columns if name not in self.frame.columns]
        if absent:
            raise ValueError(f"The table {self.title!r} has no column {absent}")
        for _, format in self.headings:
            parse(format)

    @property
    def headings(self) -> list[tuple[str, str]]:
        return [(each, "text") if isinstance(each, str) else each for each in self.columns.values()]

    def rows(self, limit: int | None = None) -> Iterator[tuple[Any, ...]]:
        """The cells. A group of one loan would show that loan's amounts, so they are withheld."""
        shown = self.frame.iloc[:limit]
        sizes = [name for name in _GROUP_SIZES if name in shown and len(self.frame) > 1]
        alone = shown[sizes[0]].isin([1]) if sizes else [False] * len(shown)
        amounts = [parse(format)[0] in ("money", "short") for _, format in self.headings]
        rows = shown[list(self.columns)].itertuples(index=False, name=None)
        for row, single in zip(rows, alone, strict=True):
            cells = zip(row, amounts, strict=True)
            yield tuple("withheld" if single and amount else cell for cell, amount in cells)


@dataclass(frozen=True)
class Fold:
    """Detail that stays closed until the reader opens it."""

    title: str
    blocks: Sequence["Block"]


@dataclass(frozen=True)
class NotRun:
    title: str
    reason: str


Block = Heading | Paragraph | Bullets | Figures | Table | Chart | Fold | NotRun


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block] = field(default_factory=list)
    skipped: str | None = None


def part(
    title: str, build: Callable[..., Iterable[Block]], *arguments: Any, folded: bool = False
) -> list[Block]:
    """A heading and the blocks of `build(*arguments)`, or why a table it reads was skipped."""
    try:
        blocks = list(build(*arguments))
    except Skipped as skipped:
        return [NotRun(title, str(skipped))]
    return [Fold(title, blocks)] if folded else [Heading(title), *blocks]


def flatten(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        if isinstance(block, Fold):
            yield from flatten(block.blocks)
        else:
            yield block
