"""The states that a performing loan can be in, and the ways in which it leaves them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]

# A loan that is up to date is in one of four states, by what it has done before.
CLEAN, BEHIND_BEFORE, RECENTLY_BEHIND, RECENTLY_CURED = range(4)
# Then there are two for each count of instalments overdue: steady or falling, and just risen.
BEHIND = 4
DEEPEST = 11
RECENT_MONTHS = 6
YEAR = 12
DEFAULT, VT, SETTLED, CENSORED = -1, -2, -3, -4
EXITS = {"default": DEFAULT, "vt": VT, "settled": SETTLED}

_UP_TO_DATE = ("up_to_date", "behind_before", "recently_behind", "recently_cured")


def state_names(depth: int) -> list[str]:
    behind = [f"{n}_overdue{kind}" for n in range(1, depth + 1) for kind in ("_steady", "")]
    return [*_UP_TO_DATE, *behind]


def state_behind(overdue: Any, rising: Any = True) -> Any:
    return BEHIND + 2 * (overdue - 1) + rising


def overdue_in(state: Any) -> Any:
    """The instalments overdue. It is 0 for an exit."""
    return np.maximum((state - BEHIND + 2) >> 1, 0)
