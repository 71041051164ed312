"""The blocks that a section is made of. All text is plain, and is escaped when it is rendered."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from lossbook.charts import Chart
from lossbook.core.formats import is_numeric, parse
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
    columns: Mapping[str, str | Sequence[str]]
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
        return [(c, "text") if isinstance(c, str) else (c[0], c[1]) for c in self.columns.values()]

    def rows(self, limit: int | None = None) -> Iterator[tuple[Any, ...]]:
        """The cells, less the figures that would show a single loan's."""
        figures = [
            is_numeric(format) and parse(format)[0] != "count" for _, format in self.headings
        ]
        rows = self.frame.iloc[:limit][list(self.columns)].itertuples(index=False, name=None)
        for row, hidden in zip(rows, self._withheld(), strict=False):
            cells = zip(row, figures, strict=True)
            yield tuple("withheld" if hidden and figure else cell for cell, figure in cells)

    def _withheld(self) -> np.ndarray:
        """Groups of one loan. Where there is only one, its total would give it away by
        subtraction, so the next smallest group goes with it."""
        name = next((name for name in _GROUP_SIZES if name in self.frame), None)
        if name is None or len(self.frame) < 2:
            return np.zeros(len(self.frame), bool)
        sizes = pd.to_numeric(self.frame[name], errors="coerce").to_numpy(float, na_value=0)
        hidden, whole = sizes == 1, np.ones(len(sizes), bool)
        first = self.frame[next(iter(self.columns))]
        # The rows that share a first cell, such as a stage, may have a total of their own.
        codes = pd.factorize(first, use_na_sentinel=False)[0]
        for part in (*(codes == code for code in np.unique(codes[hidden])), whole):
            others = np.flatnonzero(part & ~hidden & (sizes > 0))
            if sizes[part & hidden].sum() == 1 and len(others):
                hidden[others[sizes[others].argmin()]] = True
        return hidden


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
