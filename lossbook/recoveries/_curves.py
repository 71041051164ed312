"""The monthly chance that a spell ends, by how long it has lasted."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lossbook.errors import InputError

Shape = Literal["power", "linear"]


@dataclass(frozen=True)
class SpellCurve:
    """After month j: level·j^slope (power) or level + slope·j (linear), and `flat` from
    j = `flat_from` on."""

    shape: Shape
    level: float
    slope: float
    flat_from: int
    flat: float

    def __post_init__(self) -> None:
        if self.shape not in ("power", "linear") or self.flat_from < 1:
            raise InputError(
                "A spell curve is 'power' or 'linear', and flat from month 1 or later."
            )
        chances = self.hazard(np.arange(1, self.flat_from + 1))
        if not ((chances >= 0) & (chances <= 1)).all() or self.flat == 0:
            raise InputError(f"{self} gives chances outside 0 to 1, or spells that never end.")

    @classmethod
    def through(
        cls, shape: Shape, flat_from: int, first: float, last: float, flat: float
    ) -> "SpellCurve":
        """The curve with these chances in month 1, in the month before it flattens, and after."""
        if shape == "power":
            return cls(shape, first, np.log(last / first) / np.log(flat_from - 1), flat_from, flat)
        slope = (last - first) / (flat_from - 2)
        return cls(shape, first - slope, slope, flat_from, flat)

    def hazard(self, months: np.ndarray) -> np.ndarray:
        j = np.asarray(months, float)
        early = self.level * j**self.slope if self.shape == "power" else self.level + self.slope * j
        return np.where(j < self.flat_from, early, self.flat)

    def mean_length(self, reached: int = 1) -> float:
        """The expected months of a spell from its month `reached` on, counting that month."""
        lasting = np.cumprod([1.0, *(1 - self.hazard(np.arange(reached, self.flat_from)))])
        return float(lasting[:-1].sum() + lasting[-1] / self.flat)
