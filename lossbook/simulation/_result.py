"""What a simulation found."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.simulation._expectation import Expectation
from lossbook.simulation._paths import Paths
from lossbook.simulation._pool import Pool, require_between
from lossbook.simulation._scenarios import Scenarios
from lossbook.simulation._statistics import Distribution, Estimate, mean
from lossbook.simulation._sums import Sums, Units

LEVELS = (0.95, 0.99, 0.999)
LOSSES = ("credit_loss", "vt_loss", "total_loss")
_MEASURES = {
    "credit_loss": ("loss", [0]),
    "vt_loss": ("loss", [1]),
    "hand_back_loss": ("loss", [2]),
    "total_loss": ("loss", [0, 1, 2]),
    "defaults": ("count", [0]),
    "vts": ("count", [1]),
    "hand_backs": ("count", [2]),
    "hand_back_exposure": ("exposure", [2]),
    "default_exposure": ("exposure", [0]),
    "vt_exposure": ("exposure", [1]),
}


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated outcomes, with their exact expectation beside them.

    A measure is `credit_loss`, `vt_loss`, `total_loss`, `defaults`, `vts`, `default_exposure` or
    `vt_exposure`, or `hand_back_loss`, `hand_backs` or `hand_back_exposure`. It is cumulative to
    `month`, which defaults to the horizon.
    """

    pool: Pool
    expected: Expectation
    notes: tuple[str, ...]
    """Rules applied to unusual loans, and any repair of a matrix."""
    _draws: Scenarios | Paths
    _sums: Sums
    _units: Units
    _cumulative: dict[bool, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def scenarios(self) -> int:
        return len(self._draws.plain)

    def outcomes(self, measure: str = "total_loss", month: int | None = None) -> np.ndarray:
        """The measure in each of the equally likely scenarios."""
        return self._values(measure, month)[self._draws.plain]

    def paths(self, measure: str = "total_loss") -> np.ndarray:
        """The cumulative measure in those scenarios, of shape (scenarios, horizon)."""
        kind, events = _measure(measure, self.pool)
        words = self._to_date(kind)[events].sum(axis=0)
        return self._decode(kind, words.take(self._draws.plain, axis=1)).T

    def mean(self, measure: str = "total_loss", month: int | None = None) -> Estimate:
        """The simulated mean. `expected` has the exact one."""
        return mean(self._values(measure, month), self._draws.weight)

    def quantile(
        self, level: float, measure: str = "total_loss", month: int | None = None
    ) -> Estimate:
        """A quantile. It also uses the extra tail scenarios, so it beats one of `outcomes`."""
        return self._distribution(measure, month).quantile(_level(level))

    def shortfall(
        self, level: float, measure: str = "total_loss", month: int | None = None
    ) -> Estimate:
        """Expected shortfall: the mean of the worst `1 - level` of outcomes."""
        return self._distribution(measure, month).shortfall(_level(level))

    def risk(
        self,
        levels: Sequence[float] = LEVELS,
        months: Iterable[int] | None = None,
        measures: Sequence[str] = LOSSES,
    ) -> pd.DataFrame:
        """`measure, month, level, quantile, quantile_error, shortfall, shortfall_error`."""
        chosen = [self.pool.horizon] if months is None else [self._month(m) for m in months]
        rows, lowest = [], min(map(_level, levels), default=0.0)
        for measure in measures:
            for month in chosen:
                law = Distribution(self._values(measure, month), self._draws.weight, lowest)
                rows += [
                    (measure, month, level, *law.quantile(level), *law.shortfall(level))
                    for level in levels
                ]
        columns = ["quantile", "quantile_error", "shortfall", "shortfall_error"]
        return pd.DataFrame(rows, columns=["measure", "month", "level", *columns])

    def contributions(self, level: float = 0.99) -> pd.DataFrame:
        """Each segment's part of the expected loss, and of the total loss's expected shortfall.

        Columns: `segment, loans, balance, credit_loss, vt_loss, shortfall`.
        """
        tail = self._distribution("total_loss", None).tail_weights(_level(level))
        each = self.expected.by_loan[list(losses_of(self.pool)[:-1])]
        each.insert(0, "balance", self.pool.balance)
        each.insert(0, "loans", 1)
        table = each.groupby(self.pool._segment).sum()
        table["shortfall"] = [
            (self._sums.segments[code][:-1].sum(axis=(1, 2)) * tail).sum() * self._units.loss
            for code in table.index
        ]
        table.insert(0, "segment", [self.pool._segments[code] for code in table.index])
        return table.reset_index(drop=True)

    def _distribution(self, measure: str, month: int | None) -> Distribution:
        return Distribution(self._values(measure, month), self._draws.weight)

    def _month(self, month: int | None) -> int:
        month = self.pool.horizon if month is None else month
        require_between("month", month, 1, self.pool.horizon)
        return month

    def _values(self, measure: str, month: int | None) -> np.ndarray:
        kind, events = _measure(measure, self.pool)
        month = self._month(month)
        if kind == "loss" and month == self.pool.horizon:
            parts = [part[:-1, events].sum(axis=(1, 2)) for part in self._sums.segments.values()]
        else:
            parts = [self._to_date(kind)[event, month - 1] for event in events]
        return self._decode(kind, sum(parts, np.zeros(len(self._draws.weight), np.int64)))

    def _to_date(self, kind: str) -> np.ndarray:
        """Cumulative sums of shape (event, month, scenario), made when first asked for."""
        packed = kind != "loss"
        if packed not in self._cumulative:
            paths = self._sums.paths[:-1, :, :, int(packed)].transpose(1, 2, 0)
            sums = np.empty(paths.shape, np.int64)
            for start in range(0, paths.shape[2], 256):  # in blocks that stay in cache
                sums[..., start : start + 256] = paths[..., start : start + 256]
            for month in range(1, self.pool.horizon):
                sums[:, month] += sums[:, month - 1]
            self._cumulative[packed] = sums
        return self._cumulative[packed]

    def _decode(self, kind: str, words: np.ndarray) -> np.ndarray:
        units = self._units
        if kind == "count":
            return (words & ((1 << units.count_bits) - 1)).astype(float)
        return (
            words * units.loss if kind == "loss" else (words >> units.count_bits) * units.exposure
        )


def losses_of(pool: Pool) -> tuple[str, ...]:
    """The pool's kinds of loss, and then their total."""
    return (*LOSSES[:-1], "hand_back_loss", LOSSES[-1]) if pool._hand_backs.size else LOSSES


def _measure(name: str, pool: Pool) -> tuple[str, list[int]]:
    if name not in _MEASURES:
        raise InputError(f"'{name}' is not a measure. Choose from {', '.join(_MEASURES)}.")
    kind, events = _MEASURES[name]
    return kind, [event for event in events if event < pool._kinds]


def _level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"The level is {level}: give a fraction between 0 and 1, such as 0.999.")
    return level


def year_ends(horizon: int) -> list[int]:
    """The last month of each year, whole or not."""
    return [*range(12, horizon, 12), horizon]
