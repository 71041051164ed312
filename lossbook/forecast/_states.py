"""The states that a performing loan can be in, and the ways in which it leaves them."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]

# A loan that is up to date is in one of four states, by what it has done before.
CLEAN, BEHIND_BEFORE, RECENTLY_BEHIND, RECENTLY_CURED = range(4)
BEHIND = 4  # One instalment overdue. Each further one is the next state.
DEEPEST = 11
RECENT_MONTHS = 6
YEAR = 12
DEFAULT, VT, SETTLED, CENSORED = -1, -2, -3, -4
EXITS = {"default": DEFAULT, "vt": VT, "settled": SETTLED}

_UP_TO_DATE = ("up_to_date", "behind_before", "recently_behind", "recently_cured")


def state_names(depth: int) -> list[str]:
    return [*_UP_TO_DATE, *(f"{overdue}_overdue" for overdue in range(1, depth + 1))]
