"""The customer's option to hand the car back in place of the balloon."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr


class Option(NamedTuple):
    """A rule in the `gap`, which is the log of the balloon ÷ the car's forecast value.

    Each car's own value is scattered about the forecast, and its owner knows some of that. So the
    share handed back rises smoothly with the gap, and the cars that come back are the worse ones.
    """

    centre: float  # the gap at which the share is halfway
    spread: float
    selection: float  # the covariance of a car's log value with what its owner goes by
    floor: float = 0.0  # the share handed back whatever the car is worth
    ceiling: float = 1.0
    recovery: float = 1.0  # net proceeds ÷ the car's own value

    @classmethod
    def rational(cls, dispersion: float, selling_cost: float) -> "Option":
        """Every car that is worth less than its balloon comes back: the lender has sold a put."""
        return cls(-(dispersion**2) / 2, dispersion, dispersion**2, recovery=1 - selling_cost)

    def share(self, gap: Any) -> Any:
        return self.floor + (self.ceiling - self.floor) * ndtr((gap - self.centre) / self.spread)

    def proceeds(self, gap: Any) -> Any:
        """The mean net proceeds of a car that comes back ÷ its forecast value."""
        gap = np.maximum(gap, self.centre - 8 * self.spread)
        # To weight a normal law by its exponential is to shift it by the covariance.
        return self.recovery * self.share(gap - self.selection) / self.share(gap)
