"""What is owed at a default or VT, measured against the balance 1 to 12 months before it."""

import numpy as np
import pandas as pd

from lossbook.core.amortisation import balance_after
from lossbook.forecast._history import LOOK_BACK, Approaches
from lossbook.forecast._states import EXITS, Floats

# A figure that rests on this many cases has half the weight, and its parent the other half.
_CREDIBLE_CASES = 10


def measure_exposure(
    approaches: Approaches, rate: Floats, balloon: Floats, cpr: float, missed: int
) -> pd.DataFrame:
    """By event, by whether the loan was `behind`, and by `months_ahead` of the event.

    `months_unpaid` is how many of those months' instalments went unpaid, and `months_added` how
    many months' interest was added to the balance. A default is expected to miss `missed`.
    """
    rows = []
    for event, usual in (("default", missed), ("vt", 1)):
        cases, parent = approaches[approaches.event == EXITS[event]], np.zeros(2)
        for ahead in range(1, LOOK_BACK + 1):
            own = cases[cases.seen[:, ahead - 1]]
            behind, parent = own.behind[:, ahead - 1], parent + np.array([ahead <= usual, 0])
            sums = _sums(own, ahead, rate[own.loan], balloon[own.loan], cpr)
            parent = _shrunk(sums, ahead, parent)
            for late in (False, True):
                found = _shrunk(sums[behind == late], ahead, parent)
                rows.append((event, late, ahead, int((behind == late).sum()), *found))
    columns = ["event", "behind", "months_ahead", "cases", "months_unpaid", "months_added"]
    return pd.DataFrame(rows, columns=columns).assign(cpr=cpr)


def _sums(cases: Approaches, ahead: int, rate: Floats, balloon: Floats, cpr: float) -> Floats:
    """By case: what was added, a month's interest, the rest of the exposure, and the schedule."""
    balance, left = cases.balance[:, [ahead - 1]], np.maximum(cases.left[:, [ahead - 1]], 1)
    paid = np.minimum(np.arange(ahead + LOOK_BACK + 1), left - 1)
    owed = balance_after(balance, rate[:, None], left, np.minimum(balloon[:, None], balance), paid)
    risen, owed = cases.risen[:, ahead - 1], owed * (1 - cpr) ** (paid / 12)
    return np.column_stack([risen, rate * (cases.exposure - risen), cases.exposure - risen, owed])


def _shrunk(sums: Floats, ahead: int, parent: Floats) -> Floats:
    (risen, interest, rest), schedule = sums[:, :3].sum(axis=0), sums[:, 3:].sum(axis=0)
    own = parent.copy()
    if schedule[-1] < schedule[0]:
        falling = np.r_[True, np.diff(schedule) < 0]
        own[0] = ahead - np.interp(-rest, -schedule[falling], np.flatnonzero(falling))
    if interest > 0:
        own[1] = risen / interest
    return parent + (own - parent) * len(sums) / (len(sums) + _CREDIBLE_CASES)
