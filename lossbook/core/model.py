"""The verbs that every subject's model has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import pandas as pd

if TYPE_CHECKING:
    from lossbook.charts import Chart

NoteKind = Literal["assumption", "fallback", "warning"]


class Verdict(NamedTuple):
    passed: bool
    message: str
    facts: dict[str, Any]


@dataclass
class Findings:
    """Tables, the reason for each that could not be made, notes for the reader, and checks."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    notes: list[tuple[NoteKind, str]] = field(default_factory=list)
    checks: dict[str, Verdict] = field(default_factory=dict)

    def note(self, kind: NoteKind, text: str) -> None:
        self.notes.append((kind, text))

    def check(self, name: str, /, passed: Any, message: str, **facts: Any) -> None:
        self.checks[name] = Verdict(bool(passed), message, facts)


class Model(ABC):
    """A model takes its settings when it is made, and frames when it is fitted."""

    _findings: Findings | None = None

    @abstractmethod
    def fit(self, *data: Any, **options: Any) -> Self:
        """Calibrate the model, and return it."""

    @abstractmethod
    def predict(self, *data: Any, **options: Any) -> Any:
        """Apply the fitted model."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main results of the fit."""

    @abstractmethod
    def plot(self) -> "Chart":
        """The chart that shows the fit best."""

    @property
    def findings(self) -> Findings:
        if self._findings is None:
            raise RuntimeError(f"{type(self).__name__} is not fitted yet. Call fit first.")
        return self._findings

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The fit's tables, under the names that the pipeline stores them by."""
        return self.findings.tables

    @property
    def notes(self) -> list[str]:
        """What the fit had to assume, and what it warns of."""
        return [text for _, text in self.findings.notes]

    def __repr__(self) -> str:
        name = type(self).__name__
        if self._findings is None:
            return f"<{name}, not fitted>"
        table = self.summary().to_string(index=False, max_rows=30, float_format="{:.4g}".format)
        return "\n".join((name, table, *(f"- {text}" for text in self.notes)))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
