"""The terms of an equation: a slope for a number, and steps for a category."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.regression import Floats
from lossbook.lgd._binning import MISSING, Binning, column, is_continuous, numbers

# A category, the missing value or a bend needs this many rows to have an effect of its own.
MIN_LEVEL = 20
# There are many places for a bend, so each must be this much more significant than a slope.
BEND_STRICTNESS = 20


@dataclass
class Slope:
    """coefficient × (x − centre), where x is held within the fitted range and may be logged."""

    driver: str
    log: bool
    low: float
    high: float
    centre: float = 0.0
    coefficient: float = 0.0
    missing: float = 0.0
    p_value: float = 1.0

    def centred(self, frame: pd.DataFrame) -> Floats:
        x = np.clip(numbers(column(frame, self.driver)), self.low, self.high)
        return (np.log(x) if self.log else x) - self.centre

    def effect(self, frame: pd.DataFrame) -> Floats:
        effect = self.coefficient * self.centred(frame)
        effect[np.isnan(effect)] = self.missing
        return effect

    def rows(self) -> list[dict[str, Any]]:
        name = f"ln({self.driver})" if self.log else self.driver
        term = f"{name} {'−' if self.centre >= 0 else '+'} {abs(self.centre):.5g}"
        rows = [{"term": term, "coefficient": self.coefficient, "low": self.low, "high": self.high}]
        if self.missing:
            rows.append({"term": f"{self.driver}: {MISSING}", "coefficient": self.missing})
        return rows


@dataclass
class Steps:
    """An effect for each bin. Effects average 0, which is what an unseen value gets."""

    binning: Binning
    effects: list[float]
    p_value: float = 1.0

    @property
    def driver(self) -> str:
        return self.binning.driver

    def effect(self, frame: pd.DataFrame) -> Floats:
        return np.array([*self.effects, 0.0])[self.binning.codes(frame)]

    def rows(self) -> list[dict[str, Any]]:
        bins: dict[float, list[int]] = {}
        for i, effect in enumerate(self.effects):
            if effect:
                bins.setdefault(effect, []).append(i)
        return [
            {"term": f"{self.driver}: {self.binning.describe(held)}", "coefficient": effect}
            for effect, held in bins.items()
        ]


@dataclass
class Candidate:
    """A term with its columns of the design. `basis` maps their coefficients to the term's."""

    term: Slope | Steps
    design: Floats
    basis: Floats
    strictness: float = 1.0

    def fitted(self, beta: Floats, p_value: float) -> Slope | Steps:
        values = (self.basis @ beta).tolist()
        if isinstance(self.term, Steps):
            return Steps(self.term.binning, values, p_value)
        found = {"coefficient": values[0], "missing": values[1], "p_value": p_value}
        return Slope(**(asdict(self.term) | found))


def _slope(frame: pd.DataFrame, term: Slope, bend: bool) -> Candidate:
    x = term.centred(frame)
    absent = np.isnan(x)
    term.centre, spread = float(x[~absent].mean()), x[~absent].std()
    design = [np.where(absent, 0, (x - term.centre) / spread)]
    if absent.sum() >= MIN_LEVEL and not bend:
        design.append(absent.astype(float))
    basis = np.diag([1 / spread, 1])[:, : len(design)]
    return Candidate(term, np.array(design), basis, BEND_STRICTNESS if bend else 1)


def _slopes(frame: pd.DataFrame, name: str) -> Iterator[Candidate]:
    """A slope over the whole range, and a further one in each outer tenth, where it may bend."""
    x = numbers(frame[name])
    known = x[np.isfinite(x)]
    if len(known) < MIN_LEVEL:
        return
    low, first, last, high = np.quantile(known, [0.005, 0.1, 0.9, 0.995]).tolist()
    if low == high:
        return
    if name == "ltv":
        # It must move LGD one way only, and on past anything seen when values are stressed.
        yield _slope(frame, Slope(name, low > 0, low, high * 2), False)
        return
    # Amounts of money act in proportion.
    log = low > 0 and (name == "exposure" or high > 20 * low)
    yield _slope(frame, Slope(name, log, low, high), False)
    for start, end, rows in ((low, first, known < first), (last, high, known > last)):
        if 0 < end - start < high - low and rows.sum() >= MIN_LEVEL:
            yield _slope(frame, Slope(name, log, start, end), True)


def _steps(frame: pd.DataFrame, name: str) -> Iterator[Candidate]:
    binning = Binning.fit(frame[name])
    codes = binning.codes(frame)
    counts = np.bincount(codes, minlength=binning.size + 1)
    common = np.flatnonzero(counts >= MIN_LEVEL)
    if len(common) < 2:
        return
    basis = np.zeros((len(counts), len(common)))
    basis[common] = np.eye(len(common)) - counts[common] / counts[common].sum()
    basis = np.delete(basis, counts[common].argmax(), axis=1)
    yield Candidate(Steps(binning, []), basis.T[:, codes], basis)


def candidates(frame: pd.DataFrame, drivers: Sequence[str]) -> list[Candidate]:
    """The drivers that vary, as terms."""
    return [
        candidate
        for name in drivers
        for candidate in (_slopes if is_continuous(column(frame, name)) else _steps)(frame, name)
    ]
